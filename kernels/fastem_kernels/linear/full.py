"""One row's posterior over all antennas together."""

import math

from fastem_kernels.denoiser.mixing import absorb
from fastem_kernels.denoiser.mixture import Mixture
from fastem_kernels.linear.base import Messages
from fastem_kernels.linear.one_row import OneRow
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import combine, dot, fill, scale
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch
from fastem_kernels.structure.posterior import Posterior

TRUNCATION = 0.03  # eigenvalues this far below the samples' mean noise are lumped into a diagonal


class Full(OneRow):
    """The cavities come from (H + C⁻¹)⁻¹ under the best component, which a white prior cannot stand for at low rank."""

    posterior: Posterior
    denoiser: Mixture
    log_weights: Doubles
    gain: DoubleScratch  # the row's
    state: Scratch
    scaled: Scratch
    found: Scratch

    def update(self, slot: Slot, h: Reals, messages: Messages, gauged: int, out: Reals) -> None:
        """e stays that of the white prior, for the selection."""
        width, hessian, marginals = self.width, slot[self.hessian], slot[self.marginals]
        self.refit(slot, h, gauged)
        self.gradient(slot, h, out)
        self.condition(slot, messages)
        self.solve(slot, int(slot[self.denoiser.chosen][0]))
        freedom = (dot(hessian, marginals, 3 * width) + dot(hessian[width:], marginals[width:], width)) / 2
        slot[messages.errors][0], slot[messages.freedoms][0] = (
            max(self.mean_diagonal(marginals, 0), 1e-20),
            max(freedom, 1e-20),
        )
        slot.m_flops += flops.dot(3 * width) + flops.dot(width) + flops.dot(width)

    def solve(self, slot: Slot, k: int) -> float:
        """The mean and the marginals under component k, and its log-evidence. `Posterior` takes real precisions."""
        width, gain, state, scaled = self.width, slot[self.gain][0], slot[self.state], slot[self.scaled]
        noise = 1 / max(self.mean_diagonal(slot[self.hessian], 0) * gain, 1e-30)
        rank = self.posterior.load_prior(slot, k, TRUNCATION * noise)
        scale(2 * gain, slot[self.hessian], scaled, 3 * width)
        determinant = self.posterior.condition(slot, rank, scaled, state)
        scale(2 * gain, slot[self.natural], scaled, 2 * width)
        self.posterior.mean(slot, rank, state, scaled, slot[self.found])
        self.posterior.marginals(slot, rank, state, slot[self.marginals])
        scale(2 * gain, slot[self.marginals], slot[self.marginals], 3 * width)
        slot.m_flops += 8 * width + flops.dot(width) + flops.dot(2 * width)
        return dot(slot[self.natural], slot[self.found], 2 * width) - determinant / 2

    def mean(self, slot: Slot, h: Reals) -> int:
        """There the gradient is C⁻¹h."""
        scale(1.0, slot[self.found], h, 2 * self.width)
        self.gradient(slot, h, h[2 * self.width :])
        slot.m_flops += 2 * self.width
        return 1

    def mix(self, slot: Slot, h: Reals, out: Reals) -> int:
        """The components that the denoiser kept, weighed by their evidence under the same sites."""
        width, marginals, best, mass = self.width, slot[self.marginals], -math.inf, 0.0
        fill(h, 0.0, 2 * width)
        fill(out, 0.0, width)
        for i in range(int(slot[self.denoiser.counts][0])):
            k = int(slot[self.denoiser.chosen][i])
            evidence = self.solve(slot, k) + (self.log_weights[k] if self.denoiser.keep > 1 else 0.0)
            if evidence > best:
                mass, best = mass * math.exp(best - evidence), evidence
                slot[self.denoiser.chosen][0] = k
            mass += math.exp(evidence - best)
            combine(0.5, marginals, 0.5, marginals[2 * width :], marginals, width)
            absorb(math.exp(evidence - best) / mass, slot[self.found], marginals, h, out, width)
            slot.m_flops += flops.combine(width) + flops.absorb(width)
        return 1
