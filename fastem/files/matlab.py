"""MATLAB v4 to v7 files. SciPy reads a variable only once its headers show it numeric and small enough."""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastem.common.checks import Array, check_size
from fastem.files.variables import Variable, in_memory, unreadable

MATRIX, COMPRESSED = 14, 15
CELL, STRUCT, SPARSE_CLASS, SINGLE, UINT8, OPAQUE = 1, 2, 5, 7, 9, 17
WORDS_AND_DATES = ("string", "datetime", "duration", "categorical", "function_handle")
NUMERIC = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), 6))
HEADER_BYTES = 1024


class Header(NamedTuple):
    """The start of a matrix element."""

    kind: int
    dtype: np.dtype[Any] | None  # if it is numeric
    shape: tuple[int, ...]
    name: str
    class_name: str = ""  # of an object


def sparse(name: str, shape: tuple[int, ...], is_complex: bool) -> Variable:
    """Only a complex one rivals other arrays by its size."""
    return unreadable(name, math.prod(shape) if is_complex else None, "is sparse; expected a full array: save full(…)")


def instance(name: str, class_name: str) -> Iterator[Variable]:
    """An object, such as a table or a gpuArray, unless its class holds no numbers."""
    if class_name not in WORDS_AND_DATES:
        yield unreadable(name, None, f"is a MATLAB {class_name}; expected a plain array: convert it in MATLAB")


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    while len(data) >= 8:
        kind, size = struct.unpack_from(f"{order}II", data)
        if kind >> 16:  # the short form, with its data in the tag
            yield kind & 0xFFFF, data[4 : 4 + (kind >> 16)]
            size = 0
        else:
            yield kind, data[8 : 8 + size]
        data = data[8 + size + -size % 8 :]


def _header(body: memoryview, order: str) -> Header:
    parts = _elements(body, order)
    flags = struct.unpack_from(f"{order}I", next(parts)[1])[0] if len(body) else 0
    if (kind := flags & 0xFF) == OPAQUE:
        name, _, class_name = (bytes(next(parts)[1]).decode("latin-1") for _ in range(3))
        return Header(kind, None, (), name, class_name)
    if kind not in (CELL, STRUCT, SPARSE_CLASS, *NUMERIC):
        return Header(kind, None, (), "")  # text, or a function
    shape = tuple(np.frombuffer(next(parts)[1], f"{order}i4").tolist())
    dtype = np.dtype(bool if flags & 0x200 else NUMERIC[kind]) if kind in NUMERIC else None
    dtype = np.dtype("c8" if kind == SINGLE else "c16") if flags & 0x800 else dtype
    return Header(kind, dtype, shape, bytes(next(parts)[1]).decode("latin-1"))


def _loaded_size(body: memoryview, order: str) -> int:
    """MATLAB stores doubles that happen to be small integers in one byte each, so the dimensions count."""
    header = _header(body, order)
    own = math.prod(header.shape) * (header.dtype.itemsize if header.dtype else 8) * (header.kind != SPARSE_CLASS)
    nested = [] if header.dtype else [part for kind, part in _elements(body, order) if kind == MATRIX]
    return own + sum(_loaded_size(part, order) for part in nested)


def _nested(name: str, value: Any) -> Iterator[Variable]:
    if hasattr(value, "nnz"):
        yield sparse(name, value.shape, value.dtype.kind == "c")
    if type(value) is not np.ndarray:  # objects and function handles are subclasses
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


def _load(path: Path, name: str, classes: bool = False) -> Array:
    from scipy.io import loadmat

    with path.open("rb") as file:  # a name would get ".mat" appended
        array: Array = loadmat(file, variable_names=[name], mat_dtype=classes)[name]
    return array


def _members(path: Path, name: str) -> list[Variable]:
    """SciPy gives either the stored types, where a logical is a byte, or the classes without imaginary parts."""
    members = list(_nested(name, _load(path, name)))
    if not any(member.dtype.kind in "iu" for member in members):
        return members
    with warnings.catch_warnings(action="ignore", category=np.exceptions.ComplexWarning):
        classed = _nested(name, _load(path, name, True))
    return [b if a.dtype.kind in "iu" else a for a, b in zip(members, classed, strict=True)]


def _lazy(path: Path, header: Header) -> Variable:
    assert header.dtype
    load = cache(partial(_load, path, header.name))
    return Variable(
        header.name, header.shape, header.dtype, lambda index: load()[index].astype(header.dtype, copy=False)
    )


def version_5(path: Path, max_bytes: float, roots: set[str]) -> Iterator[Variable]:
    """List the numeric arrays. Cells and structs are read at once, unless `roots` names only other variables."""
    containers, total = [], 0
    with path.open("rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while len(tag := file.read(8)) == 8:
            kind, stored = struct.unpack(f"{order}II", tag)
            start, data, size = file.tell(), file.read(min(stored, HEADER_BYTES)), stored
            if kind == COMPRESSED:
                data = zlib.decompressobj().decompress(data, HEADER_BYTES)
                size, data = struct.unpack_from(f"{order}II", data)[1], data[8:]
            if file.seek(start + stored) > path.stat().st_size:
                raise EOFError
            header = _header(memoryview(data), order)
            if header.name in roots:
                roots = roots | {""}
            if header.kind == SPARSE_CLASS:
                yield sparse(header.name, header.shape, header.dtype is not None)
            elif header.dtype and header.name:
                yield _lazy(path, header)
            elif header.kind == OPAQUE:
                yield from instance(header.name, header.class_name)
            elif header.name:
                containers.append((header.name, kind, start, stored, size))
        for name, kind, start, stored, size in containers:
            if "" in roots and name not in roots:
                continue
            check_size(f"{name!r} in {path}", total + max(size, stored), max_bytes)
            file.seek(start)
            data = (
                zlib.decompressobj().decompress(file.read(stored), size + 8)[8:]
                if kind == COMPRESSED
                else file.read(size)
            )
            total += _loaded_size(memoryview(data), order)
            check_size(f"{name!r} in {path}", total, max_bytes)
            del data
            yield from _members(path, name)


def version_4(path: Path, max_bytes: float) -> Iterator[Variable]:
    """List the arrays of the oldest format, which has no compression and does not declare what is complex."""
    from scipy.io import whosmat

    with path.open("rb") as file:
        listed = [(name, shape) for name, shape, kind in whosmat(file) if kind in ("double", "sparse")]
    check_size(path, sum(16 * math.prod(shape) for _, shape in listed), max_bytes)
    for name, _ in listed:
        yield from _nested(name, _load(path, name))


def is_version_4(magic: bytes) -> bool:
    """Whether a file starts with a plausible v4 header: a type below 5000, sizes, a flag and a name's length."""
    fields = [struct.unpack_from(f"{order}5I", magic) for order in "<>" if len(magic) >= 20]
    return any(kind < 5000 and imaginary < 2 and 1 < length < 256 for kind, _, _, imaginary, length in fields)
