"""Signs."""

import math

from fastem_kernels.adc.base import Adc
from fastem_kernels.linear import padded
from fastem_kernels.runtime.memory import Doubles, Reals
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
)
from fastem_kernels.slot import Slot
from fastem_kernels.special import log_cdf, mills, quick_mills

TOLERANCE = 1e-3  # how far a sample may lie from its level, relative to the largest level
CALIBRATION_ROW = 7


class OneBit(Adc):
    """Samples are ±1."""

    # Rows on a grid of log s: four coefficients of the statistic's gain over √v, log v,
    # log shift, and the power beyond which the gain is held.
    calibration: Doubles
    grid_start: float
    grid_step: float
    grid_size: int

    def admit(self, slot: Slot) -> int:
        """Round to exact signs."""
        width, r = padded(self.n_antennas), slot[self.samples]
        bad = like(r, 0.0)
        for n in range(0, width, LANES):
            wrong = like(r, 0.0)
            for i in range(n, 2 * self.n_pilots * width, width):
                x = load(r, i)
                wrong = if_less(absolute(x), 1 + TOLERANCE, if_less(absolute(x), 1 - TOLERANCE, 1.0, wrong), 1.0)
                store(r, i, if_less(x, 0.0, -1.0, 1.0))
            bad = maximum(bad, first_lanes(wrong, self.n_antennas - n))
        return int(largest(bad) == 0)

    def noise_floor(self, slot: Slot) -> float:
        """25 dB for each sample. The signs that noise flips grow in number with P·σ, so it falls past 16 pilots."""
        return 10**-2.5 * min(1.0, 16 / self.n_pilots) ** 2 / self.n_pilots

    def step(self, slot: Slot, i: int, mean: Vec, precision: Vec) -> tuple[Vec, Vec]:
        """q λ(x) and λ(x)(λ(x) + x), with x = q · mean · precision."""
        sign = load(slot[self.samples], i)
        ratio, gap = quick_mills(mean * (sign * precision))
        return sign * ratio, minimum(ratio * gap, 1.0)

    def log_mass(self, slot: Slot, i: int, mean: Vec, precision: Vec) -> Vec:
        """log Φ(x)."""
        x = mean * (load(slot[self.samples], i) * precision)
        return log_cdf(x, mills(x)[0])

    def statistic(self, slot: Slot, z: Reals) -> None:
        """Stretch the matched filter's output by a cubic in its power, which undoes the saturation."""
        position = (math.log(slot.noise) - self.grid_start) / self.grid_step
        inside = min(max(position, 0.0), self.grid_size - 1.000001)
        row = self.calibration[CALIBRATION_ROW * int(inside) :]
        after = inside - int(inside)
        before = 1 - after
        # Past the noisy end of the grid the channel is linear: z grows with √s, the variances with s.
        excess = max(position - inside, 0.0) * self.grid_step
        slot.spread = math.exp(before * row[4] + after * row[CALIBRATION_ROW + 4] + excess)
        slot.shift = math.exp(before * row[5] + after * row[CALIBRATION_ROW + 5] + excess)
        scale = math.sqrt(slot.spread)
        limit = before * row[6] + after * row[CALIBRATION_ROW + 6]
        c0 = scale * (before * row[0] + after * row[CALIBRATION_ROW])
        c1 = scale * (before * row[1] + after * row[CALIBRATION_ROW + 1])
        c2 = scale * (before * row[2] + after * row[CALIBRATION_ROW + 2])
        c3 = scale * (before * row[3] + after * row[CALIBRATION_ROW + 3])

        width = padded(self.n_antennas)
        self.matched(slot, 1 / math.sqrt(2 * self.n_pilots), z)
        for n in range(0, width, LANES):
            re, im = load(z, n), load(z, width + n)
            power = minimum(re * re + im * im, limit)
            gain = ((power * c3 + c2) * power + c1) * power + c0
            store(z, n, re * gain)
            store(z, width + n, im * gain)
        slot.e_flops += 11 * width
