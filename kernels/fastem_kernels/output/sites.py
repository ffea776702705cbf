"""A Gaussian site for each real sample, refitted by expectation propagation.

A site is exp(2ρx − λx²) in the noiseless sample x. At the posterior mean X it has the slope ŝ = ρ − λX. Without it
the sample would be N(μ, τ/2), with μ = X − τŝ: the *cavity*. The quantizer gives the slope g and the curvature c of
the likelihood averaged over that cavity. The new site has λ = c / (1 − τc), and takes a Newton step to ŝ = g.
"""

import math

from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import copy, fill
from fastem_kernels.output.likelihood import Likelihood
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, Vec, like, load, maximum, sqrt, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch, Table, virtual
from fastem_kernels.solver.messages import INFORMATION, SHOWN, SLOPE

DAMPING = 0.3  # the share of the old site that is kept where the cavity's variance is all of a sample's
RETAINED = 0.05  # the least 1 − τc and 1 − λm: a step limit, for samples far on the wrong side of a threshold


@kernel
def without_site(x: Vec, variance: Vec, precision: Vec, pull: Vec, noise: float) -> tuple[Vec, Vec, Vec]:
    """The cavity's μ and τ, and the inverse deviation of μ plus noise, from a sample's posterior and its site."""
    m = maximum(variance, 0.0)
    retained = maximum(1.0 - precision * m, RETAINED)
    spread = (m + retained * noise) * 0.5  # half of τ + σ², times `retained`
    root = 1.0 / sqrt(spread * retained)
    cavity = m * spread * (root * root)
    return x - cavity * (pull - precision * x), cavity, retained * root


@kernel
def move_site(precision: Reals, pull: Reals, x: Vec, slope: Vec, c: Vec, scale: Vec, share: Vec, taken: Vec) -> None:
    """Take this share of the step to the new site. `slope` is 2g, and c is in units of `scale`²."""
    old = load(precision, 0)
    score, step = load(pull, 0) - old * x, taken / maximum(1.0 - c * share, RETAINED)
    new = old - old * taken + c * (scale * scale * 0.5) * step
    store(precision, 0, new)
    store(pull, 0, score + (slope * 0.5 - score) * step + new * x)


@kernel
def gain_terms(x: Vec, slope: Vec, curvature: Vec, share: Vec, edge: Vec) -> tuple[Vec, Vec]:
    """Twice the slope of a cavity's log-likelihood in the log-gain t, and four times its information.

    The gain scales μ and τ, but neither the noise nor the thresholds. All is in units of the sample's deviation,
    `share` is τ / (τ + σ²), and `edge` the threshold that is nearest to x.
    """
    lever = x + share * (edge - x)
    return slope * x + share * (slope * slope - curvature), curvature * lever * lever


