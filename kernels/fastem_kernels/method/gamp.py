"""EM-GM-GAMP (Mo, Schniter and Heath, arXiv:1610.02735) for A = a ⊗ Fᴴ."""

import math

from fastem_kernels.method.base import Method
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import combine, dot, fill, settle
from fastem_kernels.numerics.fourier import Dft
from fastem_kernels.numerics.special import LOG2_E, exp2
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, first_lanes, is_double, like, load, maximum, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch

TERMS = 4  # a spike at zero and three Gaussians
DAMPING = 0.4
# A is far from the independent matrix that GAMP assumes, and its variances turn too hopeful at high
# SNR, until it diverges. They are held above this share of one antenna's error.
DOUBT = 0.1
NOISELESS = 0.01  # the noise of a sample, over its power, below which signs vouch for no more than the prior's length
LONGEST = 4.0  # over the prior's RMS length


class Gamp(Method):
    """The angular coefficients x = F h are independent, Bernoulli–Gaussian-mixture and of unit power.

    The mixture is learned from the observation itself, by one EM step in each iteration. All
    entries of F have one magnitude, so the variances are scalars for each pilot.
    """

    pilots: Reals  # a, interleaved
    dft: Dft
    model: DoubleScratch  # weights, variances, and last the posterior variance
    x: Scratch  # damped
    pseudo: Scratch  # x plus white noise
    update: Scratch
    membership: Scratch
    residual: Scratch  # GAMP's ŝ for each sample
    mean: Scratch
    precision: Scratch
    slope: Scratch
    curvature: Scratch

    def solve(self, slot: Slot, z: Reals, scores: Doubles, h: Reals) -> None:
        """Alternate the output and input steps, with damping."""
        n, size, model = self.likelihood.adc.n_antennas, 2 * self.likelihood.pilots.width, slot[self.model]
        x, pseudo, update = slot[self.x], slot[self.pseudo], slot[self.update]
        for term in range(TERMS):  # equal weights, on variances a decade apart
            model[term], model[TERMS + term] = 1 / TERMS, TERMS * 10.0**term / 1110 if term else 0.0
        fill(h, 0.0, size)
        fill(x, 0.0, size)
        fill(slot[self.residual], 0.0, self.likelihood.adc.n_pilots * size)
        variance, information, damping = 1.0, 0.0, 1.0
        n_iter, converged = 0, False
        while n_iter < self.max_iter and not converged:
            information += damping * (
                self.output_step(slot, h, max(variance, DOUBT * slot.spread), damping, pseudo) - information
            )
            spread = 1 / max(information, 1e-3 / slot.spread)
            self.dft.transform(slot, pseudo, 0)
            combine(1.0, x, spread / math.sqrt(n), pseudo, pseudo, size)
            damping = DAMPING
            variance += damping * (self.denoise(slot, pseudo, spread, update) - variance)
            # The power is known. At high SNR nothing else holds the length.
            scale = min(self.longest(slot) / math.sqrt(max(dot(update, update, size) / n, 1e-30)), 1.0)
            combine(1 - damping, x, damping * scale, update, x, size)
            combine(scale / math.sqrt(n), update, 0.0, update, update, size)
            self.dft.transform(slot, update, 1)
            change, norm = settle(update, h, size)
            n_iter, converged = n_iter + 1, change <= self.tol * self.tol * norm
        self.report(slot, n_iter, converged)
        model[2 * TERMS] = variance
        output, rest = flops.gamp_iteration(
            size >> 1, self.likelihood.adc.n_pilots, TERMS, self.dft.flops, is_double(h)
        )
        slot.e_flops, slot.m_flops = slot.e_flops + slot.n_iter * output, slot.m_flops + slot.n_iter * rest

    def longest(self, slot: Slot) -> float:
        """The greatest RMS amplitude that the estimate may take."""
        adc = self.likelihood.adc
        return (
            LONGEST if adc.level else min(1 + self.likelihood.assumed_noise(slot) * adc.n_pilots / NOISELESS, LONGEST)
        )

    def error(self, slot: Slot, z: Reals, h: Reals, out: Reals) -> None:
        """GAMP's own posterior variance."""
        fill(out, slot[self.model][2 * TERMS], self.likelihood.pilots.width)

    def output_step(self, slot: Slot, h: Reals, variance: float, damping: float, matched: Reals) -> float:
        """Update ŝ with the Onsager term, write Aᴴŝ, and return the precision that it carries."""
        width, pilots, residual = self.likelihood.pilots.width, self.pilots, slot[self.residual]
        mean, precision, slope, curvature = (
            slot[self.mean],
            slot[self.precision],
            slot[self.slope],
            slot[self.curvature],
        )
        for p in range(self.likelihood.adc.n_pilots):
            ar, ai, i = pilots[2 * p], pilots[2 * p + 1], 2 * p * width
            uncertainty = (ar * ar + ai * ai) * variance
            combine(ar, h, -ai, h[width:], mean[i:], width)
            combine(ai, h, ar, h[width:], mean[i + width :], width)
            combine(1.0, mean[i:], -uncertainty, residual[i:], mean[i:], 2 * width)
            fill(precision[i:], math.sqrt(2 / (uncertainty + self.likelihood.assumed_noise(slot))), 2 * width)
        self.likelihood.adc.respond(slot, mean, precision, slope, curvature)
        fill(matched, 0.0, 2 * width)
        information = like(h, 0.0)
        for p in range(self.likelihood.adc.n_pilots):
            ar, ai, i = pilots[2 * p], pilots[2 * p + 1], 2 * p * width
            combine(1 - damping, residual[i:], damping * precision[i] / 2, slope[i:], residual[i:], 2 * width)
            weight = (ar * ar + ai * ai) * precision[i] * precision[i] / 4
            for n in range(0, width, LANES):
                re, im = load(residual, i + n), load(residual, i + width + n)
                store(matched, n, load(matched, n) + re * ar + im * ai)
                store(matched, width + n, load(matched, width + n) + im * ar - re * ai)
                information += (load(curvature, i + n) + load(curvature, i + width + n)) * weight
        return total(information) / self.likelihood.adc.n_antennas

    def assign(self, slot: Slot, power: Reals, spread: float) -> None:
        """The probability that each coefficient comes from each term."""
        width, model, membership = self.likelihood.pilots.width, slot[self.model], slot[self.membership]
        for term in range(TERMS):
            noisy = model[TERMS + term] + spread
            offset = math.log2(model[term] / noisy)
            for n in range(0, width, LANES):
                store(membership, term * width + n, load(power, n) * (-LOG2_E / noisy) + offset)
        for n in range(0, width, LANES):
            top, mass = load(membership, n), like(power, 0.0)
            for i in range(n, TERMS * width, width):
                top = maximum(top, load(membership, i))
            for i in range(n, TERMS * width, width):
                store(membership, i, exp2(load(membership, i) - top))
                mass += load(membership, i)
            for i in range(n, TERMS * width, width):
                store(membership, i, first_lanes(load(membership, i) / mass, self.likelihood.adc.n_antennas - n))

    def denoise(self, slot: Slot, pseudo: Reals, spread: float, out: Reals) -> float:
        """Write the posterior mean of x, return its mean variance, and refit the mixture."""
        count, width, model = self.likelihood.adc.n_antennas, self.likelihood.pilots.width, slot[self.model]
        membership = slot[self.membership]
        power, gain = membership[TERMS * width :], membership[(TERMS + 1) * width :]
        for n in range(0, width, LANES):
            store(power, n, load(pseudo, n) * load(pseudo, n) + load(pseudo, width + n) * load(pseudo, width + n))
        self.assign(slot, power, spread)
        fill(gain, 0.0, width)
        for term in range(TERMS):
            wiener = model[TERMS + term] / (model[TERMS + term] + spread)
            combine(1.0, gain, wiener, membership[term * width :], gain, width)
        variance = learned_power = 0.0
        for term in range(TERMS):
            wiener = model[TERMS + term] / (model[TERMS + term] + spread)
            members = energy = scatter = like(out, 0.0)
            for n in range(0, width, LANES):
                share, offset = load(membership, term * width + n), load(gain, n) - wiener
                weighted = share * load(power, n)
                members, energy, scatter = members + share, energy + weighted, scatter + weighted * offset * offset
            size = max(total(members), 1e-6)
            variance += total(scatter) + size * wiener * spread
            model[term], model[TERMS + term] = size / count, wiener * (wiener * total(energy) / size + spread)
            learned_power += model[term] * model[TERMS + term]
        for term in range(TERMS):  # the power is known; signs could not tell it
            model[TERMS + term] /= max(learned_power, 1e-12)
        for n in range(0, width, LANES):
            store(out, n, load(pseudo, n) * load(gain, n))
            store(out, width + n, load(pseudo, width + n) * load(gain, n))
        return variance / count
