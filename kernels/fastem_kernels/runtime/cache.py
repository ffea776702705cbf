"""A disk cache of compiled code that stays correct after edits and needs no writable folder.

Numba's own cache misses a changed callee in another file, raises when nothing is writable and
shares an index file between processes. Here each entry is one file, named by everything that
decides its content.
"""

import contextlib
import hashlib
import os
import re
import shutil
import sys
import time
import uuid
from collections.abc import Iterator
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path

import llvmlite
import numba

PACKAGE = Path(__file__).parent.parent
KEPT_FOLDERS = 4  # installations may share a cache
KEPT_SECONDS = 30 * 86400


def _modules(folder: Traversable) -> Iterator[bytes]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir() and entry.name != "__pycache__":
            yield from _modules(entry)
        elif entry.name.endswith((".py", ".pyc")):
            yield entry.read_bytes()


def code_digest(package: str) -> bytes:
    """Hash a package's modules, as source or bytecode, in a folder or a zip. A frozen program counts as a whole."""
    with contextlib.suppress(OSError, TypeError):
        if code := b"".join(_modules(files(package))):
            return hashlib.sha256(code).digest()
    return hashlib.sha256(Path(sys.executable).read_bytes()).digest()


def _fingerprint() -> str:
    """Hash the kernels and the tool chain."""
    tools = f"{sys.version}{numba.__version__}{llvmlite.__version__}".encode()
    return hashlib.sha256(tools + code_digest("fastem_kernels")).hexdigest()[:16]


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
                with contextlib.suppress(OSError):
                    os.utime(folder)  # marks it as in use
                return stored[32:]
    return None


def _prune(own: Path) -> None:
    """Remove the folders of other code that have long been unused, and all beyond the latest few."""
    others = [path for path in own.parent.iterdir() if re.fullmatch("fastem-[0-9a-f]{16}", path.name) and path != own]
    for rank, (used, path) in enumerate(sorted(((path.stat().st_mtime, path) for path in others), reverse=True), 1):
        if rank >= KEPT_FOLDERS or time.time() - used > KEPT_SECONDS:
            shutil.rmtree(path, ignore_errors=True)


def write(name: str, code: bytes) -> None:
    """Store an object in the first writable folder, if there is one."""
    for folder in folders():
        temporary = folder / f"{uuid.uuid4().hex}.part"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            temporary.write_bytes(hashlib.sha256(code).digest() + code)
            temporary.replace(folder / f"{name}.nbc")
        except OSError:
            continue
        finally:
            with contextlib.suppress(OSError):
                temporary.unlink()
        with contextlib.suppress(OSError):
            _prune(folder)
        return
