"""The one set of compiler flags, and the way from a Python function to an address."""

import ctypes
import gc
import itertools
import operator
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent import futures
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial, reduce
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import lower_builtin

from fastem_kernels.runtime import cache as disk
from fastem_kernels.runtime import machine, private
from fastem_kernels.runtime.slices import Function, checked

# Without nnan and ninf, checks for NaN survive. Without reassoc, so do the rearrangements that
# avoid cancellation; the vectors are explicit, so nothing needs it.
FASTMATH = ("contract", "nsz")
FLAGS: dict[str, Any] = {"fastmath": set(FASTMATH), "error_model": "numpy"}
LOCK = private.compiler_lock or threading.RLock()
PROBE_FACTOR = 5
Kernel = tuple[Callable[..., Any], Any]  # a function and its signature
Group = tuple[Kernel, ...]  # kernels that are compiled and cached together
ADDRESSES: dict[Group, list[int]] = {}
_serial = itertools.count()
_kept: list[Any] = []  # what `numba.cfunc` compiled

if hasattr(os, "register_at_fork"):
    # A child forked while another thread compiles would inherit the lock, held for ever.
    os.register_at_fork(before=LOCK.acquire, after_in_parent=LOCK.release, after_in_child=LOCK.release)

_held: list[tuple[Any, int]] = []  # the handlers of signals that have come, with their numbers


def _deliver() -> None:
    """Here no lock of llvmlite's is taken, so a handler may raise."""
    while _held and threading.current_thread() is threading.main_thread():
        handler, number = _held.pop(0)
        handler(number, None)


@contextmanager
def exclusive() -> Iterator[None]:
    """The compiler's lock. An exception from a signal could leave llvmlite's own locked, so signals wait."""
    try:
        with LOCK, ExitStack() as stack:
            for number in (signal.SIGINT, signal.SIGTERM) * (threading.current_thread() is threading.main_thread()):
                if callable(handler := signal.getsignal(number)) and not isinstance(handler, _Holder):
                    stack.callback(signal.signal, number, handler)
                    signal.signal(number, _Holder(handler))
            yield
    finally:
        _deliver()


class _Holder:
    def __init__(self, handler: Any) -> None:
        self.handler = handler

    def __call__(self, number: int, _: Any) -> None:
        _held.append((self.handler, number))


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


def _probe(count: int, x: float) -> float:
    """Every construct that `private` translates by itself."""
    sums, pair = 0, (count, x)
    for i in range(count):
        sums += min(i, 3) * PROBE_FACTOR + (i >> 1)
    for i in range(count, -4, -3):
        for j in range(i, count):
            sums -= int(max(j * pair[1], -2.0)) // 2 + (j % 3 == 1)
    return sums + pair[0] / x**2


def _objects(groups: Sequence[Mapping[str, Kernel]]) -> list[bytes]:
    """Machine code for each group of named kernels. LLVM works on one while Numba translates the next."""
    config: Any = numba.config
    target, level = machine.target_machine(*machine.host(), jit=True), min(int(config.OPT), 2)

    def emit(module: Any) -> bytes:
        return bytes(target.emit_object(machine.optimised(module, target, level)))

    with ExitStack() as stack:
        codes: list[Callable[[], bytes]] = []
        pool = None
        for group in groups:
            texts = dict.fromkeys(text for symbol, entry in group.items() for text in _modules(*entry, symbol))
            codes.append(partial(emit, module := machine.linked(texts, group, target)))
            with suppress(RuntimeError):  # no thread starts after the main one has ended
                pool = pool or stack.enter_context(futures.ThreadPoolExecutor(1))
                codes[-1] = pool.submit(emit, module).result
        return [code() for code in codes]


