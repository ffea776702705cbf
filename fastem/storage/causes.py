"""Failures of reading that lie with the machine, and say nothing against the file."""

import errno
import os

from fastem.storage.atomic import PathLike

CAUSES = {
    errno.EAGAIN: "It is locked by a program that has it open for writing; close it there, or read a copy",
    errno.EMFILE: "This process may open no more files; raise its limit, as with 'ulimit -n 4096'",
    errno.ENOMEM: "This process may take or map no more memory; raise its limit ('ulimit -v')",
}


def raise_system_error(error: BaseException, path: PathLike) -> None:
    """Raise such a failure with the file's name. An invalid argument is a seek that a damaged file asked for."""
    if isinstance(error, OSError) and error.errno and error.errno != errno.EINVAL:
        cause = CAUSES.get(error.errno) or os.strerror(error.errno)
        raise OSError(error.errno, cause, error.filename or os.fspath(path)) from error
