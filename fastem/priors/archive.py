"""The container of saved priors: an .npz file with a version and no pickle."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fastem.common import checks
from fastem.common.checks import Array
from fastem.storage.atomic import PathLike, replacing
from fastem.storage.npz import read_member, refuse_lfs_pointer

FORMAT_VERSION = 2
VERSION_BYTES = 1024
EXPECTED = "expected a file from prior.save or 'fastem fit'"
DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, SyntaxError, OSError, ValueError)


def write_archive(path: PathLike, kind: str, shape: tuple[int, int], arrays: dict[str, Any]) -> None:
    """Store a prior's arrays."""
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, format_version=FORMAT_VERSION, kind=kind, array_shape=shape, **arrays)


@contextmanager
def _reading(path: PathLike) -> Iterator[None]:
    try:
        yield
    except DAMAGE as error:
        why = "holds a pickle" if "pickle" in str(error) else "is damaged or not a prior"
        raise ValueError(f"{path} {why}; {EXPECTED}") from error


def _check_version(path: PathLike, archive: zipfile.ZipFile) -> None:
    info = archive.NameToInfo.get("format_version.npy")
    if info is None or info.file_size > VERSION_BYTES:
        raise ValueError(f"{path} has no valid format_version; {EXPECTED}")
    with _reading(path):
        stored = read_member(archive, info)
    try:
        version = checks.stored_count("format_version", stored.item() if stored.size == 1 else stored)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path} has no valid format_version: {error}") from None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} read here; upgrade fastem"
        )


def read_archive(path: PathLike, max_bytes: float) -> dict[str, Array]:
    """Read all arrays of a prior's file, once its version is known to be one that is read here."""
    refuse_lfs_pointer(Path(path))
    with Path(path).open("rb") as file:
        with _reading(path):
            archive = zipfile.ZipFile(file)
        _check_version(path, archive)
        checks.check_size(path, sum(info.file_size for info in archive.infolist()), max_bytes)
        with _reading(path):
            return {info.filename.removesuffix(".npy"): read_member(archive, info) for info in archive.infolist()}
