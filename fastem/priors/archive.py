"""The container of saved priors: an .npz file with a version and no pickle."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from fastem.common import checks
from fastem.common.checks import Array
from fastem.storage.atomic import PathLike, replacing
from fastem.storage.npz import read_member, refuse_lfs_pointer

FORMAT_VERSION = 2
DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, SyntaxError, OSError, ValueError)


def write_archive(path: PathLike, kind: str, shape: tuple[int, int], arrays: dict[str, Any]) -> None:
    """Store a prior's arrays."""
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, format_version=FORMAT_VERSION, kind=kind, array_shape=shape, **arrays)


def read_archive(path: PathLike, max_bytes: float) -> dict[str, Array]:
    """Read all arrays of a prior's file of a known version."""
    refuse_lfs_pointer(Path(path))
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                checks.check_size(path, sum(info.file_size for info in archive.infolist()), max_bytes)
                arrays = {info.filename.removesuffix(".npy"): read_member(archive, info) for info in archive.infolist()}
        except checks.MemoryLimitError:
            raise
        except DAMAGE as error:
            why = "holds a pickle" if "pickle" in str(error) else "is damaged or not a prior"
            raise ValueError(f"{path} {why}; expected a file from prior.save or 'fastem fit'") from error
    version = arrays.pop("format_version", np.array(""))
    if version.shape or version.dtype.kind not in "iu" or version < 1:
        raise ValueError(f"{path} has no valid format_version; expected a file from prior.save or 'fastem fit'")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} read here; upgrade fastem"
        )
    return arrays
