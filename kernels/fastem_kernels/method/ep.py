"""The posterior mean by expectation propagation, with one site for each real sample."""

import math

from fastem_kernels.method.base import Method
from fastem_kernels.method.length import hedge, longest
from fastem_kernels.method.mixing import absorb
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import combine, copy, dot, fill, settle
from fastem_kernels.numerics.special import log
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, Vec, first_lanes, is_double, like, load, maximum, sqrt, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch
from fastem_kernels.selection.base import argmax
from fastem_kernels.structure.posterior import Posterior

DAMPING = 0.8  # the share of a new site that is taken, until the iteration oscillates
TRUNCATION = 0.03  # eigenvalues this far below the effective noise are lumped into a diagonal
HOPELESS = 5.0  # a component this far below the best evidence is dropped
MIN_RETAINED = 1e-5  # bounds a cavity that rounding would make improper


@kernel
def row_weights(pilots: Reals, row: int) -> tuple[float, float]:
    """The weights of Re h and Im h in one row of samples."""
    ar, ai = pilots[row & -2], pilots[row | 1]
    return (ai, ar) if row & 1 else (ar, -ai)


class Ep(Method):
    """Runs EP for each component that matters, and weighs the results by EP's evidence.

    A site is exp(−τ b²/2 + ρ b) in the noiseless sample b. `sites` holds all τ, then all ρ.
    """

    pilots: Reals  # a, interleaved
    posterior: Posterior
    n_components: int
    max_components: int
    log_weights: Doubles
    sites: Scratch
    best_sites: Scratch
    cavity_mean: Scratch
    cavity_variance: Scratch
    cavity_precision: Scratch  # of the noisy sample
    slope: Scratch
    curvature: Scratch
    precision: Scratch  # the sites' sum for each antenna: 2×2 blocks
    natural: Scratch  # and their linear terms
    state: Scratch
    mean: Scratch
    update: Scratch
    covariance: Scratch
    seen_mean: Scratch  # these two of c·h; the same room as those of h if the response is ideal
    seen_covariance: Scratch
    variance: Scratch
    mixed_variance: Scratch

    def solve(self, slot: Slot, z: Reals, scores: Doubles, h: Reals) -> None:
        """Try components in the order of their scores, each starting from the best one's sites."""
        width = self.likelihood.pilots.width
        size, covariance, variance = (
            4 * self.likelihood.adc.n_pilots * width,
            slot[self.covariance],
            slot[self.variance],
        )
        self.start(slot, z)
        fill(h, 0.0, 2 * width)
        fill(slot[self.mixed_variance], 0.0, width)
        k, index = slot.component, argmax(scores, self.n_components)
        floor, best, mass = scores[index] - self.window, -math.inf, 0.0
        slot.n_iter = 0
        for _ in range(self.max_components):
            evidence, converged = self.propagate(slot, k, best - HOPELESS - self.log_weights[index])
            evidence += self.log_weights[index]
            if evidence > best or mass == 0:
                mass, best = mass * math.exp(min(best - evidence, 0.0)), evidence
                slot.component, slot.converged = k, converged
                copy(slot[self.sites], slot[self.best_sites], size)
            else:
                copy(slot[self.best_sites], slot[self.sites], size)
            if not evidence < best - HOPELESS:  # a NaN must reach the estimate, where it is reported
                weight = math.exp(evidence - best)
                mass += weight
                for n in range(0, width, LANES):
                    store(variance, n, maximum(load(covariance, n) + load(covariance, 2 * width + n), 0.0))
                absorb(weight / mass, slot[self.mean], variance, h, slot[self.mixed_variance], width)
                slot.m_flops += width + flops.absorb(width)
            scores[index] = -math.inf
            k = index = argmax(scores, self.n_components)
            if not scores[index] > floor:
                break
        length = math.sqrt(dot(h, h, 2 * width))
        combine(min(longest(self.likelihood.adc, slot) / max(length, 1e-30), 1.0), h, 0.0, h, h, 2 * width)
        hedge(self.likelihood.adc, slot, z, h, 2 * width)
        slot.m_flops += flops.rescale(2 * width)

    def error(self, slot: Slot, z: Reals, h: Reals, out: Reals) -> None:
        """The variance within components plus that between them."""
        copy(slot[self.mixed_variance], out, self.likelihood.pilots.width)

    def start(self, slot: Slot, z: Reals) -> None:
        """Make the first sites from the statistic's posterior under a white prior."""
        width, gain = self.likelihood.pilots.width, 1 / (1 + slot.spread)
        for i in range(0, 2 * width, LANES):
            store(slot[self.mean], i, load(z, i) * gain)
        fill(slot[self.covariance], slot.spread * gain / 2, 3 * width)
        fill(slot[self.covariance][width:], 0.0, width)
        fill(slot[self.sites], 0.0, 4 * self.likelihood.adc.n_pilots * width)
        self.form_cavities(slot)
        self.update_sites(slot, 1.0)
        slot.m_flops += 2 * width

    def propagate(self, slot: Slot, k: int, needed: float) -> tuple[float, int]:
        """Iterate on component k, unless its evidence starts below `needed`. Return that, and whether it converged."""
        width, posterior, state = self.likelihood.pilots.width, self.posterior, slot[self.state]
        rank = posterior.load_prior(slot, k, TRUNCATION * slot.shift)
        damping, previous, determinant, converged = DAMPING, math.inf, 0.0, 0
        for sweep in range(self.max_iter):
            if sweep:
                self.update_sites(slot, damping)
            slot.n_iter += 1
            self.sum_sites(slot)
            determinant = posterior.condition(slot, rank, slot[self.precision], state)
            posterior.mean(slot, rank, state, slot[self.natural], slot[self.update])
            posterior.marginals(slot, rank, state, slot[self.covariance])
            change, norm = settle(slot[self.update], slot[self.mean], 2 * width)
            slot.m_flops += flops.settle(2 * width)
            self.form_cavities(slot)
            if sweep == 0:
                if needed > -math.inf and self.evidence(slot, determinant) < needed:
                    return -math.inf, 0
            elif change <= (self.tol * damping) ** 2 * norm:
                converged = 1
                break
            elif change > previous and sweep > 2:
                damping = max(damping * 0.7, 0.1)
            previous = change
        return (self.evidence(slot, determinant) if self.n_components > 1 else 0.0), converged

    def sum_sites(self, slot: Slot) -> None:
        """Collect the sites of each antenna."""
        width, sites = self.likelihood.pilots.width, slot[self.sites]
        precision, natural, size = slot[self.precision], slot[self.natural], 2 * self.likelihood.adc.n_pilots * width
        for n in range(0, width, LANES):
            rr = ri = ii = real = imag = like(sites, 0.0)
            for row in range(2 * self.likelihood.adc.n_pilots):
                x, y = row_weights(self.pilots, row)
                tau, rho = load(sites, row * width + n), load(sites, size + row * width + n)
                rr, ri, ii = rr + tau * (x * x), ri + tau * (x * y), ii + tau * (y * y)
                real, imag = real + rho * x, imag + rho * y
            store(precision, n, rr)
            store(precision, width + n, ri)
            store(precision, 2 * width + n, ii)
            store(natural, n, real)
            store(natural, width + n, imag)
        slot.e_flops += flops.ep_passes(size)[0]
        self.turn(slot, natural, precision, -1.0, natural, precision)

    def turn(self, slot: Slot, vector: Reals, blocks: Reals, sign: float, new_vector: Reals, new_blocks: Reals) -> None:
        """Pass moments forward through the antennas' response, or sites back if `sign` is −1."""
        model = self.likelihood
        if not model.ideal:
            for n in range(0, model.pilots.width, LANES):
                model.response.turn(vector, n, 1, sign, new_vector)
            model.response.turn_blocks(blocks, sign, new_blocks)
            slot.e_flops += model.response.flops

    def marginal(self, slot: Slot, row: int, n: int) -> tuple[Vec, Vec, Vec, Vec]:
        """For 16 samples: posterior mean and variance, the site's slope there, and 1 − τ·variance."""
        width, h, c = self.likelihood.pilots.width, slot[self.seen_mean], slot[self.seen_covariance]
        x, y = row_weights(self.pilots, row)
        tau, rho = (
            load(slot[self.sites], row * width + n),
            load(slot[self.sites], (2 * self.likelihood.adc.n_pilots + row) * width + n),
        )
        mean = load(h, n) * x + load(h, width + n) * y
        variance = maximum(
            load(c, n) * (x * x) + load(c, width + n) * (2 * x * y) + load(c, 2 * width + n) * (y * y), 0.0
        )
        return mean, variance, rho - tau * mean, maximum(1.0 - tau * variance, MIN_RETAINED)

    def form_cavities(self, slot: Slot) -> None:
        """Divide each site out of the posterior."""
        width = self.likelihood.pilots.width
        self.turn(slot, slot[self.mean], slot[self.covariance], 1.0, slot[self.seen_mean], slot[self.seen_covariance])
        for row in range(2 * self.likelihood.adc.n_pilots):
            for n in range(0, width, LANES):
                mean, variance, pull, retained = self.marginal(slot, row, n)
                variance /= retained
                store(slot[self.cavity_mean], row * width + n, mean - variance * pull)
                store(slot[self.cavity_variance], row * width + n, variance)
                store(slot[self.cavity_precision], row * width + n, 1.0 / sqrt(variance + slot.noise / 2))
        slot.e_flops += flops.ep_passes(2 * self.likelihood.adc.n_pilots * width)[1]

    def update_sites(self, slot: Slot, damping: float) -> None:
        """Match the moments of each cavity times its true likelihood."""
        size, sites = 2 * self.likelihood.adc.n_pilots * self.likelihood.pilots.width, slot[self.sites]
        mean, precision, slope, curvature = (
            slot[self.cavity_mean],
            slot[self.cavity_precision],
            slot[self.slope],
            slot[self.curvature],
        )
        self.likelihood.adc.respond(slot, mean, precision, slope, curvature)
        for i in range(0, size, LANES):
            c = load(curvature, i)
            scale = damping / ((1.0 - c) * load(slot[self.cavity_variance], i) + slot.noise / 2)
            rho = load(slope, i) / load(precision, i) + c * load(mean, i)
            store(sites, i, load(sites, i) * (1 - damping) + c * scale)
            store(sites, size + i, load(sites, size + i) * (1 - damping) + rho * scale)
        slot.e_flops += flops.ep_passes(size)[2]

    def evidence(self, slot: Slot, determinant: float) -> float:
        """EP's log p(r | k). Sites are expanded about the posterior mean, so no large terms cancel."""
        width, sums = self.likelihood.pilots.width, like(slot[self.mean], 0.0)
        for row in range(2 * self.likelihood.adc.n_pilots):
            for n in range(0, width, LANES):
                mean, variance, pull, retained = self.marginal(slot, row, n)
                sums += first_lanes(
                    (variance * pull / retained - mean) * pull - log(retained), self.likelihood.adc.n_antennas - n
                )
        slot.e_flops += 2 * self.likelihood.adc.n_pilots * width * (18 + flops.log(is_double(sums))) + LANES
        return (
            self.likelihood.adc.log_likelihood(slot, slot[self.cavity_mean], slot[self.cavity_precision])
            + (total(sums) - determinant) / 2
        )
