"""One user's samples reduced to one vector, z ≈ h + white noise, from which components are chosen."""

import math

from fastem_kernels.adc.one_bit import OneBit
from fastem_kernels.numerics.algebra import combine
from fastem_kernels.output.likelihood import Derivatives, Likelihood
from fastem_kernels.runtime.bits import real_bits
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, first_lanes, like, load, maximum, minimum, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch, Table, virtual

CALIBRATION_ROW = 7


class Statistic(Table):
    """A saved VAE was trained on this vector, so a change here changes its estimates."""

    likelihood: Likelihood
    flops: int  # beside those of the passes that it calls

    @virtual
    def gather(self, slot: Slot) -> None:
        """The work on the samples that no gain changes."""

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
    own_noise: float  # the receiver's
    own_row: Doubles  # and what `interpolate` gives there
    row: DoubleScratch
    powers: Reals  # |c|², if the response is not ideal
    signs: OneBit
    weights: Reals  # a / √(2P), interleaved
    all_positive: Reals  # m if no sign is negative
    bit_factors: Reals  # −2 / BIT_VALUES
    matched: Scratch  # m = Aᴴr / √(2P)

    def gather(self, slot: Slot) -> None:
        """The matched filter, straight from the bits b of the signs 1 − 2b."""
        model, width, matched, signs = self.likelihood, self.likelihood.pilots.width, slot[self.matched], self.signs
        factors, blocks = load(self.bit_factors, 0), width >> 4
        for n in range(0, width, LANES):
            rr = ii = ir = ri = like(matched, 0.0)
            words = signs.words(slot)[n >> 4 :]
            for p in range(0, 2 * signs.n_pilots, 2):
                re, im = real_bits(matched, words, p * blocks), real_bits(matched, words, (p + 1) * blocks)
                ar, ai = self.weights[p], self.weights[p + 1]
                rr, ii, ir, ri = rr + re * ar, ii + im * ai, ir + im * ar, ri + re * ai
            store(matched, n, first_lanes((rr + ii) * factors + self.all_positive[0], signs.n_antennas - n))
            store(matched, width + n, first_lanes((ir - ri) * factors + self.all_positive[1], signs.n_antennas - n))
            if not model.ideal:
                model.response.turn(matched, n, 1, -1.0, matched)
        slot.e_flops += model.matched_flops + 2 * width

    def interpolate(self, noise: float, out: Doubles) -> None:
        """Write the cubic's coefficients, the spread, the shift and the limit for this noise."""
        position = (math.log(noise) - self.grid_start) / self.grid_step
        inside = min(max(position, 0.0), self.grid_size - 1.000001)
        row, after = self.calibration[CALIBRATION_ROW * int(inside) :], inside - int(inside)
        for i in range(CALIBRATION_ROW):
            out[i] = (1 - after) * row[i] + after * row[CALIBRATION_ROW + i]
        # Past the noisy end of the grid the channel is linear: z grows with √s, the variances with s.
        excess = max(position - inside, 0.0) * self.grid_step
        out[4], out[5] = math.exp(out[4] + excess), math.exp(out[5] + excess)
        for i in range(4):
            out[i] *= math.sqrt(out[4])

    def form(self, slot: Slot, z: Reals) -> None:
        """Apply the calibration."""
        row = self.own_row
        if slot.noise != self.own_noise:
            row = slot[self.row]
            self.interpolate(slot.noise, row)
        c0, c1, c2, c3, slot.spread, slot.shift, limit = row[0], row[1], row[2], row[3], row[4], row[5], row[6]
        model, width = self.likelihood, self.likelihood.pilots.width
        for n in range(0, width, LANES):
            re, im = load(slot[self.matched], n), load(slot[self.matched], width + n)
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

    def start(self, slot: Slot, z: Reals) -> float:
        """Write the linear estimate. Returns the noise to form z with: enough for some curvature inside the cells."""
        model, adc = self.likelihood, self.likelihood.adc
        offset, worth = slot[adc.units].offset, slot[adc.units].level
        cell = 2 * worth / self.n_levels
        if not adc.level:  # Bussgang's gain, and the cell of as much distortion as a sign has
            power = 1 / adc.n_pilots + slot.noise + offset * offset
            worth, cell = math.sqrt(math.pi * power) / 2, math.sqrt((3 * math.pi - 6) * power)
        noise = max(slot.noise, min(cell * cell, 1 / adc.n_pilots) / 16)
        # Levels that are too wide for a weak user would start Newton's method far away.
        shrink = 1 / (model.peak + noise + cell * cell / 6)
        model.matched(slot, worth * shrink, z)
        if offset:
            combine(1.0, z, -offset * shrink, self.bias, z, 2 * model.pilots.width)
        return noise

    def form(self, slot: Slot, z: Reals) -> None:
        """Newton's method on 2×2 blocks."""
        width, count = self.likelihood.pilots.width, self.likelihood.adc.n_antennas
        gradient, hessian = slot[self.gradient], slot[self.hessian]
        noise = self.start(slot, z)
        variance = curvature = like(z, 0.0)
        for _ in range(self.n_passes):
            self.derivatives.at(slot, noise, z, gradient, hessian)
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
        slot.shift = 2 * count / max(total(curvature), 1e-20)
        error = total(variance) / (2 * count)
        slot.spread = slot.shift if error > 0.99 else error / (1 - error)
        combine(1 + slot.spread, z, 0.0, z, z, 2 * width)
        slot.e_flops += self.flops