@cache
def changed_interface() -> str:
    """Why Numba's own stages cannot translate kernels here, if so. A probe runs once for each installation."""
    if private.MISSING:
        return f"has changed {private.MISSING[0]}"
    if not disk.read(key := disk.key(f"probe{machine.host()}")):
        try:
            (code,) = _objects([{"probe": (_probe, types.float64(types.int64, types.float64))}])
            (address,) = machine.load(code, ["probe"])
            compiled = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64, ctypes.c_double)(address)
            if any(compiled(count, 0.5) != _probe(count, 0.5) for count in (0, 1, 7)):
                return "computes a probe wrongly through its private stages"
        except Exception as error:  # a changed interface may raise anything
            return f"fails in its private stages ({type(error).__name__})"
        disk.write(key, b"passed")
    return ""


def kernel(function: Function) -> Function:
    """Let compiled code call `function`, which is inlined there. Called from Python it runs as written."""

    def translated(*args: Any) -> Any:
        return private.translate(checked(function), args, None, FASTMATH)

    @cache
    def public() -> Any:
        return numba.njit(**FLAGS, forceinline=True)(checked(function))

    def typer(*args: Any) -> Any:
        if not changed_interface():
            return translated(*args).signature.return_type
        public().compile(args)
        return public().overloads[args].signature.return_type

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not changed_interface():
            return translated(*signature.args).call(context, builder, values)
        return context.get_function(numba.typeof(public()), signature)(builder, values)

    generated(function, typer, emit)
    return function


def llvm_modules(function: Callable[..., Any], signature: Any, symbol: str) -> list[str]:
    """The IR of `function` under this name, with the C calling convention, and of all that it calls."""
    if reason := changed_interface():
        raise RuntimeError(f"Numba {numba.__version__} {reason}, which an export needs; install an earlier one")
    return _modules(function, signature, symbol)


def _modules(function: Callable[..., Any], signature: Any, symbol: str) -> list[str]:
    _deliver()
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
    with exclusive():
        if not (text := disk.read(symbol)):
            module = machine.linked(
                llvm_modules(function, signature, symbol), [symbol], machine.target_machine(*machine.host())
            )
            text = str(module).encode()
            if str(function.__module__).startswith("fastem_kernels."):
                disk.write(symbol, text)
    return symbol, text.decode()


def _load(groups: Sequence[Group]) -> None:
    """Find these groups in the cache, or compile them."""
    keys, named = {}, {}
    codes: dict[Group, Any] = {}
    for group in groups:
        key = disk.key(f"{[(f.__module__, f.__qualname__, str(signature)) for f, signature in group]}{machine.host()}")
        # Only our own kernels are cached: the key would miss an edit elsewhere.
        if all(str(f.__module__).startswith("fastem_kernels.") for f, _ in group):
            keys[group], codes[group] = key, disk.read(key)
        named[group] = {
            f"{entry[0].__qualname__}.{keys.get(group) or next(_serial)}.{i}": entry for i, entry in enumerate(group)
        }
    if missing := [group for group in groups if not codes.get(group)]:
        codes |= zip(missing, _objects([named[group] for group in missing]), strict=True)
    for group in groups:
        if group in missing and group in keys:
            disk.write(keys[group], codes[group])
        ADDRESSES[group] = machine.load(codes[group], named[group])


def callbacks(groups: Sequence[Group]) -> list[list[int]]:
    """Compile kernels with the C calling convention, or load them, and return their addresses."""
    config: Any = numba.config
    if config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set, but fastem's kernels run only compiled; unset it")
    with exclusive():
        new = [group for group in dict.fromkeys(groups) if group and group not in ADDRESSES]
        if new and (reason := changed_interface()):
            warnings.warn(f"Numba {numba.__version__} {reason}; kernels compile slowly, in each process", stacklevel=1)
            for group in new:
                _kept.extend(compiled := [numba.cfunc(signature, **FLAGS)(checked(f)) for f, signature in group])
                ADDRESSES[group] = [int(function.address) for function in compiled]
        else:
            _load(new)
        return [ADDRESSES.get(group, []) for group in groups]


def callback(function: Callable[..., Any], signature: Any) -> int:
    """The address of one kernel."""
    return callbacks([((function, signature),)])[0][0]
