"""The passes over all samples, written once for every quantizer."""

import math

from fastem_kernels.linear import padded
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, Vec, first_lanes, like, load, store, total
from fastem_kernels.runtime.table import Scratch, Table, virtual
from fastem_kernels.slot import Slot


class Adc(Table):
    """A quantized observation of y[p, n] = a[p] h[n] + noise.

    `samples` has 2P rows of `width` numbers: real, then imaginary parts, for each pilot.
    A subclass supplies `admit`, `statistic`, `noise_floor` and the elementwise `step`.
    """

    n_antennas: int
    n_pilots: int
    pilots: Reals  # interleaved
    pilot_products: Reals  # |a|²/2, Re a²/2 and Im a²/2 of each
    level: float  # the physical value that a sample of 1 stands for; 0 if any one scale will do
    step_flops: int
    mass_flops: int
    samples: Scratch
    slopes: Scratch
    curvatures: Scratch

    @virtual
    def admit(self, slot: Slot) -> int:
        """Prepare the samples for `step`. Return whether all are outputs of the quantizer."""
        raise NotImplementedError

    @virtual
    def statistic(self, slot: Slot, z: Reals) -> None:
        """Write z ≈ h + white noise, and set `slot.spread` and `slot.shift`."""
        raise NotImplementedError

    @virtual
    def noise_floor(self, slot: Slot) -> float:
        """The noise below which the likelihood is so flat between thresholds that its peak says little."""
        raise NotImplementedError

    def step(self, slot: Slot, i: int, mean: Vec, precision: Vec) -> tuple[Vec, Vec]:
        """For y ~ N(mean, precision⁻²) given samples i…i+15: its shift, and one minus its variance.

        Both are in units of the deviation. They are also the slope and the curvature of the
        log-likelihood in mean · precision.
        """
        raise NotImplementedError

    def log_mass(self, slot: Slot, i: int, mean: Vec, precision: Vec) -> Vec:
        """The log-likelihood of samples i…i+15."""
        raise NotImplementedError

    @virtual
    def matched(self, slot: Slot, scale: float, z: Reals) -> None:
        """z ← scale · Aᴴr."""
        width, r = padded(self.n_antennas), slot[self.samples]
        for n in range(0, width, LANES):
            real, imag = self.collect(r[n:], width)
            store(z, n, first_lanes(real * scale, self.n_antennas - n))
            store(z, width + n, first_lanes(imag * scale, self.n_antennas - n))
        slot.e_flops += width * (8 * self.n_pilots + 4)

    def step_block(self, slot: Slot, h: Reals, n: int, precision: Vec, with_curvature: bool) -> None:
        """`step` around a[p]·h for antennas n…n+15, into `slopes` and `curvatures`: a vector for each row.

        Three short loops, with the caller's, are faster than one long one: the CPU overlaps more
        of the step's long chain of operations, and its constants stay in registers.
        """
        width, slopes = padded(self.n_antennas), slot[self.slopes]
        hr, hi = load(h, n), load(h, width + n)
        for p in range(self.n_pilots):
            ar, ai = self.pilots[2 * p], self.pilots[2 * p + 1]
            store(slopes, 2 * p * LANES, hr * ar - hi * ai)
            store(slopes, (2 * p + 1) * LANES, hr * ai + hi * ar)
        for row in range(2 * self.n_pilots):
            slope, curvature = self.step(slot, row * width + n, load(slopes, row * LANES), precision)
            store(slopes, row * LANES, slope)
            if with_curvature:
                store(slot[self.curvatures], row * LANES, curvature)

    def collect(self, rows: Reals, stride: int) -> tuple[Vec, Vec]:
        """Aᴴ times one vector from each of 2P rows."""
        rr = ii = ir = ri = like(rows, 0.0)
        for p in range(self.n_pilots):
            ar, ai = self.pilots[2 * p], self.pilots[2 * p + 1]
            re, im = load(rows, 2 * p * stride), load(rows, (2 * p + 1) * stride)
            rr, ii, ir, ri = rr + re * ar, ii + im * ai, ir + im * ar, ri + re * ai
        return rr + ii, ir - ri

    @virtual
    def e_step(self, slot: Slot, h: Reals, matched: Reals) -> None:
        """Write Aᴴ E[y | r, h] to `matched`, never forming y: the paper's E-step."""
        width, deviation = padded(self.n_antennas), math.sqrt(slot.noise / 2)
        precision = like(h, 1 / deviation)
        for n in range(0, width, LANES):
            hr, hi = load(h, n), load(h, width + n)
            self.step_block(slot, h, n, precision, False)
            real, imag = self.collect(slot[self.slopes], LANES)
            store(matched, n, first_lanes(hr + real * deviation, self.n_antennas - n))
            store(matched, width + n, first_lanes(hi + imag * deviation, self.n_antennas - n))
        # The compiler drops the curvature here, but the count follows the source.
        slot.e_flops += width * (self.n_pilots * (14 + 2 * self.step_flops) + 6)

    @virtual
    def derivatives(self, slot: Slot, h: Reals, gradient: Reals, hessian: Reals) -> None:
        """Half the gradient of log p(r | h), and minus half its Hessian.

        The Hessian is a 2×2 block for each antenna, stored as three planes: rr, ri and ii.
        Without a quantizer it would be I / s.
        """
        width, deviation = padded(self.n_antennas), math.sqrt(slot.noise / 2)
        precision, curvatures = like(h, 1 / deviation), slot[self.curvatures]
        for n in range(0, width, LANES):
            self.step_block(slot, h, n, precision, True)
            real, imag = self.collect(slot[self.slopes], LANES)
            mean = skew = ri = like(h, 0.0)
            for p in range(self.n_pilots):
                cr, ci = load(curvatures, 2 * p * LANES), load(curvatures, (2 * p + 1) * LANES)
                weights, difference = self.pilot_products[3 * p :], ci - cr
                mean, skew, ri = (
                    mean + (cr + ci) * weights[0],
                    skew + difference * weights[1],
                    ri + difference * weights[2],
                )
            rr, ii = mean - skew, mean + skew
            count = self.n_antennas - n
            store(gradient, n, first_lanes(real * (0.5 / deviation), count))
            store(gradient, width + n, first_lanes(imag * (0.5 / deviation), count))
            store(hessian, n, first_lanes(rr * (1 / slot.noise), count))
            store(hessian, width + n, first_lanes(ri * (1 / slot.noise), count))
            store(hessian, 2 * width + n, first_lanes(ii * (1 / slot.noise), count))
        slot.e_flops += width * (self.n_pilots * (22 + 2 * self.step_flops) + 9)

    @virtual
    def respond(self, slot: Slot, mean: Reals, precision: Reals, slope: Reals, curvature: Reals) -> None:
        """`step` on every sample, each with its own Gaussian. Padding gives zeros."""
        width = padded(self.n_antennas)
        for row in range(2 * self.n_pilots):
            for n in range(0, width, LANES):
                i = row * width + n
                first, second = self.step(slot, i, load(mean, i), load(precision, i))
                store(slope, i, first_lanes(first, self.n_antennas - n))
                store(curvature, i, first_lanes(second, self.n_antennas - n))
        slot.e_flops += 2 * self.n_pilots * width * self.step_flops

    @virtual
    def log_likelihood(self, slot: Slot, mean: Reals, precision: Reals) -> float:
        """The sum of `log_mass` over all samples."""
        width, sums = padded(self.n_antennas), like(mean, 0.0)
        for row in range(2 * self.n_pilots):
            for n in range(0, width, LANES):
                i = row * width + n
                sums += first_lanes(self.log_mass(slot, i, load(mean, i), load(precision, i)), self.n_antennas - n)
        slot.e_flops += 2 * self.n_pilots * width * (self.mass_flops + 1) + LANES
        return total(sums)
