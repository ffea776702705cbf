"""The passes over all samples: the pilots and the antennas' response, then the quantizer, and back."""

import math

from fastem_kernels.adc.base import Adc
from fastem_kernels.numerics.algebra import packed
from fastem_kernels.numerics.fourier import times
from fastem_kernels.pilots.base import Pilots
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, first_lanes, like, load, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, Table, virtual

# Normalised noise outside this range would leave float32. It spans ±120 dB of SNR.
MIN_NOISE, MAX_NOISE = 1e-12, 1e12


class Response(Table):
    """The antennas' complex gains c (N,), of mean square 1 over the live ones. Dead antennas have 0."""

    width: int
    values: Reals  # planes
    powers: Reals  # |c|², and 0 for the padding
    power: float  # their sum

    @virtual
    def turn(self, x: Reals, n: int, n_rows: int, sign: float, y: Reals) -> None:
        """y ← c·x for antennas n…n+15 of each row, or c̄·x if `sign` is −1."""
        width = self.width
        cr, ci = load(self.values, n), load(self.values, width + n)
        if sign < 0:
            ci = -ci
        for i in range(n, 2 * n_rows * width, 2 * width):
            re, im = times(cr, ci, load(x, i), load(x, width + i))
            store(y, i, re)
            store(y, width + i, im)

    @virtual
    def turn_blocks(self, x: Reals, n_rows: int, sign: float, y: Reals) -> None:
        """Take each antenna's `packed` covariance of h to that of c·h; or, if `sign` is −1, precisions back."""
        width = self.width
        for n in range(0, width, LANES):
            cr, ci, power = load(self.values, n), load(self.values, width + n) * sign, load(self.powers, n) * 0.5
            twice_r, twice_i = (cr * cr - ci * ci) * 0.5, cr * ci
            for u in range(0, 2 * n_rows, 2):
                for v in range(0, u + 1, 2):
                    rr, ri = packed(u, v) * width + n, packed(u, v + 1) * width + n
                    ir, ii = packed(u + 1, v) * width + n, packed(u + 1, v + 1) * width + n
                    a, b, c, d = load(x, rr), load(x, ri), load(x, ir), load(x, ii)
                    mean, spin = (a + d) * power, (c - b) * power
                    skew, cross = times(a - d, b + c, twice_r, twice_i)
                    store(y, rr, mean + skew)
                    store(y, ri, cross - spin)
                    store(y, ir, cross + spin)
                    store(y, ii, mean - skew)


