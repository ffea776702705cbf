"""The one set of compiler flags, and the way from a Python function to an address."""

import gc
import itertools
import operator
import os
import threading
from collections.abc import Callable
from functools import cache, reduce
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import lower_builtin, overload

from fastem_kernels.runtime import cache as disk
from fastem_kernels.runtime import machine, private
from fastem_kernels.runtime.slices import Function, checked

# Without nnan and ninf, checks for NaN survive. Without reassoc, so do the rearrangements that
# avoid cancellation; the vectors are explicit, so nothing needs it.
FASTMATH = ("contract", "nsz")
FLAGS: dict[str, Any] = {"fastmath": set(FASTMATH), "error_model": "numpy"}
LOCK = private.compiler_lock or threading.RLock()
_serial = itertools.count()
_kept: list[Any] = []  # what `numba.cfunc` compiled

if hasattr(os, "register_at_fork"):
    # A child forked while another thread compiles would inherit the lock, held for ever.
    os.register_at_fork(before=LOCK.acquire, after_in_parent=LOCK.release, after_in_child=LOCK.release)


def generated(function: Any, typer: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Let compiled code call `function`. `typer` takes the arguments' types and returns the result's."""

    class Typing(private.AbstractTemplate):
        key = function

        def generic(self, args: Any, _: Any) -> Any:
            plain = [types.unliteral(argument) for argument in args]
            return typer(*plain)(*plain)

    private.infer_global(function, types.Function(Typing))
    lower_builtin(function, types.VarArg(types.Any))(emit)


def _extreme(builtin: Callable[..., Any], beats: Callable[..., Any]) -> None:
    def pick(*values: Any) -> Any:
        return builtin(values)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = signature.return_type
        compare = context.get_function(beats, types.boolean(kind, kind))
        casts = (context.cast(builder, value, given, kind) for value, given in zip(values, signature.args, strict=True))
        return reduce(lambda best, value: builder.select(compare(builder, (value, best)), value, best), casts)

    generated(pick, lambda *kinds: numba.from_dtype(np.result_type(*map(str, kinds))), emit)
    private.BUILTINS[builtin.__name__] = pick


_extreme(min, operator.lt)
_extreme(max, operator.gt)


def kernel(function: Function) -> Function:
    """Let compiled code call `function`, which is inlined there. Called from Python it runs as written."""

    def translated(*args: Any) -> Any:
        return private.translate(checked(function), args, None, FASTMATH)

    if private.MISSING:
        overload(function, jit_options=FLAGS | {"forceinline": True}, strict=False)(lambda *args: checked(function))
    else:
        generated(
            function,
            lambda *args: translated(*args).signature.return_type,
            lambda context, builder, signature, values: translated(*signature.args).call(context, builder, values),
        )
    return function


def llvm_modules(function: Callable[..., Any], signature: Any, symbol: str) -> list[str]:
    """The IR of `function` under this name, with the C calling convention, and of all that it calls."""
    if private.MISSING:
        raise RuntimeError(f"Numba {numba.__version__} lacks {private.MISSING[0]}; expected a release that has it")
    collecting = gc.isenabled()
    gc.disable()  # Numba makes millions of objects and frees few
    try:
        return private.c_modules(checked(function), signature, symbol, FASTMATH)
    finally:
        if collecting:
            gc.enable()


@cache
def portable_module(function: Callable[..., Any], signature: Any) -> tuple[str, str]:
    """A name for `function`, and IR for any CPU in which only that name is visible."""
    symbol = "f" + disk.key(f"{function.__module__}.{function.__qualname__}{signature}{machine.host()}")
    with LOCK:
        if not (text := disk.read(symbol)):
            module = machine.linked(
                llvm_modules(function, signature, symbol), [symbol], machine.target_machine(*machine.host())
            )
            text = str(module).encode()
            if str(function.__module__).startswith("fastem_kernels."):
                disk.write(symbol, text)
    return symbol, text.decode()


@cache
def callback(function: Callable[..., Any], signature: Any) -> int:
    """Compile `function` with the C calling convention, or load it, and return its address."""
    config: Any = numba.config
    if config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set, but fastem's kernels run only compiled; unset it")
    with LOCK:
        if private.MISSING:
            _kept.append(numba.cfunc(signature, **FLAGS)(checked(function)))
            return int(_kept[-1].address)
        key = disk.key(f"{function.__module__}.{function.__qualname__}{signature}{machine.host()}")
        ours = str(function.__module__).startswith("fastem_kernels.")  # the key would miss an edit elsewhere
        symbol = f"{function.__qualname__}.{key if ours else next(_serial)}"
        if not (code := ours and disk.read(key)):
            target = machine.target_machine(*machine.host(), jit=True)
            module = machine.linked(llvm_modules(function, signature, symbol), [symbol], target)
            code = target.emit_object(machine.optimised(module, target, min(int(config.OPT), 2)))
            if ours:
                disk.write(key, code)
        return machine.load(code, symbol)
