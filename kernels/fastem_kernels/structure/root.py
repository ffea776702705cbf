"""Covariances as low rank plus diagonal, C ≈ B Bᴴ + D."""

import math

from fastem_kernels.numerics.algebra import copy, fill, padded
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, first_lanes, like, load, maximum, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Table, virtual
from fastem_kernels.structure.toeplitz import Columns

RANK_STEP = LANES // 2  # complex columns that fill a vector of real unknowns


class Root(Table):
    """The leading columns of a square root of each component."""

    n_antennas: int
    max_rank: int  # a multiple of RANK_STEP

    @virtual
    def columns(self, slot: Slot, k: int, tolerance: float, out: Reals, rest: Reals) -> int:
        """Write the columns that carry more power than `tolerance`, as planes, and D to `rest`.

        Returns their number, rounded up to a multiple of RANK_STEP.
        """
        raise NotImplementedError


class StoredRoot(Root):
    """Scaled eigenvectors, strongest first."""

    vectors: Reals
    powers: Reals
    rests: Reals  # D for each multiple of RANK_STEP

    def columns(self, slot: Slot, k: int, tolerance: float, out: Reals, rest: Reals) -> int:
        """Copy them."""
        width, rank = padded(self.n_antennas), RANK_STEP
        while rank < self.max_rank and self.powers[k * self.max_rank + rank] > tolerance:
            rank += RANK_STEP
        copy(self.vectors[2 * width * self.max_rank * k :], out, 2 * width * rank)
        copy(self.rests[width * ((self.max_rank * k + rank) // RANK_STEP - 1) :], rest, width)
        return rank


class PivotedRoot(Root):
    """Pivoted Cholesky, for a Toeplitz matrix that is new with each observation."""

    toeplitz: Columns

    def columns(self, slot: Slot, k: int, tolerance: float, out: Reals, rest: Reals) -> int:
        """Take the antenna with the most unexplained power, until little is left."""
        n, width, plane = self.n_antennas, padded(self.n_antennas), self.toeplitz.plane
        lags = self.toeplitz.of(slot, k)
        for i in range(0, width, LANES):
            store(rest, i, first_lanes(like(rest, lags[0]), n - i))
        for rank in range(self.max_rank):
            pivot, column = 0, out[2 * width * rank :]
            for i in range(n):
                pivot = i if rest[i] > rest[pivot] else pivot
            # What is left may be coherent, and so up to N times as strong as its diagonal.
            if rank and rank % RANK_STEP == 0 and rest[pivot] * math.sqrt(n) <= tolerance:
                return rank
            fill(column, 0.0, 2 * width)
            if rest[pivot] <= 1e-5 * lags[0]:  # rounding error, in float32
                continue
            for i in range(n):
                lag = abs(i - pivot)
                column[i], column[width + i] = lags[lag], lags[plane + lag] if i > pivot else -lags[plane + lag]
            scale = 1 / math.sqrt(rest[pivot])
            for i in range(0, width, LANES):
                real, imag = load(column, i), load(column, width + i)
                for j in range(rank):
                    other = out[2 * width * j :]
                    re, im, x, y = load(other, i), load(other, width + i), other[pivot], other[width + pivot]
                    real, imag = real - re * x - im * y, imag - im * x + re * y
                real, imag = real * scale, imag * scale
                store(column, i, real)
                store(column, width + i, imag)
                store(rest, i, maximum(load(rest, i) - real * real - imag * imag, 0.0))
            slot.m_flops += width * (8 * rank + 6)
        return self.max_rank
