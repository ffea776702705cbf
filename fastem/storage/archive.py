"""The container of saved priors and grids: an .npz file with a version and no pickle."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastem.common import checks
from fastem.common.checks import Array
from fastem.storage.atomic import PathLike, replacing
from fastem.storage.causes import raise_system_error
from fastem.storage.npz import read_member, refuse_lfs_pointer

VERSION_BYTES = 1024
DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, SyntaxError, OSError, ValueError)


class Format(NamedTuple):
    """What such a file holds, its newest version, and where it comes from."""

    what: str
    version: int
    expected: str

    def write(self, path: PathLike, arrays: dict[str, Any]) -> None:
        """Store arrays under this version."""
        with replacing(path) as temporary, temporary.open("wb") as file:
            np.savez(file, format_version=self.version, **arrays)

    @contextmanager
    def _reading(self, path: PathLike) -> Iterator[None]:
        try:
            yield
        except DAMAGE as error:
            raise_system_error(error, path)
            why = "holds a pickle" if "pickle" in str(error) else f"is damaged or not {self.what}"
            raise ValueError(f"{path} {why}; {self.expected}") from error

    def _version(self, path: PathLike, archive: zipfile.ZipFile) -> int:
        info = archive.NameToInfo.get("format_version.npy")
        if info is None or info.file_size > VERSION_BYTES:
            raise ValueError(f"{path} has no valid format_version; {self.expected}")
        with self._reading(path):
            stored = read_member(archive, info)
        try:
            return checks.stored_count("format_version", stored.item() if stored.size == 1 else stored)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path} has no valid format_version: {error}") from None

    def read(self, path: PathLike, max_bytes: float) -> dict[str, Array]:
        """All arrays of a file, once its version is known to be one that is read here."""
        refuse_lfs_pointer(Path(path))
        with Path(path).open("rb") as file:
            with self._reading(path):
                archive = zipfile.ZipFile(file)
            if (version := self._version(path, archive)) > self.version:
                raise ValueError(
                    f"{path} has format version {version}, newer than the {self.version} read here for {self.what}; "
                    f"{self.expected}, or else upgrade fastem"
                )
            checks.check_size(path, sum(info.file_size for info in archive.infolist()), max_bytes)
            with self._reading(path):
                return {info.filename.removesuffix(".npy"): read_member(archive, info) for info in archive.infolist()}
