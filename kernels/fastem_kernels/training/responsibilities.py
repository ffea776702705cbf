"""From the scores of a fit to its responsibilities."""

import math

from fastem_kernels.numerics.special import LOG2_E, exp2
from fastem_kernels.runtime.memory import Doubles
from fastem_kernels.runtime.simd import LANES, if_less, largest, like, load, maximum, store, total
from fastem_kernels.runtime.table import Table, virtual

IRRELEVANT = 1e-5  # responsibilities below this are dropped


class Training(Table):
    """Rows of responsibilities are `stride` long, and padded with −∞ or 0."""

    stride: int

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
