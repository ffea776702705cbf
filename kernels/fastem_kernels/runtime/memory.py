"""Flat arrays. In Python they are 1-D NumPy arrays; compiled, bare pointers.

A pointer has no reference count, shape or wrap-around, so `x[i]` and `x[i:]` cost one address
computation and a kernel cannot allocate.
"""

import ctypes
import operator
from typing import Annotated, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model
from numpy.typing import DTypeLike, NDArray

from fastem_kernels.runtime.compiler import generated
from fastem_kernels.runtime.private import AbstractTemplate, infer_global

Reals = Annotated[NDArray[Any], "real"]  # float32 or float64, as the estimator's dtype says
Singles = Annotated[NDArray[Any], "float32"]
Doubles = Annotated[NDArray[Any], "float64"]
Ints = Annotated[NDArray[Any], "int64"]
Words = Annotated[NDArray[Any], "uint32"]
Bytes = Annotated[NDArray[Any], "uint8"]

ALIGNMENT = 64


class Flat(types.CPointer):
    """The compiled type of a flat array."""

    def __init__(self, dtype: Any) -> None:
        super().__init__(dtype)
        self.name = f"flat({dtype})"


register_model(Flat)(models.PointerModel)


def aligned(size: int, dtype: DTypeLike) -> NDArray[Any]:
    """Return `size` zeros that start on a cache line."""
    n_bytes = size * np.dtype(dtype).itemsize
    raw = np.zeros(n_bytes + ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % ALIGNMENT
    return raw[start : start + n_bytes].view(dtype)


@infer_global(operator.getitem)
class _Tail(AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        return args[0](*args) if isinstance(args[0], Flat) and isinstance(args[1], types.SliceType) else None


@lower_builtin(operator.getitem, Flat, types.SliceType)
def _tail(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.gep(args[0], [builder.extract_value(args[1], 0)])


def reinterpret(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Generate code that reads an address or a pointer as a pointer of the result type."""
    value, target = args[0], context.get_value_type(signature.return_type)
    if isinstance(value.type, ir.IntType):
        return builder.inttoptr(value, target)
    return builder.bitcast(value, target)


def _view_as(dtype: Any) -> Any:
    def view(source: Any) -> NDArray[Any]:
        if isinstance(source, np.ndarray):
            return source.reshape(-1).view(str(dtype))
        endless: Any = (ctypes.c_uint8 * (1 << 40)).from_address(int(source))
        return np.frombuffer(endless, str(dtype))

    generated(view, lambda source: Flat(dtype), reinterpret)
    return view


as_singles = _view_as(types.float32)
as_doubles = _view_as(types.float64)
as_ints = _view_as(types.int64)
as_words = _view_as(types.uint32)
as_int16 = _view_as(types.int16)
as_int8 = _view_as(types.int8)
as_bytes = _view_as(types.uint8)


def as_reals(address: int, model: Any) -> Reals:
    """Read memory as reals of the precision of an array; or, compiled, of a table."""
    return as_doubles(address) if model.dtype == np.float64 else as_singles(address)


def address_of(pointer: Any) -> int:
    """The address in a flat array; or, compiled, of a table. None stands for a null pointer."""
    return 0 if pointer is None else int(pointer.ctypes.data)


def call_c(function: int, *arguments: int) -> int:
    """Call the C function at an address, with words. Compiled only."""
    raise NotImplementedError


def prefetch(source: Bytes, i: int) -> None:
    """Hint that byte i will soon be read, once. It may lie past the end."""


def _emit_call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind = ir.FunctionType(_WORD, [_WORD] * (len(args) - 1))
    return builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])


def _emit_prefetch(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    number, name = ir.IntType(32), "llvm.prefetch.p0"
    kind = ir.FunctionType(ir.VoidType(), [args[0].type, number, number, number])
    function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    builder.call(function, [builder.gep(args[0], [args[1]]), number(0), number(0), number(1)])
    return context.get_dummy_value()


_WORD = ir.IntType(64)
generated(as_reals, lambda address, model: Flat(getattr(model, "real", None) or model.dtype), reinterpret)
generated(address_of, lambda pointer: types.int64, lambda context, builder, _, args: builder.ptrtoint(args[0], _WORD))
generated(call_c, lambda *_: types.int64, _emit_call)
generated(prefetch, lambda *_: types.none, _emit_prefetch)
