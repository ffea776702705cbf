"""A Gaussian site for each real sample, refitted by expectation propagation.

A site is exp(2ρx − λx²) in the noiseless sample x. At the posterior mean X it has the slope ŝ = ρ − λX. Without it
the sample would be N(μ, τ/2), with μ = X − τŝ: the *cavity*. The quantizer gives the slope g and the curvature c of
the likelihood averaged over that cavity. The new site has λ = c / (1 − τc), and takes a Newton step to ŝ = g.
"""

import math

from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import fill
from fastem_kernels.output.likelihood import Likelihood
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, Vec, like, load, maximum, sqrt, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, State, Table, virtual

DAMPING = 0.3  # the share of the old site that is kept where the cavity's variance is all of a sample's
PATIENCE = 8  # passes, which is more than most estimates take
RETAINED = 0.2  # the least 1 − τc and 1 − λm: a step limit, for samples far on the wrong side of a threshold


@kernel
def caution(n_passes: int) -> float:
    """A factor on each step. What has not settled in PATIENCE passes is going round in a cycle."""
    return 1.0 if n_passes <= PATIENCE else 0.5


@kernel
def without_site(x: Vec, variance: Vec, precision: Vec, pull: Vec, noise: Vec | float) -> tuple[Vec, Vec, Vec]:
    """The cavity's μ and τ, and the inverse deviation of μ plus noise, from a sample's posterior and its site."""
    m = maximum(variance, 0.0)
    retained = maximum(1.0 - precision * m, RETAINED)
    spread = (m + retained * noise) * 0.5  # half of τ + σ², times `retained`
    root = 1.0 / sqrt(spread * retained)
    cavity = m * spread * (root * root)
    return x - cavity * (pull - precision * x), cavity, retained * root


@kernel
def new_site(precision: Vec, score: Vec, g: Vec, c: Vec, retained: Vec, taken: Vec) -> tuple[Vec, Vec]:
    """λ and ŝ, after this share of the step to the new site. `retained` is 1 − τc."""
    step = taken / retained
    return precision - precision * taken + c * step, score + (g - score) * step


@kernel
def move_site(precision: Reals, pull: Reals, x: Vec, slope: Vec, c: Vec, scale: Vec, cavity: Vec, taken: Vec) -> Vec:
    """Update a stored site from the quantizer's step, which is in units of the inverse deviation `scale`. Returns ŝ."""
    old, half = load(precision, 0), scale * 0.5
    c = c * (scale * half)
    new, score = new_site(old, load(pull, 0) - old * x, slope * half, c, maximum(1.0 - c * cavity, RETAINED), taken)
    store(precision, 0, new)
    store(pull, 0, score + new * x)
    return score


@kernel
def gain_terms(x: Vec, slope: Vec, curvature: Vec, share: Vec, edge: Vec) -> tuple[Vec, Vec]:
    """Twice the slope of a cavity's log-likelihood in the log-gain t, and four times its information.

    The gain scales μ and τ, but neither the noise nor the thresholds. All is in units of the sample's deviation,
    `share` is τ / (τ + σ²), and `edge` the threshold that is nearest to x.
    """
    lever = x + share * (edge - x)
    return slope * x + share * (slope * slope - curvature), curvature * lever * lever


class Evidence(State):
    """What the last pass says of the log-gain t."""

    slope: float = 0.0
    information: float = 0.0
    shown: float = 1.0  # the share of the slope that is not due to assumed noise
    bias: float = 0.0  # the deviation in t that the cavities' own error may cause, however many samples there are
    n_passes: int = 0  # since the sites were flat


