"""A thread pool for kernels that release the GIL. It survives a fork."""

import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent import futures
from functools import cache
from typing import Any, TypeVar

from fastem.common import checks

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

SHORTEST_PIECE, LONGEST_PIECE = 1e-4, 0.02  # seconds
_MAX_WORKERS = 256  # threads start only when there is work for them


@cache
def _pool() -> "futures.ThreadPoolExecutor":
    return futures.ThreadPoolExecutor(_MAX_WORKERS, "fastem")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a forked child has the pool but not its threads


def resolve(threads: int | None) -> int:
    """Return the number of threads: by default, the cores that this process may use."""
    if threads is not None:
        return checks.count("threads", threads)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def spans(total: int, size: int) -> list[tuple[int, int]]:
    """Cut range(total) into (start, stop) pieces of at most `size`."""
    return [(start, min(start + size, total)) for start in range(0, total, size)]


def parallel_map(function: Callable[[Item], Outcome], items: Sequence[Item], threads: int) -> list[Outcome]:
    """Map on the caller's thread and up to `threads` − 1 others, each taking the next free item."""
    if threads == 1 or len(items) <= 1:
        return [function(item) for item in items]
    outcomes: list[Any] = [None] * len(items)
    pending, lock, failed = iter(range(len(items))), threading.Lock(), threading.Event()

    def work() -> None:
        try:
            while not failed.is_set():
                with lock:
                    i = next(pending, None)
                if i is None:
                    return
                outcomes[i] = function(items[i])
        except BaseException:
            failed.set()
            raise

    helpers = []
    try:
        for _ in range(min(threads, len(items)) - 1):
            helpers.append(_pool().submit(work))
    except RuntimeError:
        pass  # the interpreter is shutting down, or has no threads to spare: the caller does it all
    try:
        work()
    finally:
        for helper in helpers:  # they write to the caller's arrays, so none may outlive this call
            if not helper.cancel():
                helper.result()
    return outcomes


def _shrinking(start: int, total: int, threads: int, each: float) -> list[tuple[int, int]]:
    """Pieces for items of `each` seconds. Few long ones save turns at the GIL, and short last ones end together."""
    pieces = []
    while start < total:
        size = int(max(SHORTEST_PIECE / each, min((total - start) / (3 * threads), LONGEST_PIECE / each), 1))
        pieces.append((start, start := min(start + size, total)))
    return pieces


def parallel_spans(function: Callable[[int, int], Outcome | None], total: int, threads: int) -> list[Outcome]:
    """Call `function(start, stop)` on pieces of range(total), until one returns something. Returns those results.

    The first item is timed, and the pieces grow from it: long enough to be worth a thread, and short
    enough to balance the threads and to let Ctrl-C through.
    """
    done, size = 0, 1
    while done < total:
        start, stop = time.perf_counter(), min(done + size, total)
        if (outcome := function(done, stop)) is not None:
            return [outcome]
        each, done = (time.perf_counter() - start) / (stop - done), stop
        if threads > 1 and (total - done) * each > 2 * SHORTEST_PIECE and (size > 1 or each > SHORTEST_PIECE):
            pieces = _shrinking(done, total, threads, each)
            outcomes = parallel_map(lambda span: function(*span), pieces, threads)
            return [outcome for outcome in outcomes if outcome is not None]
        size = int(max(min(LONGEST_PIECE / max(each, 1e-9), total if threads == 1 else 4 * size), 1))
    return []
