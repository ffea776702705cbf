"""The slope of one row's log-likelihood, as `natural` − F(h), in O(N) operations between passes over the samples."""

import math

from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import combine, scale
from fastem_kernels.numerics.fourier import times
from fastem_kernels.numerics.pairs import apply
from fastem_kernels.output.likelihood import Derivatives, Likelihood
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, Vec, load, maximum, sqrt, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, State, Table, virtual

KNEE = 2.0  # u = y / √(KNEE + |y|²) lies in the unit disc, where G is smooth; any value near 2 serves
# E φ / (2 E Φ(1 − Φ)), the weight under which the slope's variance is its curvature: in noise alone, and without noise
NOISY_WEIGHT, CLEAN_WEIGHT = math.sqrt(2 / math.pi), math.sqrt(math.pi) / 2


class Slope(Table):
    """For any quantizer and offset, F is linear: the Hessian H of the last pass."""

    derivatives: Derivatives
    matched: int  # whether `at` can be asked before any pass
    natural: Scratch
    hessian: Scratch  # 2×2 blocks

    @virtual
    def begin(self, slot: Slot, snr: float) -> None:
        """Prepare for samples of this SNR."""

    @virtual
    def measure(self, slot: Slot, h: Reals, gradient: Reals) -> None:
        """One pass: write the true slope at h, and make `at` agree with it there."""
        width, hessian = self.derivatives.likelihood.pilots.width, slot[self.hessian]
        self.derivatives.at(slot, slot.noise, h, gradient, hessian)
        for n in range(0, width, LANES):
            re, im = apply(hessian, h, width, n)
            store(slot[self.natural], n, load(gradient, n) + re)
            store(slot[self.natural], width + n, load(gradient, width + n) + im)
        slot.m_flops += 8 * width

    @virtual
    def at(self, slot: Slot, h: Reals, gradient: Reals) -> None:
        """Write the slope at h. `hessian` holds the curvature there."""
        width = self.derivatives.likelihood.pilots.width
        for n in range(0, width, LANES):
            re, im = apply(slot[self.hessian], h, width, n)
            store(gradient, n, load(slot[self.natural], n) - re)
            store(gradient, width + n, load(slot[self.natural], width + n) - im)
        slot.m_flops += 8 * width


class Factors(State):
    """y = `inward` · c h is a sample's signal in deviations of its noise, and F = `outward` · c̄ G(y)."""

    inward: float = 0.0
    outward: float = 0.0


@kernel
def quadratic(coefficients: Reals, x: Vec) -> Vec:
    """A polynomial of three terms."""
    return (x * coefficients[2] + coefficients[1]) * x + coefficients[0]


class Matched(Slope):
    """For signs q with no offset, the slope is Σ ā w(x) (q − E[q | x]) over the samples' signals x.

    The weight w hardly changes where a sign is in doubt. Held constant, it leaves w (m − G(y)), with the matched
    filter m and its expectation G. That turns with y by quarter turns, so it has only the harmonics u, ū³, u⁵, …
    """

    likelihood: Likelihood
    energy: float  # of a typical pilot, Σ|a|⁴
    harmonics: Reals  # polynomials in |u|²: a real cubic for u, then real and imaginary quadratics for ū³ and u⁵
    filtered: Scratch  # the statistic's m
    factors: Factors
    turned: Scratch

    def begin(self, slot: Slot, snr: float) -> None:
        """`natural` is the matched filter."""
        model, factors, deviation = self.likelihood, slot[self.factors], math.sqrt(slot.noise / 2)
        weight = CLEAN_WEIGHT + (NOISY_WEIGHT - CLEAN_WEIGHT) / (1 + snr)
        factors.inward = math.sqrt(self.energy) / deviation
        factors.outward = weight * math.sqrt(model.adc.n_pilots / 2) / deviation
        scale(factors.outward, slot[self.filtered], slot[self.natural], 2 * model.pilots.width)
        slot.m_flops += 2 * model.pilots.width

    def measure(self, slot: Slot, h: Reals, gradient: Reals) -> None:
        """What the matched filter misses becomes a part of `natural`."""
        size, natural = 2 * self.likelihood.pilots.width, slot[self.natural]
        self.at(slot, h, gradient)
        combine(1.0, natural, -1.0, gradient, natural, size)
        self.likelihood.e_step(slot, h, gradient)
        scale(self.likelihood.peak / slot.noise, gradient, gradient, size)
        combine(1.0, natural, 1.0, gradient, natural, size)
        slot.m_flops += 2 * flops.combine(size) + size

    def at(self, slot: Slot, h: Reals, gradient: Reals) -> None:
        """The curvature is that of the first harmonic."""
        model, width, hessian = self.likelihood, self.likelihood.pilots.width, slot[self.hessian]
        if not model.ideal:
            for n in range(0, width, LANES):
                model.response.turn(h, n, 1, 1.0, slot[self.turned])
            h = slot[self.turned]
        self.expect(slot, h, gradient, hessian)
        if not model.ideal:
            for n in range(0, width, LANES):
                model.response.turn(gradient, n, 1, -1.0, gradient)
            model.response.turn_blocks(hessian, 1, -1.0, hessian)
        for i in range(0, 2 * width, LANES):
            store(gradient, i, load(slot[self.natural], i) - load(gradient, i))
        slot.m_flops += flops.expectation(width, model.ideal != 0)

    def expect(self, slot: Slot, h: Reals, out: Reals, hessian: Reals) -> None:
        """Write F and its derivative, for an ideal response."""
        width, a, inward, outward = (
            self.likelihood.pilots.width,
            self.harmonics,
            slot[self.factors].inward,
            slot[self.factors].outward,
        )
        for n in range(0, width, LANES):
            re, im = load(h, n), load(h, width + n)
            inverse = 1.0 / sqrt(re * re + im * im + KNEE / (inward * inward))
            ur, ui, unit = re * inverse, im * inverse, inverse * outward
            rr, ri, ii = ur * ur, ur * ui, ui * ui
            power, (sr, si) = rr + ii, (rr - ii, ri + ri)
            first = quadratic(a[1:], power) * power + a[0]
            tr, ti = times(ur, ui, sr, si)
            fr, fi = times(tr, ti, sr, si)
            tr, ti = times(tr, -ti, quadratic(a[4:], power), quadratic(a[7:], power))
            fr, fi = times(fr, fi, quadratic(a[10:], power), quadratic(a[13:], power))
            store(out, n, (ur * first + tr + fr) * outward)
            store(out, width + n, (ui * first + ti + fi) * outward)
            across = first * unit
            along = maximum(
                ((power * (6 * a[3]) + 4 * a[2]) * power + 2 * a[1]) * (1.0 - power) * unit - across, -across
            )
            store(hessian, n, across + along * rr)
            store(hessian, width + n, along * ri)
            store(hessian, 2 * width + n, across + along * ii)
