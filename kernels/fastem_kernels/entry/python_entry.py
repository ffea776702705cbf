"""The way into a pipeline from Python, for one observation: a built-in function that checks its own arguments.

An estimate takes microseconds, so checks in Python would be a large part of it. The objects are read through the
layouts of CPython's and NumPy's C interfaces; `is_readable` tests those first.
"""

import ctypes
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types

from fastem_kernels.entry.pipeline import BAD_ARGUMENT, Pipeline, as_pipeline
from fastem_kernels.output.observation import COMPLEX64, COMPLEX128, PACKED_BITS
from fastem_kernels.runtime.compiler import callback, kernel
from fastem_kernels.runtime.image import Image
from fastem_kernels.runtime.memory import Flat, Ints, as_bytes, as_doubles, as_ints, as_reals, call_c
from fastem_kernels.runtime.slot import Slot, as_slot
from fastem_kernels.runtime.table import Table, table_view
from fastem_kernels.solver.gain import AUTO

BODY = object.__basicsize__ // 8  # words before an object's own; the last of them is its type
DATA, NDIM, SHAPE, STRIDES, DTYPE, FLAGS = (BODY + i for i in (0, 1, 2, 3, 5, 6))  # of an array
CONTIGUOUS, ALIGNED, WRITABLE = 0x1, 0x100, 0x400
FASTCALL = 0x80
AUTO_NAME = sys.intern("auto")  # so every such literal is this object


@kernel
def dtype_code(array: Ints) -> int:
    """The kind, the character and the byte order of an array's dtype."""
    return as_ints(array[DTYPE])[BODY + 1] & 0xFFFFFF


def code_of(dtype: Any) -> int:
    """What `dtype_code` finds."""
    dtype = np.dtype(dtype)
    return int.from_bytes((dtype.kind + dtype.char + dtype.byteorder).encode(), "little")


SINGLES, DOUBLES, BITS, NUMBERS = map(code_of, (np.complex64, np.complex128, np.uint8, np.float64))


def _holds(item: float, value: float) -> bool:
    return bool(as_ints(id(item))[BODY - 1] == id(type(item)) and as_doubles(id(item))[BODY] == value)


@cache
def is_readable() -> bool:
    """Whether objects lie in memory as this module takes them to."""
    probe, number = np.zeros((3, 10), np.complex64)[:, ::2], 2.5
    if sys.implementation.name != "cpython" or sys.maxsize < 2**32 or np.ndarray.__basicsize__ <= 8 * FLAGS:
        return False
    words, plain = as_ints(id(probe)), np.zeros(3)
    plain.flags.writeable = False
    return bool(
        (words[BODY - 1], words[DATA], words[NDIM] & 0xFF) == (id(np.ndarray), probe.ctypes.data, 2)
        and (words[DTYPE], words[FLAGS] & 0x7FF) == (id(probe.dtype), probe.flags.num & 0x7FF)
        and [as_ints(id(x))[FLAGS] & (CONTIGUOUS | ALIGNED | WRITABLE) for x in (probe, plain)]
        == [ALIGNED | WRITABLE, CONTIGUOUS | ALIGNED]
        and all(
            dtype_code(as_ints(id(x))) == code_of(x.dtype) for x in (plain, plain.astype(">c16"), plain.astype("u1"))
        )
        and _holds(np.float64(number), number)
        and (as_ints(words[SHAPE])[1], as_ints(words[STRIDES])[1], dtype_code(words)) == (5, 16, SINGLES)
        and _holds(number, number)
    )


