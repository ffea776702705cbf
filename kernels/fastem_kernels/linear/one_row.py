"""The antennas' posteriors for one row, with the 2×2 algebra written out."""

from fastem_kernels.linear.antennas import Antennas
from fastem_kernels.linear.base import Messages
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.pairs import apply, products
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, first_lanes, like, load, maximum, store, total
from fastem_kernels.runtime.slot import Slot


class OneRow(Antennas):
    """The planes are rr, ri and ii."""

    def condition(self, slot: Slot, messages: Messages) -> None:
        """By the adjugate."""
        width, hessian, out, count = (
            self.width,
            slot[self.hessian],
            slot[self.covariance],
            self.sites.likelihood.adc.n_antennas,
        )
        variance = slot[messages.variances][0]
        errors = explained = like(out, 0.0)
        for n in range(0, width, LANES):
            rr, ri, ii = (
                load(hessian, n) * variance,
                load(hessian, width + n) * variance,
                load(hessian, 2 * width + n) * variance,
            )
            cross, trace = maximum(rr * ii - ri * ri, 0.0), rr + ii
            inverse = 1.0 / (cross + trace + 1.0)
            scaled = inverse * variance
            store(out, n, (ii + 1.0) * scaled)
            store(out, width + n, -(ri * scaled))
            store(out, 2 * width + n, (rr + 1.0) * scaled)
            errors += first_lanes((trace + 2.0) * scaled, count - n)
            explained += first_lanes((cross + cross + trace) * inverse, count - n)
        error = slot[self.errors][0] = total(errors) / (2 * count)
        slot[messages.noises][0] = error / max(total(explained) / (2 * count), 1e-30)
        self.complete(slot, messages, count)
        slot.m_flops += flops.one_row(width)[0]

    def gradient(self, slot: Slot, h: Reals, out: Reals) -> None:
        """Aᴴρ − H h."""
        width, natural = self.width, slot[self.natural]
        for n in range(0, width, LANES):
            re, im = apply(slot[self.hessian], h, width, n)
            store(out, n, load(natural, n) - re)
            store(out, width + n, load(natural, width + n) - im)
        slot.m_flops += flops.one_row(width)[1]

    def separate(self, slot: Slot, x: Reals, y: Reals) -> None:
        """There are no other rows, but Σ still weighs the antennas, and length against direction."""
        width, inverse = self.width, 1 / slot[self.errors][0]
        for n in range(0, width, LANES):
            re, im = apply(slot[self.covariance], x, width, n)
            store(y, n, re * inverse)
            store(y, width + n, im * inverse)
        slot.m_flops += flops.one_row(width)[1]

    def curvatures(self, slot: Slot, p: Reals, h: Reals, d: Reals, out: Doubles) -> None:
        """With no pass over the samples."""
        products(slot[self.hessian], p, h, d, self.width, out)
        slot.m_flops += flops.one_row(self.width)[2]
