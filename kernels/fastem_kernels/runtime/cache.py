"""A disk cache of compiled code that stays correct after edits and needs no writable folder.

Numba's own cache misses a changed callee in another file, raises when nothing is writable and
shares an index file between processes. Here each entry is one file, named by everything that
decides its content.
"""

import contextlib
import hashlib
import os
import re
import sys
import tempfile
from pathlib import Path

import llvmlite
import numba

PACKAGE = Path(__file__).parent.parent


def _fingerprint() -> str:
    """Hash every kernel source file and the tool chain."""
    digest = hashlib.sha256(f"{sys.version}{numba.__version__}{llvmlite.__version__}".encode())
    for path in sorted(PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


# Taken at import, so that an upgrade under a running process cannot file old code under the new hash.
FINGERPRINT = _fingerprint()


def settings() -> str:
    """Numba's settings, but for those known to leave the code alone, so that a new one cannot be missed."""
    harmless = re.compile("CACHE|THREAD|CUDA|DUMP|COLOR|WARNING")
    plain = {n: v for n, v in vars(numba.config).items() if n.isupper() and isinstance(v, int | float | str | None)}
    return repr(sorted(item for item in plain.items() if not harmless.search(item[0])))


def folders() -> list[Path]:
    """List the places for the cache, in order of preference."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        roots = [Path(chosen)]
    else:
        roots = [PACKAGE / "__pycache__"]
        if user := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
            roots.append(Path(user))
        elif home := os.environ.get("HOME"):
            roots.append(Path(home) / ".cache")
    return [root / f"fastem-{FINGERPRINT}" for root in roots]


def key(what: str) -> str:
    """The name of an entry."""
    return hashlib.sha256(f"{what}{settings()}".encode()).hexdigest()[:32]


def read(name: str) -> bytes | None:
    """Return a stored object, or None if it is missing or damaged."""
    for folder in folders():
        with contextlib.suppress(OSError):
            stored = (folder / f"{name}.nbc").read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                return stored[32:]
    return None


def write(name: str, code: bytes) -> None:
    """Store an object in the first writable folder, if there is one."""
    for folder in folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
                file.write(hashlib.sha256(code).digest() + code)
            Path(file.name).chmod(0o644)
            Path(file.name).replace(folder / f"{name}.nbc")
            return
