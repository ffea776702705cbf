"""Training channels, read a chunk at a time from memory, a memory map or a Dask array."""

import operator
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fastem import checks
from fastem.checks import Array
from fastem.threads import spans

Sum = TypeVar("Sum")
CHUNK_VALUES = 2**19


def _chunks(h: Array, gain: Array, n_components: int) -> Iterator[tuple[int, Array]]:
    """Yield the position and the rows of each chunk, without their gains."""
    for start, stop in spans(len(h), max(64, CHUNK_VALUES // max(h.shape[1], n_components))):
        rows, scales = np.asarray(h[start:stop]), gain[start:stop, None]
        yield start, rows if (scales == 1).all() else rows / np.sqrt(scales)


def _sum_block(function: Callable[[int, Array], Sum], n_components: int, offset: int, gain: Array, h: Array) -> Sum:
    gains = np.broadcast_to(gain, len(h))
    return reduce(operator.add, (function(offset + start, rows) for start, rows in _chunks(h, gains, n_components)))


def _energy(start: int, rows: Array) -> float:
    if not (good := np.isfinite(rows).all(axis=1)).all():
        raise ValueError(
            f"h has a value that is not finite in row {start + int(np.argmin(good))}; expected finite channels"
        )
    parts = np.ascontiguousarray(rows, complex).view(float)
    return float(np.einsum("tn,tn->", parts, parts))


class Channels:
    """Checked channels (T, N) with their known gains."""

    def __init__(self, h: Any, gain: ArrayLike | None = None) -> None:
        self.distributed = hasattr(h, "__dask_graph__")
        array: Any = h if self.distributed else checks.as_array("h", h)
        if array.dtype.kind != "c":
            raise TypeError(f"h has dtype {array.dtype}; expected complex channels (T, N)")
        if array.ndim != 2 or not array.size > 0:
            raise ValueError(f"h has shape {array.shape}; expected (T, N): samples, then antennas")
        self.h, (self.count, self.n) = array.rechunk({1: -1}) if self.distributed else array, array.shape
        self.gain = checks.positives("gain", 1.0 if gain is None else gain, (self.count,))
        self.power = self.sum(_energy) / array.size
        if not 0 < self.power < np.inf:
            raise ValueError(f"h has the mean power {self.power}; expected a finite power > 0")

    def sum(self, function: Callable[[int, Array], Sum], n_components: int = 1) -> Sum:
        """Add up `function(position, rows)` over all chunks, always in the same order."""
        if not self.distributed:
            return _sum_block(function, n_components, 0, self.gain, self.h)
        import dask

        edges, terms = np.cumsum([0, *self.h.chunks[0]]).tolist(), []
        summing = dask.delayed(partial(_sum_block, function, n_components))  # one copy of the model in the graph
        for start, stop, block in zip(edges[:-1], edges[1:], self.h.to_delayed().ravel(), strict=True):
            if stop > start:
                gain = self.gain[start:stop] if self.gain.strides[0] else self.gain[:1]
                terms.append(summing(start, gain, block))
        while len(terms) > 1:
            terms = [reduce(operator.add, terms[i : i + 4]) for i in range(0, len(terms), 4)]
        total: Sum = terms[0].compute()
        return total

    def rows(self, positions: Array) -> Array:
        """Some rows, without their gains."""
        return np.asarray(self.h[positions]) / np.sqrt(self.gain[positions, None])