class Likelihood(Table):
    """p(r | h) for r = Q(S h diag(c) + D + noise), with h (rows, N) as planes. A stands for h ↦ S h diag(c)."""

    adc: Adc
    pilots: Pilots
    response: Response
    ideal: int  # whether c is 1 everywhere
    peak: float  # the largest |c|²
    unit: float  # the physical size of a normalised sample, at a gain of 1
    floor: float  # the noise that message passing assumes at least, over the quantizer's noise floor
    signal_flops: int
    matched_flops: int
    e_step_flops: int
    derivative_flops: int
    turned: Scratch
    block: Scratch

    @virtual
    def normalise(self, slot: Slot, noise_var: float, gain: float) -> None:
        """Take a channel of this gain as of unit power."""
        unit = self.unit * math.sqrt(gain)
        slot.noise_var, slot.gain = noise_var, gain
        slot.noise = min(max(noise_var / unit / unit, MIN_NOISE), MAX_NOISE)
        self.adc.normalise(slot, unit)

    def move_gain(self, slot: Slot, factor: float) -> None:
        """Multiply the gain."""
        self.normalise(slot, slot.noise_var, slot.gain * factor)

    def assumed_noise(self, slot: Slot) -> float:
        """The noise of message passing. Without any, a prior that does not fit would shrink h to nothing."""
        return max(slot.noise, self.floor * self.adc.noise_floor(slot))

    def signal(self, slot: Slot, h: Reals, n: int, block: Reals) -> None:
        """block ← A h, for antennas n…n+15."""
        if not self.ideal:
            self.response.turn(h, n, self.pilots.n_rows, 1.0, slot[self.turned])
            h = slot[self.turned]
        self.pilots.apply(slot, h[n:], block)

    def collect(self, slot: Slot, block: Reals, n: int, scale: float, h: Reals) -> None:
        """h ← scale · Aᴴ block, for antennas n…n+15."""
        width, n_rows = self.pilots.width, self.pilots.n_rows
        self.pilots.adjoint(slot, block, h[n:])
        if not self.ideal:
            self.response.turn(h, n, n_rows, -1.0, h)
        for i in range(n, 2 * n_rows * width, width):
            store(h, i, load(h, i) * scale)
        if n + LANES > self.adc.n_antennas:  # this compiles to masked stores, which are slow on AMD
            for i in range(n, 2 * n_rows * width, width):
                store(h, i, first_lanes(load(h, i), self.adc.n_antennas - n))

    @virtual
    def matched(self, slot: Slot, scale: float, z: Reals) -> None:
        """z ← scale · Aᴴr."""
        width = self.pilots.width
        for n in range(0, width, LANES):
            self.adc.values(slot, n, slot[self.block])
            self.collect(slot, slot[self.block], n, scale, z)
        slot.e_flops += self.matched_flops

    @virtual
    def e_step(self, slot: Slot, h: Reals, residual: Reals) -> None:
        """residual ← Aᴴ(E[y | r, h] − A h) / peak, never forming y: the paper's E-step."""
        deviation, block = math.sqrt(slot.noise / 2), slot[self.block]
        for n in range(0, self.pilots.width, LANES):
            self.signal(slot, h, n, block)
            self.adc.slopes(slot, n, 1 / deviation, block)
            self.collect(slot, block, n, deviation / self.peak, residual)
        slot.e_flops += self.e_step_flops


class Derivatives(Table):
    """The likelihood to second order, for one row."""

    likelihood: Likelihood
    products: Reals  # |a|²/2, Re a²/2 and Im a²/2 of each pilot
    precision: Scratch  # one vector
    curvatures: Scratch

    @virtual
    def at(self, slot: Slot, noise: float, h: Reals, gradient: Reals, hessian: Reals) -> None:
        """Half the gradient of log p(r | h), and minus half its Hessian, under this normalised noise s.

        The Hessian is a 2×2 block for each antenna, stored as three planes: rr, ri and ii.
        Without a quantizer it would be I / s.
        """
        model, deviation, inverse = self.likelihood, math.sqrt(noise / 2), 1 / noise
        width, block, curvatures = model.pilots.width, slot[model.block], slot[self.curvatures]
        store(slot[self.precision], 0, 1 / deviation)
        for n in range(0, width, LANES):
            model.signal(slot, h, n, block)
            model.adc.curvatures(slot, n, 2 * model.adc.n_pilots, block, slot[self.precision], 0, block, curvatures)
            model.collect(slot, block, n, 0.5 / deviation, gradient)
            mean = skew = ri = like(h, 0.0)
            for p in range(model.adc.n_pilots):
                cr, ci = load(curvatures, 2 * p * LANES), load(curvatures, (2 * p + 1) * LANES)
                weights, difference = self.products[3 * p :], ci - cr
                mean += (cr + ci) * weights[0]
                skew += difference * weights[1]
                ri += difference * weights[2]
            count = model.adc.n_antennas - n
            store(hessian, n, first_lanes((mean - skew) * inverse, count))
            store(hessian, width + n, first_lanes(ri * inverse, count))
            store(hessian, 2 * width + n, first_lanes((mean + skew) * inverse, count))
        if not model.ideal:
            model.response.turn_blocks(hessian, 1, -1.0, hessian)
        slot.e_flops += model.derivative_flops
