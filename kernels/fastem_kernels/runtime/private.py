"""Every use of Numba's private interfaces. Those that only the cache needs may be missing."""

import importlib
import pickle
from collections.abc import Callable
from typing import Any

from numba.core.ccallback import CFunc
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, Signature, infer_global

__all__ = ["AbstractTemplate", "AttributeTemplate", "Signature", "infer_global"]

# What each job needs, as "module:attribute".
NEEDS = {
    "cache": (
        "numba.core.compiler:CompileResult._rebuild",
        "numba.core.compiler:CompileResult._reduce",
        "numba.core.serialize:dumps",
        "numba.core.codegen:CPUCodegen.magic_tuple",
        "numba.core.caching:NullCache.load_overload",
        "numba.core.caching:NullCache.save_overload",
    ),
    "fork": ("numba.core.compiler_lock:global_compiler_lock._lock",),
}


def find(name: str) -> Any:
    """The object of this name, or None."""
    module, _, path = name.partition(":")
    try:
        found = importlib.import_module(module)
        for attribute in path.split("."):
            found = getattr(found, attribute)
    except (ImportError, AttributeError):
        return None
    return found


def missing(job: str) -> list[str]:
    """What this Numba lacks for a job."""
    return [name for name in NEEDS[job] if find(name) is None]


def compiler_lock() -> Any:
    """The lock that Numba holds while it compiles, or None."""
    return find(NEEDS["fork"][0])


def new_callback(function: Callable[..., Any], signature: Any, flags: dict[str, Any]) -> Any:
    """A `cfunc` that is not compiled yet."""
    return CFunc(function, (signature.args, signature.return_type), {}, dict(flags))


def replace_cache(compiled: Any, cache: Any) -> None:
    """Give a dispatcher or a callback our cache, if it can take it."""
    if hasattr(compiled, "_cache") and not missing("cache"):
        compiled._cache = cache


def dump(result: Any) -> bytes:
    """Serialise a compilation."""
    return bytes(find("numba.core.serialize:dumps")(result._reduce()))


def rebuild(context: Any, payload: bytes) -> Any:
    """Load a compilation from `dump`."""
    context.refresh()
    return find(NEEDS["cache"][0])(context, *pickle.loads(payload))


def machine(context: Any) -> str:
    """The CPU that code is compiled for."""
    return str(context.codegen().magic_tuple())
