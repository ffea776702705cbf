"""Write a file whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]


def check_target(path: PathLike, overwrite: bool) -> Path:
    """Fail early if a file cannot or may not be written."""
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder; expected the name of a file")
    if target.exists() and not target.is_file():
        raise OSError(f"{target} is a pipe or a device, which cannot be written whole or not at all; expected a file")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: the folder {target.parent} does not exist")
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} exists; pass overwrite=True (--overwrite) to replace it")
    return target


@contextmanager
def replacing(path: PathLike, overwrite: bool = True) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which takes its place if the block succeeds."""
    target = check_target(path, overwrite).resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex[:12]}.part{target.suffix}")
    try:
        old = target.stat() if target.exists() else None
        try:
            temporary.touch(0o600 if old else 0o666)  # a private file must not be readable meanwhile
        except PermissionError:
            raise PermissionError(f"cannot write {path}: the folder {target.parent} is not writable") from None
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if old:
            with suppress(OSError, AttributeError):  # only root may give a file away
                os.chown(temporary, old.st_uid, old.st_gid)
            temporary.chmod(old.st_mode & 0o7777)
        check_target(path, overwrite)
        temporary.replace(target)
    except OSError as error:
        short = "requested and" in str(error)  # NumPy's words, with no number
        if not (error.errno or short) or error.filename not in (None, str(temporary)):
            raise
        cause = "The disk is full, or a limit on the size of files is reached" if short else error.strerror
        raise type(error)(error.errno, cause, os.fspath(path)) from error
    finally:
        temporary.unlink(missing_ok=True)
