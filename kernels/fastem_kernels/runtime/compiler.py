"""The one set of compiler flags, and the ways a function gets compiled."""

import os
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numba
from numba.extending import overload

from fastem_kernels.runtime import private
from fastem_kernels.runtime.cache import DiskCache
from fastem_kernels.runtime.slices import checked

Function = TypeVar("Function", bound=Callable[..., Any])

# Without nnan and ninf, checks for NaN survive. Without reassoc, so do the rearrangements that
# avoid cancellation; the vectors are explicit, so nothing needs it.
FASTMATH = ("contract", "nsz")
FLAGS: dict[str, Any] = {"fastmath": set(FASTMATH), "error_model": "numpy"}
INLINED = FLAGS | {"forceinline": True, "no_cfunc_wrapper": True}

if hasattr(os, "register_at_fork") and (_lock := private.compiler_lock()):
    # A child forked while another thread compiles would inherit the lock, held for ever.
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def kernel(function: Function) -> Function:
    """Let compiled code call `function`. Called from Python it runs as written."""
    overload(function, jit_options=INLINED, strict=False)(lambda *args: checked(function))
    return function


def _require_jit() -> None:
    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set, but fastem's kernels run only compiled; unset it")


@cache
def callback(function: Callable[..., Any], signature: Any) -> Any:
    """Compile `function` with the C calling convention."""
    _require_jit()
    compiled = private.new_callback(checked(function), signature, FLAGS)
    if function.__module__.startswith("fastem_kernels."):  # the cache would miss an edit elsewhere
        private.replace_cache(compiled, DiskCache(function))
    compiled.compile()
    return compiled


@cache
def dispatcher(function: Callable[..., Any], *argument_types: Any) -> Any:
    """Compile `function` for calls from Python that release the GIL."""
    _require_jit()
    compiled: Any = numba.njit(nogil=True, no_cfunc_wrapper=True, **FLAGS)(checked(function))
    private.replace_cache(compiled, DiskCache(function))
    compiled.compile(argument_types)
    compiled.disable_compile()
    return compiled


def entry_point(function: Callable[..., Any], *argument_types: Any) -> Callable[..., Any]:
    """As `dispatcher`, without its type dispatch: the caller vouches for the types."""
    point: Callable[..., Any] = dispatcher(function, *argument_types).get_overload(argument_types)
    return point
