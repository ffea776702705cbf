"""The antennas' posteriors for one row, with the 2×2 algebra written out."""

from fastem_kernels.linear.antennas import Antennas
from fastem_kernels.numerics import flops
from fastem_kernels.output.likelihood import Derivatives
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, Vec, first_lanes, like, load, maximum, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.solver.messages import INFORMATION, SHOWN, SLOPE, Messages


@kernel
def times(matrices: Reals, x: Reals, width: int, n: int) -> tuple[Vec, Vec, Vec, Vec]:
    """x and the product, for 16 antennas."""
    re, im, ri = load(x, n), load(x, width + n), load(matrices, width + n)
    return re, im, load(matrices, n) * re + ri * im, ri * re + load(matrices, 2 * width + n) * im


class OneRow(Antennas):
    """The planes are rr, ri and ii."""

    def start(self, slot: Slot, h: Reals, errors: Doubles) -> None:
        """The statistic is as much noisier than the likelihood is sharp. Narrower cavities would leave flat sites."""
        self.begin(slot, errors, max(min(slot.spread / slot.shift, 0.5 / errors[0]), 1.0))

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
            _, _, re, im = times(slot[self.hessian], h, width, n)
            store(out, n, load(natural, n) - re)
            store(out, width + n, load(natural, width + n) - im)
        slot.m_flops += flops.one_row(width)[1]

    def separate(self, slot: Slot, x: Reals, y: Reals) -> None:
        """There are no other rows, but Σ still weighs the antennas, and length against direction."""
        width, inverse = self.width, 1 / slot[self.errors][0]
        for n in range(0, width, LANES):
            _, _, re, im = times(slot[self.covariance], x, width, n)
            store(y, n, re * inverse)
            store(y, width + n, im * inverse)
        slot.m_flops += flops.one_row(width)[1]

    def curvatures(self, slot: Slot, p: Reals, h: Reals, d: Reals, out: Doubles) -> None:
        """In two loops, whose sums fit the registers."""
        width, hessian = self.width, slot[self.hessian]
        pp = ph = pd = hh = hd = dd = like(h, 0.0)
        for n in range(0, width, LANES):
            pr, pi, qr, qi = times(hessian, p, width, n)
            pp, ph = pp + pr * qr + pi * qi, ph + load(h, n) * qr + load(h, width + n) * qi
            pd = pd + load(d, n) * qr + load(d, width + n) * qi
        out[0], out[1], out[2] = total(pp), total(ph), total(pd)
        for n in range(0, width, LANES):
            hr, hi, ur, ui = times(hessian, h, width, n)
            hh, hd = hh + hr * ur + hi * ui, hd + load(d, n) * ur + load(d, width + n) * ui
            dr, di, er, ei = times(hessian, d, width, n)
            dd = dd + dr * er + di * ei
        out[3], out[4], out[5] = total(hh), total(hd), total(dd)
        slot.m_flops += flops.one_row(width)[2]


class Mode(OneRow):
    """τ = 0: each site is the likelihood's own expansion, and the fixed point is the MAP point."""

    derivatives: Derivatives

    def start(self, slot: Slot, h: Reals, errors: Doubles) -> None:
        """No site is stored."""

    def update(self, slot: Slot, h: Reals, messages: Messages, out: Reals) -> None:
        """The gain's slope is hᴴAᴴŝ − tr W, as it is for any cavities."""
        width, natural, gain = self.width, slot[self.natural], slot[messages.gain]
        self.derivatives.at(slot, h, out, slot[self.hessian])
        slope = curvature = like(h, 0.0)
        for n in range(0, width, LANES):
            hr, hi, re, im = times(slot[self.hessian], h, width, n)
            store(natural, n, load(out, n) + re)
            store(natural, width + n, load(out, width + n) + im)
            slope, curvature = slope + hr * load(out, n) + hi * load(out, width + n), curvature + hr * re + hi * im
        self.condition(slot, messages)
        gain[SLOPE], gain[INFORMATION] = total(slope) - slot[messages.freedoms][0], total(curvature) / 2
        gain[SHOWN] = 1.0
        slot.m_flops += flops.one_row(width)[3]
