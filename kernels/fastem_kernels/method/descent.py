"""Newton steps in a subspace, on the paper's objective −log p(r | h) + hᴴC⁻¹h."""

from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import combine, dot, fill
from fastem_kernels.output.likelihood import Derivatives
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, Vec, like, load, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, Table, virtual
from fastem_kernels.solver.subspace import advance, solve_three
from fastem_kernels.structure.base import Structure

OVERSHOOT = 0.5  # a step is taken back if it ends on this share of its first slope, uphill


@kernel
def curve(hessian: Reals, x: Reals, width: int, n: int) -> tuple[Vec, Vec, Vec, Vec]:
    """Return x and (H + C⁻¹) x for 16 antennas. C⁻¹x is stored behind x."""
    re, im, ri = load(x, n), load(x, width + n), load(hessian, width + n)
    return (
        re,
        im,
        load(x, 2 * width + n) + load(hessian, n) * re + ri * im,
        load(x, 3 * width + n) + ri * re + load(hessian, 2 * width + n) * im,
    )


@kernel
def subspace_newton(
    gradient: Reals, hessian: Reals, p: Reals, h: Reals, d: Reals, width: int
) -> tuple[float, float, float, float]:
    """The Newton step within span{p, h, d}: three coefficients, and the slope along it."""
    pp = ph = pd = hh = hd = dd = gp = gh = gd = like(h, 0.0)
    for n in range(0, width, LANES):
        gr, gi = load(gradient, n), load(gradient, width + n)
        pr, pi, qr, qi = curve(hessian, p, width, n)
        hr, hi, ur, ui = curve(hessian, h, width, n)
        dr, di, er, ei = curve(hessian, d, width, n)
        pp, ph, pd = pp + pr * qr + pi * qi, ph + pr * ur + pi * ui, pd + pr * er + pi * ei
        hh, hd, dd = hh + hr * ur + hi * ui, hd + dr * ur + di * ui, dd + dr * er + di * ei
        gp, gh, gd = gp + gr * pr + gi * pi, gh + gr * hr + gi * hi, gd + gr * dr + gi * di
    return solve_three(
        total(pp), total(ph), total(pd), total(hh), total(hd), total(dd), total(gp), total(gh), total(gd)
    )


class Descent(Table):
    """Each step is Newton's within the span of three vectors of N antennas.

    They are the preconditioned gradient p, h itself (the length, which EM finds slowly) and the last step d.
    Each x of them has C⁻¹x behind it, which the filter gives for free: x = W y implies C⁻¹x = (y − x) / shift.
    """

    derivatives: Derivatives
    prior: Structure
    width: int
    point: Scratch  # h
    direction: Scratch  # p
    step: Scratch  # d
    stride: Scratch  # the sum of the steps since the last pass
    gradient: Scratch
    hessian: Scratch  # H, the likelihood's

    @virtual
    def restart(self, slot: Slot, shift: float, state: Reals, start: Reals) -> None:
        """h ← W·start, with no last step."""
        self.precondition(slot, shift, state, start, slot[self.point])
        fill(slot[self.step], 0.0, 4 * self.width)
        fill(slot[self.stride], 0.0, 4 * self.width)
        slot.promised = 0.0

    @virtual
    def iterate(self, slot: Slot, shift: float, state: Reals, n_steps: int) -> float:
        """One pass, then steps on its quadratic model. Returns their squared length over ‖h‖².

        If the pass shows that the last ones overshot, it takes part of them back instead, and returns 1.
        """
        h, p, d, size = slot[self.point], slot[self.direction], slot[self.step], 2 * self.width
        gradient, hessian, stride = slot[self.gradient], slot[self.hessian], slot[self.stride] if n_steps > 1 else d
        self.derivatives.at(slot, h, gradient, hessian)
        slope = self.subtract_prior(gradient, h, stride)
        if slope < -OVERSHOOT * slot.promised:
            self.retreat(slot, slope, stride)
            return 1.0
        change = norm = slot.promised = 0.0
        for i in range(n_steps):
            self.precondition(slot, shift, state, gradient, p)
            a, b, c, gained = subspace_newton(gradient, hessian, p, h, d, self.width)
            change, norm = advance(h, p, d, a, b, c, size)
            slot.promised += gained
            if n_steps > 1:
                change = self.follow(gradient, hessian, d, 1.0 * (i > 0), stride)
        slot.m_flops += flops.map_steps(self.width, n_steps)
        return change / max(norm, 1e-300)

    def follow(self, gradient: Reals, hessian: Reals, d: Reals, kept: float, stride: Reals) -> float:
        """Move the model's gradient by the step d, and add that to the stride. Returns the stride's squared length."""
        width = self.width
        for n in range(0, width, LANES):
            _, _, re, im = curve(hessian, d, width, n)
            store(gradient, n, load(gradient, n) - re)
            store(gradient, width + n, load(gradient, width + n) - im)
        combine(kept, stride, 1.0, d, stride, 4 * width)
        return dot(stride, stride, 2 * width)

    @virtual
    def hold(self, slot: Slot) -> float:
        """hᵀH h: how firmly the likelihood holds the length of h."""
        h, curvatures = slot[self.point], like(slot[self.point], 0.0)
        for n in range(0, self.width, LANES):
            re, im, qr, qi = curve(slot[self.hessian], h, self.width, n)
            curvatures += re * qr + im * qi
        slot.m_flops += 12 * self.width + LANES
        return max(total(curvatures) - self.penalty(slot), 0.0)

    @virtual
    def penalty(self, slot: Slot) -> float:
        """hᴴC⁻¹h: how firmly the prior does."""
        slot.m_flops += flops.dot(2 * self.width)
        return max(dot(slot[self.point], slot[self.point][2 * self.width :], 2 * self.width), 1e-30)

    def unfilter(self, slot: Slot, shift: float, scale: float, out: Reals) -> None:
        """out ← scale·(h + shift·C⁻¹h), which the filter of this shift takes back to scale·h."""
        combine(scale, slot[self.point], scale * shift, slot[self.point][2 * self.width :], out, 2 * self.width)
        slot.m_flops += flops.combine(2 * self.width)

    def precondition(self, slot: Slot, shift: float, state: Reals, y: Reals, x: Reals) -> None:
        """x ← W y, with C⁻¹x behind it."""
        self.prior.shrink(slot, slot.component, shift, state, y, x)
        combine(1 / shift, y, -1 / shift, x, x[2 * self.width :], 2 * self.width)
        slot.m_flops += flops.combine(2 * self.width)

    def subtract_prior(self, gradient: Reals, h: Reals, d: Reals) -> float:
        """gradient ← gradient − C⁻¹h. Returns the slope along the last step."""
        size, slope = 2 * self.width, like(h, 0.0)
        for i in range(0, size, LANES):
            g = load(gradient, i) - load(h, size + i)
            store(gradient, i, g)
            slope += g * load(d, i)
        return total(slope)

    def retreat(self, slot: Slot, slope: float, stride: Reals) -> None:
        """The objective is convex, so the slopes at both ends of the last step bracket its minimum."""
        size, h = 4 * self.width, slot[self.point]
        keep = max(slot.promised / (slot.promised - slope), 0.25)
        combine(1.0, h, keep - 1, stride, h, size)
        combine(keep, stride, 0.0, stride, stride, size)
        slot.promised *= keep
        slot.m_flops += 15 * size // 2 + LANES
