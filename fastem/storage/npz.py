"""NumPy's containers, with no pickle and no trust in what they declare."""

import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from fastem.common.checks import Array
from fastem.storage.causes import raise_system_error


def is_lfs_pointer(path: Path) -> bool:
    """Whether this is what a clone without Git LFS leaves in place of the data."""
    try:
        with path.open("rb") as file:
            return file.read(23) == b"version https://git-lfs"
    except OSError as error:  # every reader asks this first
        raise_system_error(error, path)
        raise


def refuse_lfs_pointer(path: Path) -> None:
    """Name such a file as what it is."""
    if is_lfs_pointer(path):
        raise ValueError(f"{path} is a Git LFS pointer, not the data; fetch them with 'git lfs pull'")


def write_members(file: IO[bytes], arrays: Mapping[str, Array]) -> None:
    """As `np.savez`, which would take arrays named "file" or "allow_pickle" for its own arguments."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """Read the shape and dtype that an .npy stream declares."""
    version = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    try:
        shape, _, dtype = read(file)
    except Exception as error:  # NumPy hands a damaged header to Python's tokenizer, which has its own errors
        raise ValueError("an array's header is damaged") from error
    return shape, dtype


def read_member(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Array:
    """Read one array of an .npz file, if it is whole and not a pickle."""
    with archive.open(info) as file:
        shape, dtype = npy_header(file)
        if dtype.hasobject:
            raise ValueError(f"{info.filename} holds a pickle")
        if file.tell() + math.prod(shape) * dtype.itemsize != info.file_size:
            raise ValueError(f"{info.filename} is not as long as it declares")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
