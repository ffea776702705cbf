"""List the variables of a file, by its format. No pickle is ever loaded."""

import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from fastem import checks
from fastem.checks import Array
from fastem.files.hdf5 import hdf5_variables
from fastem.files.text import read_table
from fastem.files.variables import Variable, check_size, in_memory
from fastem.priors.archive import npy_header, read_member

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", *TEXT_SUFFIXES)
MI_COMPRESSED = 15
PICKLED = "holds Python objects, which would need pickle; expected a numeric array"


def _npy(path: Path) -> list[Variable]:
    with path.open("rb") as file:
        shape, dtype = npy_header(file)
        missing = file.tell() + math.prod(shape) * dtype.itemsize - path.stat().st_size
    if dtype.hasobject:
        raise ValueError(f"it {PICKLED}")

    def read(index: tuple[slice, ...]) -> Array:
        if missing > 0:
            raise ValueError(f"{path} is cut short by {missing} bytes; expected {dtype}{shape}")
        return in_memory("", np.load(path, mmap_mode="r" if math.prod(shape) else None)).read(index)

    return [Variable(path.stem, shape, dtype, read, streams=True)]


def _npz(archive: zipfile.ZipFile) -> list[Variable]:
    variables, load = [], cache(partial(read_member, archive))

    def read(info: zipfile.ZipInfo, index: tuple[slice, ...]) -> Array:
        return load(info)[index]

    for info in archive.infolist():
        if info.filename.endswith(".npy"):
            with archive.open(info) as file:
                variables.append(Variable(info.filename.removesuffix(".npy"), *npy_header(file), partial(read, info)))
    if variables and all(v.dtype.hasobject for v in variables):
        raise ValueError(f"it {PICKLED}")
    return variables


def _inflated_size(path: Path) -> int:
    """Add up the sizes that the variables of a MATLAB v5 file declare, inflating only their tags."""
    total = 0
    with path.open("rb") as file:
        tag = "<II" if file.read(128)[126:] == b"IM" else ">II"
        while len(header := file.read(8)) == 8:
            kind, size = struct.unpack(tag, header)
            end = file.tell() + size
            total += (
                struct.unpack(tag, zlib.decompressobj().decompress(file.read(1024), 8))[1]
                if kind == MI_COMPRESSED
                else size
            )
            file.seek(end)
    return total


def _nested(name: str, value: Any) -> Iterator[Variable]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names:
        for i, item in enumerate(value.ravel("F"), 1):
            for field in value.dtype.names:
                yield from _nested(f"{name}({i}).{field}" if value.size > 1 else f"{name}.{field}", item[field])
    elif value.dtype.hasobject:
        for i, item in enumerate(value.ravel("F"), 1):
            yield from _nested(f"{name}{{{i}}}", item)
    else:
        yield in_memory(name, value)


def _matlab(path: Path, max_bytes: float) -> list[Variable]:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:  # a name would get ".mat" appended
        # MATLAB stores doubles that happen to be small integers in one byte each.
        check_size(
            path, max(_inflated_size(path), sum(8 * math.prod(shape) for _, shape, _ in whosmat(file))), max_bytes
        )
        content = loadmat(file)
    return [
        variable for name, value in content.items() if not name.startswith("__") for variable in _nested(name, value)
    ]


@contextmanager
def _readers(path: Path, max_bytes: float, csv_layout: str | None) -> Iterator[list[Variable]]:
    import h5py

    with path.open("rb") as file:
        magic = file.read(128)
    if magic.startswith(b"\x93NUMPY"):
        yield _npy(path)
    elif magic.startswith(b"PK") and path.suffix.lower() not in TEXT_SUFFIXES:
        with zipfile.ZipFile(path) as archive:
            yield _npz(archive)
    elif h5py.is_hdf5(path):
        with h5py.File(path, "r") as root:
            yield list(hdf5_variables(root, matlab=magic.startswith(b"MATLAB")))
    elif magic[126:] in (b"IM", b"MI") and magic[124:126] in (b"\x00\x01", b"\x01\x00"):
        yield _matlab(path, max_bytes)
    elif path.suffix.lower() in TEXT_SUFFIXES:
        check_size(path, path.stat().st_size, max_bytes)
        yield [in_memory(path.stem, read_table(path, csv_layout))]
    else:
        raise ValueError(
            "its content is none of NumPy, MATLAB v5 or v7.3 and HDF5, "
            f"and its name does not end in {', '.join(TEXT_SUFFIXES)}"
        )


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    """The libraries raise errors of every kind for a damaged file."""
    try:
        yield
    except (checks.MemoryLimitError, FileNotFoundError, PermissionError, Warning):
        raise
    except Exception as error:
        raise ValueError(f"cannot read {path}: {error}") from error


@contextmanager
def open_variables(path: Path, max_bytes: float, csv_layout: str | None = None) -> Iterator[list[Variable]]:
    """Yield the non-empty numeric arrays of a file, readable within the block."""

    def guarded(variable: Variable) -> Variable:
        return replace(variable, read=_explained(path)(variable.read))

    with ExitStack() as stack:
        with _explained(path):
            variables = stack.enter_context(_readers(path, max_bytes, csv_layout))
        yield [guarded(v) for v in variables if v.dtype.kind in "iufc" and 0 not in v.shape]