class Sites(Table):
    """`precisions` and `pulls` hold λ and ρ as blocks of 16 antennas: (N/16, 2P, 16)."""

    likelihood: Likelihood
    length: int  # of a block
    evidence: Evidence
    precisions: Scratch
    pulls: Scratch
    means: Scratch  # these five are one block each
    scales: Scratch
    slopes: Scratch
    curvatures: Scratch
    edges: Scratch

    @virtual
    def forget(self, slot: Slot) -> None:
        """Make every site flat."""
        size = self.length * self.likelihood.pilots.width // LANES
        fill(slot[self.precisions], 0.0, size)
        fill(slot[self.pulls], 0.0, size)
        fill(slot[self.edges], 0.0, self.length)
        slot[self.evidence].n_passes = 0

    def begin_pass(self, slot: Slot) -> float:
        """Clear the evidence, and return the noise to assume. Of that, only the true noise shows a gain."""
        adc, noise, evidence = self.likelihood.adc, self.likelihood.assumed_noise(slot), slot[self.evidence]
        offset = slot[adc.units].offset ** 2
        evidence.slope, evidence.information, evidence.n_passes = 0.0, 0.0, evidence.n_passes + 1
        evidence.bias = 0.0
        evidence.shown = 1.0 if adc.level else (slot.noise + offset) / (noise + offset)
        return noise

    def block(self, slot: Slot, n: int) -> tuple[Reals, Reals]:
        """λ and ρ of antennas n…n+15."""
        start = self.length // LANES * n
        return slot[self.precisions][start:], slot[self.pulls][start:]

    def refit(self, slot: Slot, n: int, noise: float, signal: Reals, variance: Reals, gauged: int) -> None:
        """Refit antennas n…n+15 to the posterior means X and variances m of their samples. Overwrites m."""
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
        adc.curvatures(slot, n, 2 * adc.n_pilots, means, scales, LANES, slopes, curvatures)
        if gauged:
            self.gauge(slot, n, variance, LANES)
        most = caution(slot[self.evidence].n_passes)
        for i in range(0, self.length, LANES):
            scale, cavity = load(scales, i), load(variance, i)
            taken = most - cavity * (scale * scale) * (most * DAMPING / 2)
            move_site(
                precisions[i:], pulls[i:], load(signal, i), load(slopes, i), load(curvatures, i), scale, cavity, taken
            )
        slot.e_flops += flops.refit(self.length, adc.coarse_flops)

    def refit_pooled(self, slot: Slot, n: int, noise: float, signal: Reals, cavity: float, gauged: int) -> float:
        """As `refit`, with one τ. Leaves ŝ in `slopes`, and returns Σ c·(τ + σ²)|response|²."""
        (precisions, pulls), adc = self.block(slot, n), self.likelihood.adc
        means, slopes, curvatures = slot[self.means], slot[self.slopes], slot[self.curvatures]
        store(slot[self.scales], 0, math.sqrt(2 / (cavity + noise)))
        store(slot[self.scales], LANES, cavity)
        for i in range(0, self.length, LANES):
            x = load(signal, i)
            store(means, i, x - (load(pulls, i) - load(precisions, i) * x) * cavity)
        adc.curvatures(slot, n, 2 * adc.n_pilots, means, slot[self.scales], 0, slopes, curvatures)
        if gauged:
            self.gauge(slot, n, slot[self.scales][LANES:], 0)
        sums, scale, taken = (
            like(signal, 0.0),
            load(slot[self.scales], 0),
            like(signal, caution(slot[self.evidence].n_passes) * (1 - DAMPING * cavity / (cavity + noise))),
        )
        for i in range(0, self.length, LANES):
            c = load(curvatures, i)
            store(
                slopes,
                i,
                move_site(
                    precisions[i:], pulls[i:], load(signal, i), load(slopes, i), c, scale, like(c, cavity), taken
                ),
            )
            sums += c
        slot.e_flops += flops.refit_pooled(self.length, adc.coarse_flops)
        return total(sums * load(self.likelihood.response.powers, n))

    @virtual
    def gauge(self, slot: Slot, n: int, cavities: Reals, stride: int) -> None:
        """Add the `gain_terms` of a block's live antennas to the evidence. Rows of τ and scales are `stride` apart."""
        means, edges, adc = slot[self.means], slot[self.edges], self.likelihood.adc
        adc.nearest_edges(slot, n, means, edges)
        first = second = like(means, 0.0)
        for row in range(2 * adc.n_pilots):
            i, scale = row * LANES, load(slot[self.scales], row * stride)
            share, edge = load(cavities, row * stride) * (scale * scale * 0.5), load(edges, i) * scale
            a, b = gain_terms(
                load(means, i) * scale, load(slot[self.slopes], i), load(slot[self.curvatures], i), share, edge
            )
            first, second = first + a, second + b
        slot[self.evidence].slope += total(first * load(adc.live, n)) / 2
        slot[self.evidence].information += total(second * load(adc.live, n)) / 4
        slot.e_flops += flops.gauge(self.length)
