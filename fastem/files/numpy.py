"""The variables of .npy and .npz files."""

import math
import warnings
import weakref
import zipfile
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastem.common.checks import Array
from fastem.files.variables import UnreadableError, Variable, unreadable
from fastem.storage.npz import npy_header, read_member

PICKLED = "holds Python objects, which would need pickle; expected a numeric array"
FIELDS = "has the fields {}; expected plain numbers"


class Stored(NamedTuple):
    """One array of an .npy file."""

    start: int  # of its header
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    missing: int  # bytes


def _stored(path: Path) -> list[Stored]:
    """`np.save` to an open file appends an array to those before."""
    arrays, size, start = list[Stored](), path.stat().st_size, 0
    with path.open("rb") as file:
        while start < size:
            file.seek(start)
            if file.read(6) != b"\x93NUMPY":
                warnings.warn(f"{path} has {size - start} bytes after its array, which are left out", stacklevel=2)
                break
            file.seek(start)
            shape, dtype = npy_header(file)
            if dtype.hasobject or dtype.names:
                raise UnreadableError(f"it {PICKLED if dtype.hasobject else FIELDS.format(dtype.names)}")
            end = file.tell() + math.prod(shape) * dtype.itemsize
            arrays.append(Stored(start, shape, dtype, end - size))
            start = end
    return arrays


def _reader(path: Path, stored: Stored, alone: bool) -> Callable[[tuple[slice, ...]], Array]:
    """All slices in use share one map, and a file is open only while there are any."""
    maps: weakref.WeakValueDictionary[int, Array] = weakref.WeakValueDictionary()

    def read(index: tuple[slice, ...]) -> Array:
        if stored.missing > 0:
            raise UnreadableError(f"it is cut short by {stored.missing} bytes; expected {stored.dtype}{stored.shape}")
        if (array := maps.get(0)) is None:
            with path.open("rb") as file:
                file.seek(stored.start)
                fortran = b"'fortran_order': True" in file.read(128)
                file.seek(stored.start)
                npy_header(file)
                array = maps[0] = np.memmap(file, stored.dtype, "r", file.tell(), stored.shape, "F" if fortran else "C")
        part = array[index] if index else array
        return part if alone else np.array(part)

    return read


def npy(path: Path) -> list[Variable]:
    """Appended arrays of one kind are a family, which is read as one; others are told apart by their numbers."""
    arrays = _stored(path)
    alone, alike = len(arrays) == 1, len({(len(a.shape), a.shape[1:], a.dtype.kind) for a in arrays}) == 1
    pattern = "{}" if alone else "{}{{{}}}" if alike else "{}_{}"
    return [
        Variable(pattern.format(path.stem, i), a.shape, a.dtype, _reader(path, a, alone), streams=True, maps=alone)
        for i, a in enumerate(arrays, 1)
    ]


def npz(archive: zipfile.ZipFile) -> list[Variable]:
    """Each is read whole."""
    variables, load = [], lru_cache(2)(partial(read_member, archive))

    def read(info: zipfile.ZipInfo, index: tuple[slice, ...]) -> Array:
        return load(info)[index]

    for info in archive.infolist():
        if info.filename.endswith(".npy"):
            with archive.open(info) as file:
                name, (shape, dtype) = info.filename.removesuffix(".npy"), npy_header(file)
            obstacle = PICKLED if dtype.hasobject else FIELDS.format(dtype.names) if dtype.names else ""
            whole = Variable(name, shape, dtype, partial(read, info))
            variables.append(unreadable(name, info.file_size // 8, obstacle) if obstacle else whole)
    if not variables and archive.namelist():
        raise UnreadableError("it is a zip archive with no NumPy array; unpack it first")
    return variables
