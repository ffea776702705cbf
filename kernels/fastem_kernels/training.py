"""The two inner loops of fitting. They run in float64: float32 scatter matrices lose definiteness."""

import math

from fastem_kernels.linear import TILE, update_tile
from fastem_kernels.runtime.memory import Doubles, Singles
from fastem_kernels.runtime.simd import LANES, if_less, largest, like, load, maximum, store, total
from fastem_kernels.runtime.table import Table, virtual
from fastem_kernels.special import LOG2_E, exp2

DEPTH = 32  # samples gathered for each update of a scatter matrix
IRRELEVANT = 1e-5  # responsibilities below this are dropped


class Training(Table):
    """Rows of responsibilities are `stride` long, and padded with −∞ or 0."""

    stride: int
    size: int  # reals in one sample

    @virtual
    def normalise(self, scores: Doubles, count: int) -> float:
        """Turn scores into responsibilities in place, and return the summed log-likelihood."""
        likelihood = 0.0
        for t in range(count):
            row = scores[t * self.stride :]
            tops, masses = load(row, 0), like(row, 0.0)
            for k in range(LANES, self.stride, LANES):
                tops = maximum(tops, load(row, k))
            top = largest(tops)
            for k in range(0, self.stride, LANES):
                store(row, k, exp2((load(row, k) - top) * LOG2_E))
                masses += load(row, k)
            mass = total(masses)
            for k in range(0, self.stride, LANES):
                share = load(row, k) * (1 / mass)
                store(row, k, if_less(share, IRRELEVANT, 0.0, share))
            likelihood += top + math.log(mass)
        return likelihood

    @virtual
    def scatter(self, x: Singles, weights: Doubles, count: int, gathered: Doubles, out: Doubles) -> None:
        """Add Σ_t weights[t] x_t x_tᵀ to the upper triangle of `out`, skipping zero weights."""
        size, depth = self.size, 0
        for t in range(count):
            if weights[t] > 0:
                for i in range(0, size, LANES):
                    store(gathered, depth * size + i, like(out, load(x, t * size + i)) * math.sqrt(weights[t]))
                depth += 1
            if depth == DEPTH or t == count - 1:
                for i in range(0, size, TILE):
                    for j in range(i & -LANES, size, LANES):
                        update_tile(out[i * size + j :], size, gathered[i:], gathered[j:], size, size, depth, False)
                depth = 0
