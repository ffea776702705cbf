"""Training channels, read a chunk at a time from memory, a memory map or a Dask array."""

import operator
import warnings
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fastem.common import checks
from fastem.common.checks import Array
from fastem.common.threads import spans
from fastem.fitting.path_loss import Choice, LogPowers, check_choice
from fastem.priors.path_loss import PathLoss

Sum = TypeVar("Sum")
Prepare = Callable[[Array], Array]
CHUNK_VALUES = 2**19
NEIGHBOURS = 1024


def powers(rows: Array) -> Array:
    """The mean of |h|² along the last axis, in float64."""
    parts = np.ascontiguousarray(rows, complex).view(float)
    return np.einsum("...n,...n->...", parts, parts) / rows.shape[-1]


def _chunks(h: Array, gain: Array, n_components: int) -> Iterator[tuple[int, Array]]:
    """Yield the position and the rows of each chunk, without their gains."""
    for start, stop in spans(len(h), max(64, CHUNK_VALUES // max(h.shape[1], n_components))):
        rows, scales = checks.as_array("h", h[start:stop]), gain[start:stop, None]
        yield start, rows if (scales == 1).all() else rows / np.sqrt(scales)


def _add(first: Any, second: Any) -> Any:
    return second if first is None else first if second is None else operator.add(first, second)


def _sum_block(
    function: Callable[[int, Array], Any], prepare: Prepare, size: int, offset: int, gain: Array, h: Array
) -> Any:
    chunks = ((start, prepare(rows)) for start, rows in _chunks(h, np.broadcast_to(gain, len(h)), size))
    total = None
    for start, rows in chunks:
        if len(rows):
            total = (
                function(offset + start, rows)
                if total is None
                else operator.iadd(total, function(offset + start, rows))
            )
    return total


def _power_sums(start: int, rows: Array) -> Array:
    """The rows that are not zero, and the sums of the power and of its log to the powers 1 to 3."""
    if not (good := np.isfinite(rows).all(axis=1)).all():
        raise ValueError(
            f"h has a value that is not finite in row {start + int(np.argmin(good))}; expected finite channels"
        )
    power = powers(rows)
    logs = np.log(power[power > 0])
    return np.array([len(logs), power.sum(), logs.sum(), logs @ logs, logs**2 @ logs])


def _unblocked(rows: Array) -> Array:
    return rows[powers(rows) > 0]


def _shapes(power: float, rows: Array) -> Array:
    own = powers(rows)
    return rows[own > 0] * np.sqrt(power / own[own > 0, None])


class Channels:
    """Checked channels (T, N) with their known gains, and without rows of zeros.

    If their power varies beyond fading, `path_loss` says how, and every row is read at the mean `power`.
    """

    def __init__(
        self, h: Any, gain: ArrayLike | None = None, path_loss: Choice = "auto", *, quiet: bool = False
    ) -> None:
        check_choice(path_loss)
        self.distributed, array = checks.is_lazy(h), checks.lazy_or_array("h", h)
        if array.dtype.kind != "c":
            raise TypeError(f"h has dtype {array.dtype}; expected complex channels (T, N)")
        if array.ndim != 2 or not array.size > 0:
            raise ValueError(f"h has shape {array.shape}; expected (T, N): samples, then antennas")
        self.h, (self.length, self.n) = array.rechunk({1: -1}) if self.distributed else array, array.shape
        self.gain = checks.positives("gain", 1.0 if gain is None else gain, (self.length,))
        self.prepare: Prepare = np.asarray
        count, total, *logs = self.sum(_power_sums).tolist()
        self.count, self.power = int(count), total / max(count, 1)
        if not 0 < self.power < np.inf:
            raise ValueError(f"h has the mean power {self.power}; expected a finite power > 0")
        if self.count < self.length:
            self.prepare = _unblocked
            if not quiet:
                blocked = f"{self.length - self.count} of {self.length} channels are all zero"
                warnings.warn(f"{blocked}, as those of blocked users are; they are left out", stacklevel=3)
        self.path_loss: PathLoss | None = None
        powers = LogPowers.from_sums(self.count, *logs)
        if path_loss == "auto":
            path_loss = powers.exceed_fading(lambda: self.sample(NEIGHBOURS, np.random.default_rng(0)))
        if path_loss:
            self.path_loss = powers.path_loss(self.power)
            self.prepare = partial(_shapes, self.power)

    @property
    def is_shaped(self) -> bool:
        """Whether every row is read at one power."""
        return self.path_loss is not None

    def sum(self, function: Callable[[int, Array], Sum], n_components: int = 1) -> Sum:
        """Add up `function(position, rows)` over all chunks, always in the same order."""
        summing: Any = partial(_sum_block, function, self.prepare, n_components)
        if not self.distributed:
            return summing(0, self.gain, self.h)
        import dask

        edges, terms = np.cumsum([0, *self.h.chunks[0]]).tolist(), []
        summing = dask.delayed(summing)  # one copy of the model in the graph
        for start, stop, block in zip(edges[:-1], edges[1:], self.h.to_delayed().ravel(), strict=True):
            if stop > start:
                gain = self.gain[start:stop] if self.gain.strides[0] else self.gain[:1]
                terms.append(summing(start, gain, block))
        while len(terms) > 1:
            terms = [dask.delayed(reduce)(_add, terms[i : i + 4]) for i in range(0, len(terms), 4)]
        return terms[0].compute()

    def rows(self, positions: Array) -> Array:
        """The rows at some of the `length` positions, without their gains. Rows of zeros are left out."""
        return self.prepare(checks.as_array("h", self.h[positions]) / np.sqrt(self.gain[positions, None]))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """About this many random rows, and at least one."""
        size = min(self.length, -(-count * self.length // self.count))
        rows = self.rows(np.sort(rng.choice(self.length, size, replace=False)))
        return rows if len(rows) else self.sample(2 * count, rng)