class Sites(Table):
    """`precisions` and `pulls` hold λ and ρ as blocks of 16 antennas: (N/16, 2P, 16)."""

    likelihood: Likelihood
    length: int  # of a block
    precisions: Scratch
    pulls: Scratch
    means: Scratch  # these five are one block each
    scales: Scratch
    slopes: Scratch
    curvatures: Scratch
    edges: Scratch
    moments: DoubleScratch  # Σ λX² and Σ X²

    @virtual
    def forget(self, slot: Slot) -> None:
        """Make every site flat."""
        size = self.length * self.likelihood.pilots.width // LANES
        fill(slot[self.precisions], 0.0, size)
        fill(slot[self.pulls], 0.0, size)
        fill(slot[self.edges], 0.0, self.length)

    def begin_pass(self, slot: Slot, least: float, gain: Doubles) -> float:
        """Clear `gain`, and return the noise to assume, which is at least this. Only thresholds show a gain in that."""
        adc, noise = self.likelihood.adc, max(slot.noise, least)
        gain[SLOPE], gain[INFORMATION], gain[SHOWN] = 0.0, 0.0, 1.0
        if not adc.level:
            offset = adc.offset * adc.offset / (slot.unit * slot.unit)
            gain[SHOWN] = (slot.noise + offset) / (noise + offset)
        return noise

    def block(self, slot: Slot, n: int) -> tuple[Reals, Reals]:
        """λ and ρ of antennas n…n+15."""
        start = self.length // LANES * n
        return slot[self.precisions][start:], slot[self.pulls][start:]

    @virtual
    def refit(self, slot: Slot, n: int, noise: float, signal: Reals, variance: Reals, gain: Doubles) -> None:
        """Refit antennas n…n+15 to the posterior means X and variances m of their samples. Overwrites m.

        Adds the slope and the information of the log-gain to `gain`.
        """
        (precisions, pulls), adc = self.block(slot, n), self.likelihood.adc
        means, scales, slopes, curvatures = (
            slot[self.means],
            slot[self.scales],
            slot[self.slopes],
            slot[self.curvatures],
        )
        for i in range(0, self.length, LANES):
            mean, cavity, scale = without_site(
                load(signal, i), load(variance, i), load(precisions, i), load(pulls, i), noise
            )
            store(means, i, mean)
            store(scales, i, scale)
            store(variance, i, cavity)
        adc.cavities(slot, n, means, scales, slopes, curvatures)
        adc.nearest_edges(slot, n, means, slot[self.edges])
        first = second = like(signal, 0.0)
        for i in range(0, self.length, LANES):
            scale, slope, c, x = load(scales, i), load(slopes, i), load(curvatures, i), load(signal, i)
            share = load(variance, i) * (scale * scale * 0.5)
            a, b = gain_terms(load(means, i) * scale, slope, c, share, load(slot[self.edges], i) * scale)
            first, second = first + a, second + b
            move_site(precisions[i:], pulls[i:], x, slope * scale, c, scale, share, 1.0 - share * DAMPING)
        self.add_gain(n, first, second, gain)
        slot.e_flops += flops.refit(self.length, adc.coarse_flops)

    def refit_pooled(self, slot: Slot, n: int, cavity: float, noise: float, signal: Reals, gain: Doubles) -> float:
        """As `refit`, with one τ. Leaves ŝ in `slopes`, adds to `moments`, and returns Σ c·(τ + σ²)|response|²."""
        (precisions, pulls), adc = self.block(slot, n), self.likelihood.adc
        means, slopes, curvatures = slot[self.means], slot[self.slopes], slot[self.curvatures]
        inverse = 1 / (cavity + noise)
        scale, share = math.sqrt(2 * inverse), cavity * inverse
        for i in range(0, self.length, LANES):
            x = load(signal, i)
            store(slopes, i, x - (load(pulls, i) - load(precisions, i) * x) * cavity)
        if slot.free or slot.wide:
            copy(slopes, means, self.length)
        adc.curvatures(slot, n, scale, slopes, curvatures)
        if slot.free or slot.wide:
            self.pooled_gain(slot, n, scale, share, gain)
        sums = radial = power = like(signal, 0.0)
        for i in range(0, self.length, LANES):
            c, x = load(curvatures, i), load(signal, i)
            score = load(pulls, i) - load(precisions, i) * x
            step, sums = 1.0 / (1.0 - c * share), sums + c
            precision, score = c * step * inverse, score + (load(slopes, i) * (scale / 2) - score) * step
            store(precisions, i, precision)
            pull = precision * x
            store(pulls, i, score + pull)
            store(slopes, i, score)
            radial, power = radial + pull * x, power + x * x
        slot[self.moments][0] += total(radial)
        slot[self.moments][1] += total(power)
        slot.e_flops += flops.refit_pooled(self.length, adc.coarse_flops, slot.free != 0 or slot.wide != 0)
        return total(sums * load(self.likelihood.response.powers, n))

    def pooled_gain(self, slot: Slot, n: int, scale: float, share: float, gain: Doubles) -> None:
        """Add up `gain_terms` over a block whose samples have one precision."""
        means, edges = slot[self.means], slot[self.edges]
        self.likelihood.adc.nearest_edges(slot, n, means, edges)
        first = second = like(means, 0.0)
        for i in range(0, self.length, LANES):
            slope, c = load(slot[self.slopes], i), load(slot[self.curvatures], i)
            a, b = gain_terms(load(means, i) * scale, slope, c, like(means, share), load(edges, i) * scale)
            first, second = first + a, second + b
        self.add_gain(n, first, second, gain)

    def add_gain(self, n: int, first: Vec, second: Vec, gain: Doubles) -> None:
        """Only live antennas count."""
        live = load(self.likelihood.adc.live, n)
        gain[SLOPE] += total(first * live) / 2
        gain[INFORMATION] += total(second * live) / 4