class Gate(Table):
    """What one observation's arguments must be, and the addresses of the interpreter's objects and functions."""

    context: int
    n_axes: int  # of an estimate
    shape: Ints
    code: int  # of its dtype
    size: int  # in bytes
    array_type: int = id(np.ndarray)
    float_type: int = id(float)
    float64_type: int = id(np.float64)
    none: int = id(None)
    auto: int = id(AUTO_NAME)
    release_gil: int
    take_gil: int
    new_int: int

    def is_number(self, item: int) -> bool:
        """Whether an object is a float."""
        return as_ints(item)[BODY - 1] == self.float_type or as_ints(item)[BODY - 1] == self.float64_type

    def layout_of(self, pipeline: Pipeline, r: Ints) -> int:
        """The layout of one aligned observation, or −1."""
        if r[BODY - 1] != self.array_type or not r[FLAGS] & ALIGNED:
            return -1
        adc, code, axes, shape = pipeline.likelihood.adc, dtype_code(r), r[NDIM] & 0xFF, as_ints(r[SHAPE])
        if code == BITS:
            return PACKED_BITS if axes == 1 and shape[0] == (adc.n_pilots * adc.n_antennas + 3) >> 2 else -1
        if axes != 2 or shape[0] != adc.n_pilots or shape[1] != adc.n_antennas:
            return -1
        return COMPLEX64 if code == SINGLES else COMPLEX128 if code == DOUBLES else -1

    def fits(self, h: Ints, r: Ints) -> bool:
        """Whether the estimate can go straight into h, which must lie apart from r."""
        if h[BODY - 1] != self.array_type or ~h[FLAGS] & (CONTIGUOUS | ALIGNED | WRITABLE):
            return False
        if dtype_code(h) != self.code or h[NDIM] & 0xFF != self.n_axes:
            return False
        for axis in range(self.n_axes):
            if as_ints(h[SHAPE])[axis] != self.shape[axis]:
                return False
        low, high = r[DATA], r[DATA] + (1 if dtype_code(r) == BITS else 8 if dtype_code(r) == SINGLES else 16)
        for axis in range(r[NDIM] & 0xFF):
            reach = (as_ints(r[SHAPE])[axis] - 1) * as_ints(r[STRIDES])[axis]
            low, high = (low + reach, high) if reach < 0 else (low, high + reach)
        return high <= h[DATA] or h[DATA] + self.size <= low

    def take_gains(self, pipeline: Pipeline, slot: Slot, gain: int) -> bool:
        """Accept None, "auto", a float, or a float64 array with one for each of several users."""
        array, value = as_ints(gain), pipeline.default_gain if gain == self.none else AUTO
        listed = array[BODY - 1] == self.array_type
        if listed:
            if dtype_code(array) != NUMBERS or ~array[FLAGS] & (CONTIGUOUS | ALIGNED) or array[NDIM] & 0xFF != 1:
                return False
            if as_ints(array[SHAPE])[0] != pipeline.n_users:
                return False
        elif self.is_number(gain):
            value = as_doubles(gain)[BODY]
        elif gain != self.none and gain != self.auto:
            return False
        for user in range(pipeline.n_users):
            slot[pipeline.gains][user] = as_doubles(array[DATA])[user] if listed else value
        return True

    def estimate(self, arguments: Ints, described: bool) -> int:
        """The arguments are the workspace, r, noise_var, gain and h; if described, also those of `describe`."""
        pipeline, r, h = as_pipeline(self.context, self), as_ints(arguments[1]), as_ints(arguments[4])
        slot, layout, noise = as_slot(as_ints(arguments[0])[DATA], self), self.layout_of(pipeline, r), arguments[2]
        if layout < 0 or not (noise == self.none or self.is_number(noise)):
            return BAD_ARGUMENT
        if not (self.fits(h, r) and self.take_gains(pipeline, slot, arguments[3])):
            return BAD_ARGUMENT
        noise_var = pipeline.noise_var if noise == self.none else as_doubles(noise)[BODY]
        strides = as_ints(r[STRIDES])[0], as_ints(r[STRIDES])[(r[NDIM] & 0xFF) - 1]
        source, out, thread = as_bytes(r[DATA]), as_reals(h[DATA], self), call_c(self.release_gil, 0)
        status = pipeline.run(slot, source, layout, strides, noise_var, out)
        if status > 0 and described:
            err_var, gains = as_reals(as_ints(arguments[5])[DATA], self), as_doubles(as_ints(arguments[6])[DATA])
            status = pipeline.describe(slot, err_var, gains, as_ints(as_ints(arguments[7])[DATA]))
        call_c(self.take_gil, thread)
        return status


as_gate = table_view(Gate)


def fast_call(record: Any, arguments: Ints, count: int) -> int:
    """A METH_FASTCALL function, bound to the array that holds a `Gate`. The type of `record` tells the precision."""
    gate = as_gate(as_ints(record)[DATA], record)
    return call_c(gate.new_int, gate.estimate(arguments, count > 5))


class _Definition(ctypes.Structure):
    _fields_ = (("name", ctypes.c_char_p), ("code", ctypes.c_size_t), ("flags", ctypes.c_int), ("doc", ctypes.c_char_p))


@cache
def _definition(real: np.dtype[Any]) -> _Definition:
    signature = types.int64(Flat(numba.from_dtype(real)), Flat(types.int64), types.int64)
    return _Definition(b"estimate", callback(fast_call, signature), FASTCALL, None)


class Single:
    """`call(workspace, r, noise_var, gain, h[, err_var, gains, report])` returns a status, while this object lives."""

    def __init__(self, pipeline: Image, shape: tuple[int, ...], dtype: np.dtype[Any], enabled: bool) -> None:
        self.call: Callable[..., int] = lambda *_: BAD_ARGUMENT
        if not (enabled and is_readable()):
            return
        names = {"release_gil": "PyEval_SaveThread", "take_gil": "PyEval_RestoreThread", "new_int": "PyLong_FromLong"}
        api: Any = {key: ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value for key, name in names.items()}
        sizes = {"n_axes": len(shape), "code": code_of(dtype), "size": int(np.prod(shape)) * dtype.itemsize}
        gate = Gate(context=pipeline.address, shape=np.array(shape, np.int64), **sizes, **api)
        self._image = Image(gate, pipeline.real)
        bind = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
        definition = ctypes.addressof(_definition(pipeline.real))
        self.call = bind(("PyCFunction_NewEx", ctypes.pythonapi))(definition, self._image.records[-1], None)
