"""The container of saved priors: an .npz file with a version and no pickle."""

import math
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from fastem.atomic import PathLike, replacing
from fastem.checks import Array

FORMAT_VERSION = 2
DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, SyntaxError, OSError, ValueError)


def write_archive(path: PathLike, kind: str, shape: tuple[int, int], arrays: dict[str, Any]) -> None:
    """Store a prior's arrays."""
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, format_version=FORMAT_VERSION, kind=kind, array_shape=shape, **arrays)


def npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """Read the shape and dtype that an .npy stream declares."""
    version = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    try:
        shape, _, dtype = read(file)
    except Exception as error:  # NumPy hands a damaged header to Python's tokenizer, which has its own errors
        raise ValueError(f"an array's header is damaged ({error})") from None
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


def read_archive(path: PathLike) -> dict[str, Array]:
    """Read all arrays of a prior's file of a known version."""
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                arrays = {info.filename.removesuffix(".npy"): read_member(archive, info) for info in archive.infolist()}
        except DAMAGE as error:
            raise ValueError(f"{path} is damaged or not a prior ({error}); expected a file from prior.save") from None
    version = arrays.pop("format_version", np.array(""))
    if version.shape or version.dtype.kind not in "iu" or version < 1:
        raise ValueError(f"{path} has no valid format_version; expected a file from prior.save")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} read here; upgrade fastem"
        )
    return arrays
