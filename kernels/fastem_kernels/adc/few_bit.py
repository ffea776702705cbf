"""Any thresholds."""

from fastem_kernels.adc.base import Adc
from fastem_kernels.adc.one_bit import TOLERANCE
from fastem_kernels.linear import combine, padded
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import (
    LANES,
    Vec,
    absolute,
    first_lanes,
    if_less,
    largest,
    like,
    load,
    maximum,
    minimum,
    store,
    total,
)
from fastem_kernels.runtime.table import Scratch
from fastem_kernels.slot import Slot
from fastem_kernels.special import log_cdf, truncated

OPEN = 1e9  # stands for infinity at the outer cells, in units of the largest level
NEWTON_PASSES = 2


class FewBit(Adc):
    """Each sample names a cell [lower, upper) of the real line."""

    n_levels: int
    levels: Reals  # these three in units of `level`
    midpoints: Reals  # between levels
    edges: Reals
    tolerance: float
    lower: Scratch
    upper: Scratch
    gradient: Scratch
    hessian: Scratch

    def admit(self, slot: Slot) -> int:
        """Look up each sample's cell, and scale it to normalised units."""
        width, r, scale = padded(self.n_antennas), slot[self.samples], self.level / slot.unit
        bad = like(r, 0.0)
        for row in range(2 * self.n_pilots):
            for n in range(0, width, LANES):
                i = row * width + n
                x = load(r, i)
                level, lower, upper = like(r, self.levels[0]), like(r, self.edges[0]), like(r, self.edges[1])
                for c in range(1, self.n_levels):
                    border = self.midpoints[c - 1]
                    level = if_less(x, border, level, self.levels[c])
                    lower = if_less(x, border, lower, self.edges[c])
                    upper = if_less(x, border, upper, self.edges[c + 1])
                wrong = if_less(absolute(x - level), min(self.tolerance, TOLERANCE), 0.0, 1.0)
                bad = maximum(bad, first_lanes(wrong, self.n_antennas - n))
                store(r, i, level)
                store(slot[self.lower], i, lower * scale)
                store(slot[self.upper], i, upper * scale)
        slot.e_flops += 6 * self.n_pilots * width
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

    def log_mass(self, slot: Slot, i: int, mean: Vec, precision: Vec) -> Vec:
        """The log-probability of the cell."""
        _, start, width = self.cell(slot, i, mean, precision)
        _, _, point, ratio = truncated(start, width, False)
        return log_cdf(-point, ratio)

    def statistic(self, slot: Slot, z: Reals) -> None:
        """Each antenna's posterior under a white prior, by Newton's method, with that prior divided out."""
        width, noise = padded(self.n_antennas), slot.noise
        gradient, hessian = slot[self.gradient], slot[self.hessian]
        # Noise well below a cell's width would leave no curvature inside the cells.
        cell = 2 * self.level / (slot.unit * self.n_levels)
        slot.noise = max(noise, min(cell * cell, 1 / self.n_pilots) / 16)
        # Levels that are too wide for a weak user would start Newton's method far away.
        self.matched(slot, self.level / slot.unit / (1 + slot.noise + cell * cell / 6), z)
        variance = curvature = like(z, 0.0)
        for _ in range(NEWTON_PASSES):
            self.derivatives(slot, z, gradient, hessian)
            variance = curvature = like(z, 0.0)
            for n in range(0, width, LANES):
                rr, ri, ii = load(hessian, n), load(hessian, width + n), load(hessian, 2 * width + n)
                re, im = load(z, n), load(z, width + n)
                gr, gi = load(gradient, n) - re, load(gradient, width + n) - im
                curvature += rr + ii
                rr, ii = rr + 1.0, ii + 1.0
                inverse = 1.0 / maximum(rr * ii - ri * ri, rr + ii - 1.0)
                store(z, n, re + (ii * gr - ri * gi) * inverse)
                store(z, width + n, im + (rr * gi - ri * gr) * inverse)
                variance += first_lanes((rr + ii) * inverse, self.n_antennas - n)
        slot.noise = noise
        slot.shift = 2 * self.n_antennas / max(total(curvature), 1e-20)
        error = total(variance) / (2 * self.n_antennas)
        slot.spread = slot.shift if error > 0.99 else error / (1 - error)
        combine(1 + slot.spread, z, 0.0, z, z, 2 * width)
        slot.e_flops += (25 * NEWTON_PASSES + 6) * width + 2 * LANES
