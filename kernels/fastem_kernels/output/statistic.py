"""One user's samples reduced to one vector, z ≈ h + white noise, from which components are chosen."""

import math

from fastem_kernels.numerics.algebra import combine
from fastem_kernels.output.likelihood import Derivatives, Likelihood
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, first_lanes, like, load, maximum, minimum, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, Table, virtual

CALIBRATION_ROW = 7


class Statistic(Table):
    """A saved VAE was trained on this vector, so a change here changes its estimates."""

    likelihood: Likelihood
    flops: int  # beside those of the passes that it calls

    @virtual
    def form(self, slot: Slot, z: Reals) -> None:
        """Write z (planes), and set `slot.spread` and `slot.shift`."""
        raise NotImplementedError


class Desaturated(Statistic):
    """For signs with no offset: the matched filter's output, stretched by a cubic in its power."""

    # Rows on a grid of log s: four coefficients of the statistic's gain over √v, log v,
    # log shift, and the power beyond which the gain is held.
    calibration: Doubles
    grid_start: float
    grid_step: float
    grid_size: int
    powers: Reals  # |c|², if the response is not ideal

    def form(self, slot: Slot, z: Reals) -> None:
        """Interpolate the calibration, and apply it."""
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

        model, width = self.likelihood, self.likelihood.pilots.width
        model.matched(slot, 1 / math.sqrt(2 * model.adc.n_pilots), z)
        for n in range(0, width, LANES):
            re, im = load(z, n), load(z, width + n)
            power = re * re + im * im
            power = minimum(power if model.ideal else power / maximum(load(self.powers, n), 1e-30), limit)
            gain = ((power * c3 + c2) * power + c1) * power + c0
            store(z, n, re * gain)
            store(z, width + n, im * gain)
        if not model.ideal:
            self.equalise(slot, z)
        slot.e_flops += self.flops

    def equalise(self, slot: Slot, z: Reals) -> None:
        """Divide z ≈ |c|² h by |c|², as far as the noise allows, and count what weak antennas then lack."""
        width, count, spread = self.likelihood.pilots.width, self.likelihood.adc.n_antennas, slot.spread
        explained = like(z, 0.0)
        for n in range(0, width, LANES):
            explained += load(self.powers, n) / (load(self.powers, n) + spread)
        share = total(explained) / count
        for n in range(0, width, LANES):
            gain = (1 / share) / (load(self.powers, n) + spread)
            store(z, n, load(z, n) * gain)
            store(z, width + n, load(z, width + n) * gain)
        slot.spread = 1 / share - 1


class Newton(Statistic):
    """For any quantizer and offset: each antenna's posterior under a white prior, with that prior divided out."""

    derivatives: Derivatives
    n_passes: int
    n_levels: int
    bias: Reals  # Aᴴ D over the offset's RMS
    gradient: Scratch
    hessian: Scratch

    def start(self, slot: Slot, z: Reals) -> None:
        """Write the linear estimate, and raise the noise so that the cells keep some curvature inside."""
        model, adc = self.likelihood, self.likelihood.adc
        offset, worth = adc.offset / slot.unit, adc.level / slot.unit
        cell = 2 * worth / self.n_levels
        if not adc.level:  # Bussgang's gain, and the cell of as much distortion as a sign has
            power = 1 / adc.n_pilots + slot.noise + offset * offset
            worth, cell = math.sqrt(math.pi * power) / 2, math.sqrt((3 * math.pi - 6) * power)
        slot.noise = max(slot.noise, min(cell * cell, 1 / adc.n_pilots) / 16)
        # Levels that are too wide for a weak user would start Newton's method far away.
        shrink = 1 / (model.peak + slot.noise + cell * cell / 6)
        model.matched(slot, worth * shrink, z)
        if offset:
            combine(1.0, z, -offset * shrink, self.bias, z, 2 * model.pilots.width)

    def form(self, slot: Slot, z: Reals) -> None:
        """Newton's method on 2×2 blocks."""
        width, count, noise = self.likelihood.pilots.width, self.likelihood.adc.n_antennas, slot.noise
        gradient, hessian = slot[self.gradient], slot[self.hessian]
        self.start(slot, z)
        variance = curvature = like(z, 0.0)
        for _ in range(self.n_passes):
            self.derivatives.at(slot, z, gradient, hessian)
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
                variance += first_lanes((rr + ii) * inverse, count - n)
        slot.noise = noise
        slot.shift = 2 * count / max(total(curvature), 1e-20)
        error = total(variance) / (2 * count)
        slot.spread = slot.shift if error > 0.99 else error / (1 - error)
        combine(1 + slot.spread, z, 0.0, z, z, 2 * width)
        slot.e_flops += self.flops
