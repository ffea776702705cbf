"""Finished points of sweeps, filed under everything that decides them."""

import hashlib
import json
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from fastem.experiments.results import Point
from fastem.storage.atomic import PathLike, replacing
from fastem_kernels.runtime.cache import FINGERPRINT, code_digest

FORMAT_VERSION = 1


@cache
def _code() -> bytes:
    """Other code may give other results, so it counts as another setting."""
    return FINGERPRINT.encode() + code_digest("fastem")


def digest(*settings: Any) -> str:
    """Hash arrays, numbers and strings, with the installed code."""
    result = hashlib.sha256(_code())
    for setting in settings:
        if isinstance(setting, np.ndarray):
            result.update(f"{setting.dtype}{setting.shape}".encode())
            result.update(np.ascontiguousarray(setting).data)
        else:
            result.update(f"<{setting!r}>".encode())
    return result.hexdigest()[:32]


class Store:
    """One small JSON file for each point. Without a folder it keeps nothing."""

    def __init__(self, folder: PathLike | None) -> None:
        self.folder = None if folder is None else Path(folder)
        if self.folder:
            self.folder.mkdir(parents=True, exist_ok=True)

    def get(self, key: str) -> Point | None:
        """Return the stored point. One that cannot be read is computed again."""
        try:
            stored = json.loads((self.folder / f"{key}.json").read_text()) if self.folder else {}
            return Point(**stored["point"]) if stored["format_version"] == FORMAT_VERSION else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def put(self, key: str, point: Point) -> None:
        """Store a point."""
        if self.folder:
            with replacing(self.folder / f"{key}.json") as temporary:
                temporary.write_text(json.dumps({"format_version": FORMAT_VERSION, "point": asdict(point)}))
