"""The way into a pipeline from Python, for one observation: a built-in function that checks its own arguments.

An estimate takes microseconds, so even one frame of Python would be a large part of it.
"""

import ctypes
import sys
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types

from fastem_kernels.adc.layouts import COMPLEX64, COMPLEX128, PACKED_BITS
from fastem_kernels.entry.objects import (
    ALIGNED,
    BITS,
    BODY,
    CONTIGUOUS,
    DATA,
    DOUBLES,
    FLAGS,
    ITEMS,
    NDIM,
    NUMBERS,
    SHAPE,
    SINGLES,
    STRIDES,
    WRITABLE,
    code_of,
    dtype_code,
    is_readable,
    new_array_function,
    python_function,
)
from fastem_kernels.entry.pipeline import Pipeline, as_pipeline
from fastem_kernels.entry.status import BAD_ARGUMENT
from fastem_kernels.runtime.compiler import callback
from fastem_kernels.runtime.image import Image
from fastem_kernels.runtime.memory import Flat, Ints, address_of, as_bytes, as_doubles, as_ints, as_reals, call_c
from fastem_kernels.runtime.slot import Slot, as_slot
from fastem_kernels.runtime.table import Table, table_view, virtual
from fastem_kernels.solver.gains import AUTO

FASTCALL_WITH_KEYWORDS = 0x82
RAISED = 0  # in place of a status: the interpreter has an exception
NAMES = {name: sys.intern(name) for name in ("auto", "out", "noise_var", "gain", "memory")}  # as every such literal is
FUNCTIONS = {
    "release_gil": "PyEval_SaveThread",
    "take_gil": "PyEval_RestoreThread",
    "new_int": "PyLong_FromLong",
    "get_attribute": "PyObject_GetAttr",
    "vectorcall": "PyObject_Vectorcall",
    "hold": "Py_IncRef",
    "let_go": "Py_DecRef",
}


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
    auto: int = id(NAMES["auto"])
    out: int = id(NAMES["out"])
    noise_var: int = id(NAMES["noise_var"])
    gain: int = id(NAMES["gain"])
    memory: int = id(NAMES["memory"])
    dtype: int  # the object
    workspace: int  # a thread-local with the attribute `memory`
    general: int  # the function that takes any call
    new_array: int
    release_gil: int
    take_gil: int
    new_int: int
    get_attribute: int
    vectorcall: int
    hold: int
    let_go: int

    def is_number(self, item: int) -> bool:
        """Whether an object is a float."""
        return as_ints(item)[BODY - 1] == self.float_type or as_ints(item)[BODY - 1] == self.float64_type

    def layout_of(self, pipeline: Pipeline, r: Ints) -> int:
        """The layout of one aligned observation, or −1."""
        if r[BODY - 1] != self.array_type or not r[FLAGS] & ALIGNED:
            return -1
        adc, code, axes, shape = pipeline.likelihood.adc, dtype_code(r), r[NDIM] & 0xFF, as_ints(r[SHAPE])
        if code == BITS:
            size = (adc.n_pilots * adc.n_antennas + 3) >> 2
            return PACKED_BITS if axes == 1 and shape[0] == size and r[FLAGS] & CONTIGUOUS else -1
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

    @virtual
    def estimate(self, r_object: int, noise: int, gain: int, h_object: int, details: Ints) -> int:
        """A status. The arguments are objects; `details` is null, or holds the arrays of `describe`."""
        pipeline, r, h = as_pipeline(self.context, self), as_ints(r_object), as_ints(h_object)
        layout = self.layout_of(pipeline, r)
        if layout < 0 or not (noise == self.none or self.is_number(noise)) or not self.fits(h, r):
            return BAD_ARGUMENT
        memory = call_c(self.get_attribute, self.workspace, self.memory)
        if not memory:
            return RAISED
        slot, status = as_slot(as_ints(memory)[DATA], self), BAD_ARGUMENT
        if self.take_gains(pipeline, slot, gain):
            noise_var = pipeline.noise_var if noise == self.none else as_doubles(noise)[BODY]
            strides = 2 * pipeline.likelihood.adc.n_antennas, 2
            if layout != PACKED_BITS:
                strides = 8 * as_ints(r[STRIDES])[0], 8 * as_ints(r[STRIDES])[1]
            source, out, thread = as_bytes(r[DATA]), as_reals(h[DATA], self), call_c(self.release_gil)
            status = pipeline.run(slot, source, layout, strides, noise_var, out)
            if status > 0 and address_of(details):
                err_var, gains = as_reals(as_ints(details[0])[DATA], self), as_doubles(as_ints(details[1])[DATA])
                status = pipeline.describe(slot, err_var, gains, as_ints(as_ints(details[2])[DATA]))
            call_c(self.take_gil, thread)
        call_c(self.let_go, memory)
        return status

    def call(self, arguments: Ints, count: int, names: int) -> int:
        """`Estimator.__call__`. Returns a new reference, or null after an exception."""
        out, noise, gain, usual = arguments[1] if count == 2 else self.none, self.none, self.none, 1 <= count <= 2
        for i in range(as_ints(names)[BODY] if names else 0):
            name, value = as_ints(names)[ITEMS + i], arguments[count + i]
            noise, gain = value if name == self.noise_var else noise, value if name == self.gain else gain
            out = value if name == self.out else out
            usual &= name == self.noise_var or name == self.gain or (name == self.out and count == 1)
        if usual:
            call_c(self.hold, self.dtype if out == self.none else out)  # a new array takes its dtype over
            if out == self.none:
                out = call_c(
                    self.new_array, self.array_type, self.dtype, self.n_axes, address_of(self.shape), 0, 0, 0, 0
                )
            status = self.estimate(arguments[0], noise, gain, out, as_ints(0)) if out else RAISED
            if status > 0:
                return out
            call_c(self.let_go, out)
            if status == RAISED:
                return 0
        return call_c(self.vectorcall, self.general, address_of(arguments), count, names)


