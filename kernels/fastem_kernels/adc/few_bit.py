"""Any thresholds."""

from fastem_kernels.adc.base import TOLERANCE, Adc
from fastem_kernels.numerics.algebra import padded
from fastem_kernels.numerics.special import coarse_truncated, truncated
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import (
    LANES,
    Vec,
    absolute,
    if_less,
    largest,
    like,
    load,
    maximum,
    minimum,
    store,
)
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch

OPEN = 1e9  # stands for infinity at the outer cells, in units of the largest level


class FewBit(Adc):
    """Each sample names a cell [lower, upper) of the real line."""

    n_levels: int
    levels: Reals  # these three in units of `level`
    midpoints: Reals  # between levels
    edges: Reals
    tolerance: float
    lower: Scratch
    upper: Scratch

    def admit(self, slot: Slot) -> int:
        """Look up each sample's cell, move it by the offset, and scale it to normalised units."""
        width, r, scale = padded(self.n_antennas), slot[self.samples], self.level / slot.unit
        bad = like(r, 0.0)
        for row in range(2 * self.n_pilots):
            for n in range(0, width, LANES):
                i = row * width + n
                x = if_less(load(self.live, n), 0.5, self.levels[0], load(r, i))
                level, lower, upper = like(r, self.levels[0]), like(r, self.edges[0]), like(r, self.edges[1])
                for c in range(1, self.n_levels):
                    border = self.midpoints[c - 1]
                    level = if_less(x, border, level, self.levels[c])
                    lower = if_less(x, border, lower, self.edges[c])
                    upper = if_less(x, border, upper, self.edges[c + 1])
                wrong = if_less(absolute(x - level), min(self.tolerance, TOLERANCE), 0.0, 1.0)
                bad = maximum(bad, wrong)
                store(r, i, level)
                if self.offset:
                    moved = load(self.offsets, i) * (self.offset / self.level)
                    lower, upper = lower - moved, upper - moved
                store(slot[self.lower], i, lower * scale)
                store(slot[self.upper], i, upper * scale)
        slot.e_flops += self.admit_flops
        return int(largest(bad) == 0)

    def noise_floor(self, slot: Slot) -> float:
        """A deviation of a quarter of the mean cell, over √P. A weak user sees only the inner threshold."""
        cell = 2 * self.level / (slot.unit * self.n_levels)
        return min(cell * cell, 1 / self.n_pilots) / (8 * self.n_pilots)

    def cell(self, slot: Slot, i: int, mean: Vec, precision: Vec) -> tuple[Vec, Vec, Vec]:
        """The standardised cell, mirrored so that its centre is not negative: sign, start, width."""
        lower, upper = load(slot[self.lower], i), load(slot[self.upper], i)
        above, below = lower - mean, mean - upper
        width = minimum((upper - lower) * precision, OPEN)
        return if_less(above, below, -1.0, 1.0), maximum(above, below) * precision, width

    def step(self, slot: Slot, i: int, mean: Vec, precision: Vec) -> tuple[Vec, Vec]:
        """The moments of a truncated Gaussian."""
        sign, start, width = self.cell(slot, i, mean, precision)
        shift, curvature, _, _ = truncated(start, width, True)
        return sign * shift, minimum(maximum(curvature, 0.0), 1.0)

    def coarse_step(self, slot: Slot, i: int, mean: Vec, precision: Vec) -> tuple[Vec, Vec]:
        """In half the operations."""
        sign, start, width = self.cell(slot, i, mean, precision)
        shift, curvature = coarse_truncated(start, width)
        return sign * shift, minimum(absolute(curvature), 1.0)

    def nearest_edges(self, slot: Slot, n: int, means: Reals, out: Reals) -> None:
        """The lower or the upper one."""
        for row in range(2 * self.n_pilots):
            i, mean = row * padded(self.n_antennas) + n, load(means, row * LANES)
            lower, upper = load(slot[self.lower], i), load(slot[self.upper], i)
            store(out, row * LANES, if_less(mean - lower, upper - mean, lower, upper))
        slot.e_flops += 4 * self.n_pilots * LANES
