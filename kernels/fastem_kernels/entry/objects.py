"""CPython's and NumPy's objects, read through the layouts of their C interfaces. `is_readable` tests those first."""

import ctypes
import sys
from functools import cache
from typing import Any

import numpy as np

from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Ints, as_doubles, as_ints

BODY = object.__basicsize__ // 8  # words before an object's own; the last of them is its type
DATA, NDIM, SHAPE, STRIDES, DTYPE, FLAGS = (BODY + i for i in (0, 1, 2, 3, 5, 6))  # of an array
CONTIGUOUS, ALIGNED, WRITABLE = 0x1, 0x100, 0x400
ITEMS = BODY + 1  # of a tuple, behind its length
NUMPY_TABLE = getattr(sys.modules.get("numpy._core._multiarray_umath"), "_ARRAY_API", None)  # of its C functions
NEW_FROM_DESCR = 94  # in that table, whose places are part of its binary interface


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
        and as_ints(id(pair := (probe, plain)))[BODY : ITEMS + 2].tolist() == [2, *map(id, pair)]
        and NUMPY_TABLE is not None
    )


def python_function(name: str) -> int:
    """The address of one of the interpreter's."""
    return ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value or 0


def new_array_function() -> int:
    """That of PyArray_NewFromDescr."""
    opened = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    table = opened(("PyCapsule_GetPointer", ctypes.pythonapi))(NUMPY_TABLE, None)
    return int(as_ints(table)[NEW_FROM_DESCR])
