"""Write results that come in chunks of rows and may not fit in memory.

The file is laid out at its full size first, so a disk that is too small fails at once, and no second copy is needed.
"""

import io
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterable
from itertools import chain
from typing import IO, Any

import numpy as np

from fastem.common.checks import Array
from fastem.files.writing import check_content, check_output
from fastem.storage.atomic import PathLike, replacing

Chunk = dict[str, Array]
Put = Callable[[str, int, Array], None]  # an array's name, the first row, and the rows
BLANK = bytes(2**20)
MATLAB_HEAD = b"MATLAB 5.0 MAT-file".ljust(116) + bytes(8) + b"\x00\x01IM"
MATLAB_TYPES = {
    "f8": (6, 9),
    "f4": (7, 7),
    "u1": (9, 2),
    "b1": (0x209, 2),
    "i4": (12, 5),
    "i8": (14, 12),
}  # class, type


def _blank(file: Any, size: int) -> None:
    for start in range(0, size, len(BLANK)):
        file.write(BLANK[: size - start])


def _npy_header(rows: Array, count: int) -> bytes:
    room = io.BytesIO()
    fields = {"descr": rows.dtype.str, "fortran_order": False, "shape": (count, *rows.shape[1:])}
    np.lib.format.write_array_header_1_0(room, fields)
    return room.getvalue()


def _fill(chunks: Iterable[Chunk], put: Put) -> None:
    start = 0
    for chunk in chunks:
        for name, rows in chunk.items():
            put(name, start, np.ascontiguousarray(rows))
        start += len(rows)


def _npy(file: IO[bytes], first: Chunk, count: int, chunks: Iterable[Chunk]) -> None:
    (rows,) = first.values()
    start = file.write(_npy_header(rows, count))
    _blank(file, count * rows[:1].nbytes)
    file.seek(start)
    for chunk in chunks:
        file.write(b"".join(part.tobytes() for part in chunk.values()))


def _npz(file: IO[bytes], first: Chunk, count: int, chunks: Iterable[Chunk]) -> None:
    starts, sums = dict[str, int](), dict[str, int]()

    def put(name: str, row: int, rows: Array) -> None:
        file.seek(starts[name] + row * rows[:1].nbytes)
        file.write(rows.data)
        sums[name] = zlib.crc32(rows.data, sums[name])

    with zipfile.ZipFile(file, "w") as archive:
        for name, rows in first.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                member.write(header := _npy_header(rows, count))
                starts[name], sums[name] = file.tell(), zlib.crc32(header)
                _blank(member, count * rows[:1].nbytes)
        _fill(chunks, put)
        for name, info in zip(first, archive.infolist(), strict=True):  # each member's header has its checksum too
            info.CRC = sums[name]
            file.seek(info.header_offset + 14)
            file.write(struct.pack("<I", info.CRC))


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def _mat(file: IO[bytes], first: Chunk, count: int, chunks: Iterable[Chunk]) -> None:
    """Version 5, where the rows run fastest and real and imaginary parts lie apart. SciPy writes only whole arrays."""
    starts: dict[str, list[int]] = {name: [] for name in first}
    file.write(MATLAB_HEAD)
    for name, rows in first.items():
        shape, n_parts = (count, *(rows.shape[1:] or (1,))), 1 + (rows.dtype.kind == "c")
        (flags, kind), size = MATLAB_TYPES[rows.real.dtype.str[1:]], math.prod(shape) * rows.real.itemsize
        head = _element(6, struct.pack("<II", flags | 0x800 * (n_parts - 1), 0))
        head += _element(5, struct.pack(f"<{len(shape)}i", *shape)) + _element(1, name.encode("ascii"))
        file.write(struct.pack("<II", 14, len(head) + n_parts * (8 + size + -size % 8)) + head)
        for _ in range(n_parts):
            file.write(struct.pack("<II", kind, size))
            starts[name].append(file.tell())
            _blank(file, size + -size % 8)
    file.flush()

    def put(name: str, row: int, rows: Array) -> None:
        for start, part in zip(starts[name], (rows.real, rows.imag), strict=False):
            mapped = np.memmap(file, part.dtype.newbyteorder("<"), "r+", start, (count, *part.shape[1:]), "F")
            mapped[row : row + len(part)] = part

    _fill(chunks, put)


def save_chunks(path: PathLike, count: int, chunks: Iterable[Chunk], overwrite: bool) -> None:
    """As `save_arrays`, for arrays of `count` rows."""
    target, rest = check_output(path, overwrite), iter(chunks)
    first = next(rest)
    check_content(target, [rows[:1].nbytes * count for rows in first.values()])
    with replacing(target, overwrite) as temporary, temporary.open("wb+") as file:
        {".npy": _npy, ".npz": _npz, ".mat": _mat}[target.suffix.lower()](file, first, count, chain([first], rest))
