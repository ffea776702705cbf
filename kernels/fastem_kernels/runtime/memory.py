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
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import DTypeLike, NDArray

from fastem_kernels.runtime.compiler import INLINED

Reals = Annotated[NDArray[Any], "real"]  # float32 or float64, as the estimator's dtype says
Singles = Annotated[NDArray[Any], "float32"]
Doubles = Annotated[NDArray[Any], "float64"]
Ints = Annotated[NDArray[Any], "int64"]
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


@intrinsic
def _advance(_: Any, x: Any, count: Any) -> Any:
    return x(x, types.intp), lambda context, builder, _, args: builder.gep(args[0], [args[1]])


@overload(operator.getitem, jit_options=INLINED, strict=False)
def _tail(x: Any, index: Any) -> Any:
    if isinstance(x, Flat) and isinstance(index, types.SliceType):
        return lambda x, index: _advance(x, index.start)
    return None


def reinterpret(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Generate code that reads an address, pointer or array as a pointer of the result type."""
    source, value = signature.args[0], args[0]
    target = context.get_value_type(signature.return_type)
    if isinstance(source, types.Array):
        value = context.make_array(source)(context, builder, value).data
    if isinstance(value.type, ir.IntType):
        return builder.inttoptr(value, target)
    return builder.bitcast(value, target)


def _view_as(dtype: Any) -> Any:
    @intrinsic
    def cast(_: Any, source: Any) -> Any:
        return Flat(dtype)(source), reinterpret

    def view(source: Any) -> NDArray[Any]:
        if isinstance(source, np.ndarray):
            return source.reshape(-1).view(str(dtype))
        endless: Any = (ctypes.c_uint8 * (1 << 40)).from_address(int(source))
        return np.frombuffer(endless, str(dtype))

    overload(view, jit_options=INLINED)(lambda source: lambda source: cast(source))
    return view


as_singles = _view_as(types.float32)
as_doubles = _view_as(types.float64)
as_bytes = _view_as(types.uint8)


@intrinsic
def as_reals(_: Any, source: Any, model: Any) -> Any:
    """Read an array as flat reals of the precision of the real or complex array `model`. Compiled only."""
    return Flat(getattr(model.dtype, "underlying_float", model.dtype))(source, model), reinterpret


@intrinsic
def address_of(_: Any, pointer: Any) -> Any:
    """The address in a flat array or a table. Compiled only."""
    return types.int64(pointer), lambda context, builder, _, args: builder.ptrtoint(args[0], ir.IntType(64))
