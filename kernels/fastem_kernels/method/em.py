"""The paper's Algorithm 1, and its start as an estimator of its own."""

from fastem_kernels.method.base import Method, add_distance, linear_error
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import combine, fill, settle
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch
from fastem_kernels.structure.base import Structure


class LeastSquares(Method):
    """A†r. Signs carry no power, so one-bit estimates get the prior's amplitude."""

    start_scale: float

    def start(self, slot: Slot, h: Reals) -> None:
        """h ← A†r."""
        adc = self.likelihood.adc
        self.likelihood.matched(slot, slot[adc.units].level if adc.level else self.start_scale, h)

    def solve(self, slot: Slot, z: Reals, scores: Doubles, h: Reals) -> None:
        """No iteration."""
        self.start(slot, h)
        self.report(slot, 0, 1)

    def error(self, slot: Slot, z: Reals, h: Reals, out: Reals) -> None:
        """As `linear_error`, with a white prior."""
        width, gain = self.likelihood.pilots.width, 1 / (1 + slot.spread)
        fill(out, slot.spread * gain, width)
        add_distance(h, gain, z, width, out)


class Em(LeastSquares):
    """Expectation maximisation with the unquantized signal as the latent variable."""

    prior: Structure
    matched: Scratch
    update: Scratch

    def solve(self, slot: Slot, z: Reals, scores: Doubles, h: Reals) -> None:
        """Lines 3 to 10 of Algorithm 1.

        Antennas weaker than the strongest count as that one with more latent noise, which keeps the M-step white.
        """
        model, matched, update = self.likelihood, slot[self.matched], slot[self.update]
        size, shift = 2 * model.pilots.width, slot.noise / model.peak
        wiener, _ = self.prior.prepare(slot, slot.component, shift)
        if model.ideal and not model.adc.offset:
            self.start(slot, h)
        else:  # A†r would hold the offset
            self.prior.shrink(slot, slot.component, shift, wiener, z, h)
        n_iter, converged = 0, False
        while n_iter < self.max_iter and not converged:
            model.e_step(slot, h, matched)
            combine(1.0, h, 1.0, matched, matched, size)
            self.prior.shrink(slot, slot.component, shift, wiener, matched, update)
            change, norm = settle(update, h, size)
            n_iter, converged = n_iter + 1, change <= self.tol * self.tol * norm
        self.report(slot, n_iter, converged)
        slot.m_flops += slot.n_iter * flops.em_iteration(model.pilots.width)

    def error(self, slot: Slot, z: Reals, h: Reals, out: Reals) -> None:
        """EM may stop far from the optimum, so its distance from the linear estimate counts."""
        linear_error(self.prior, slot, z, h, slot[self.update], out)