as_gate = table_view(Gate)


def call(owner: Any, arguments: Ints, count: int, names: int) -> int:
    """A built-in function, bound to a tuple that starts with a `Gate`'s record. Its type tells the precision."""
    return as_gate(as_ints(as_ints(owner)[ITEMS])[DATA], owner).call(arguments, count, names)


def describe(owner: Any, arguments: Ints, count: int, names: int) -> int:
    """Another, which takes r, noise_var, gain, h, err_var, gains and report, and returns a status."""
    gate = as_gate(as_ints(as_ints(owner)[ITEMS])[DATA], owner)
    status = gate.estimate(arguments[0], arguments[1], arguments[2], arguments[3], arguments[4:])
    return 0 if status == RAISED else call_c(gate.new_int, status)


class _Definition(ctypes.Structure):
    _fields_ = (("name", ctypes.c_char_p), ("code", ctypes.c_size_t), ("flags", ctypes.c_int), ("doc", ctypes.c_char_p))


@cache
def _definition(function: Any, real: np.dtype[Any]) -> _Definition:
    signature = types.int64(Flat(numba.from_dtype(real)), Flat(types.int64), types.int64, types.int64)
    return _Definition(function.__name__.encode(), callback(function, signature), FASTCALL_WITH_KEYWORDS, None)


def built_ins(
    pipeline: Image, workspace: threading.local, shape: tuple[int, ...], general: Callable[..., Any]
) -> tuple[Callable[..., Any], Callable[..., int]] | None:
    """`call` and `describe` for estimates of this shape; or None if this interpreter's objects cannot be read."""
    if not is_readable():
        return None
    dtype = np.result_type(pipeline.real, np.complex64)
    gate = Gate(
        **{key: python_function(name) for key, name in FUNCTIONS.items()},
        context=pipeline.address,
        n_axes=len(shape),
        shape=np.array(shape, np.int64),
        code=code_of(dtype),
        size=int(np.prod(shape)) * dtype.itemsize,
        dtype=id(dtype),
        workspace=id(workspace),
        general=id(general),
        new_array=new_array_function(),
    )
    image = Image(gate, pipeline.real)
    owner = image.records[-1], image, pipeline, workspace, general, dtype  # all that the gate points to
    bind = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    new = bind(("PyCFunction_NewEx", ctypes.pythonapi))
    first, second = (new(ctypes.addressof(_definition(f, pipeline.real)), owner, None) for f in (call, describe))
    return first, second
