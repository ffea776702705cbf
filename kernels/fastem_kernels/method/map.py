"""The MAP point by Newton steps in a subspace."""

import math

from fastem_kernels.linear import combine, dot, fill, padded
from fastem_kernels.method.base import Method, linear_error
from fastem_kernels.method.length import FIRM, LOOSE, SHRINKING, longest, restore
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, Vec, like, load, store, total
from fastem_kernels.runtime.table import Scratch
from fastem_kernels.selection.base import Selection
from fastem_kernels.slot import Slot
from fastem_kernels.structure.base import SAME_SPREAD, Structure

SAME_SHIFT = 2.0  # any shift gives the same optimum, and one this close the same speed
SHARPER = 1.5  # choosing again pays once the likelihood is this much sharper than the statistic
ROUGH = 0.02  # the estimate is good enough to choose from when its steps are this short
OVERSHOOT = 0.5  # a step is taken back if it ends on this share of its first slope, uphill
INDEPENDENT = 1e-4  # a direction is left out if less of its curvature than this is its own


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


@kernel
def solve_three(
    a00: float, a01: float, a02: float, a11: float, a12: float, a22: float, b0: float, b1: float, b2: float
) -> tuple[float, float, float, float]:
    """Solve a symmetric 3×3 system by LDLᵀ, leaving out dependent directions. Returns x and bᵀx."""
    inverse0 = 1 / a00 if a00 > 0 else 0.0
    l1, l2 = a01 * inverse0, a02 * inverse0
    d1, cross, y1 = a11 - l1 * a01, a12 - l1 * a02, b1 - l1 * b0
    inverse1 = 1 / d1 if d1 > INDEPENDENT * abs(a11) else 0.0
    l21 = cross * inverse1
    d2, y2 = a22 - l2 * a02 - l21 * cross, b2 - l2 * b0 - l21 * y1
    x2 = y2 / d2 if d2 > INDEPENDENT * abs(a22) else 0.0
    x1 = y1 * inverse1 - l21 * x2
    x0 = b0 * inverse0 - l1 * x1 - l2 * x2
    return x0, x1, x2, x0 * b0 + x1 * b1 + x2 * b2


class Map(Method):
    """Minimises the paper's objective, −log p(r | h) + hᴴC⁻¹h.

    Each step is Newton's within the span of the preconditioned gradient, h itself (the length,
    which EM finds slowly) and the last step. Every vector x travels with C⁻¹x, which the filter
    gives for free: x = W y implies C⁻¹x = (y − x) / shift.
    """

    prior: Structure
    selection: Selection  # asked again, if it has more than one component
    pseudo: Scratch
    point: Scratch
    direction: Scratch
    step: Scratch
    gradient: Scratch
    hessian: Scratch

    def solve(self, slot: Slot, z: Reals, scores: Doubles, h: Reals) -> None:
        """Descend from the linear estimate, changing the component on the way if a better one shows."""
        size, point = 2 * padded(self.adc.n_antennas), slot[self.point]
        shift = self.prior.nearby(slot.shift, SAME_SHIFT)
        undecided = self.selection.n_components > 1 and slot.spread > SHARPER * slot.shift
        slot.n_iter = 0
        self.descend(slot, z, shift, scores, undecided)
        length, looseness = max(math.sqrt(dot(point, point, size)), 1e-30), self.looseness(slot)
        linear, wanted, share, pull = point, length, 0.0, 0.0
        if looseness > 0:
            linear, spread = slot[self.direction], self.prior.nearby(slot.spread, SAME_SPREAD)
            state, _ = self.prior.prepare(slot, slot.component, spread)
            self.prior.shrink(slot, slot.component, spread, state, z, linear)
            wanted, share, pull = restore(self.adc, looseness, length, math.sqrt(dot(linear, linear, size)))
            slot.m_flops += 2 * size + LANES
        combine((1 - share) * min(wanted, longest(self.adc, slot)) / length, point, pull, linear, h, size)
        slot.m_flops += 5 * size + LANES

    def looseness(self, slot: Slot) -> float:
        """0 while signs that are in doubt hold the MAP point's length, rising to 1 as they run out.

        The measures are the likelihood's curvature along h, and hᴴC⁻¹h, each against the degrees of
        freedom tr W. Either alone misleads: for repeated pilots, and for a channel that is truly weak.
        """
        if self.adc.level or slot.spread < SHRINKING * slot.shift:
            return 0.0
        width, h, gains = padded(self.adc.n_antennas), slot[self.point], slot[self.gradient]
        curvatures = like(h, 0.0)
        for n in range(0, width, LANES):
            re, im, qr, qi = curve(slot[self.hessian], h, width, n)
            curvatures += re * qr + im * qi
        penalty = dot(h, h[2 * width :], 2 * width)
        hold = math.sqrt(max((total(curvatures) - penalty) * penalty, 0.0))
        slot.m_flops += 16 * width + 2 * LANES
        if hold > FIRM * self.adc.n_antennas:
            return 0.0
        spread = self.prior.nearby(slot.spread, SAME_SPREAD)
        state, _ = self.prior.prepare(slot, slot.component, spread)
        self.prior.diagonal(slot, slot.component, spread, state, gains)
        freedom = 1e-30
        for n in range(self.adc.n_antennas):
            freedom += gains[n]
        return min(max((FIRM - hold / freedom) / (FIRM - LOOSE), 0.0), 1.0)

    def choose_again(self, slot: Slot, z: Reals, shift: float, scores: Doubles) -> bool:
        """Select from what the likelihood says near the running estimate, h + shift·C⁻¹h. Return whether k changed."""
        size, h, pseudo = 2 * padded(self.adc.n_antennas), slot[self.point], slot[self.pseudo]
        before, spent = slot.component, slot.m_flops
        combine(1.0, h, shift, h[size:], pseudo, size)
        # A component that does not fit shortens the estimate, which must not count in its favour.
        length = math.sqrt(dot(z, z, size) / (1 + slot.spread) / max(dot(pseudo, pseudo, size), 1e-30))
        combine(length, pseudo, 0.0, pseudo, pseudo, size)
        slot.component = self.selection.choose(slot, pseudo, 0.0, scores)
        slot.selection_flops += slot.m_flops - spent + 10 * size + 2 * LANES
        slot.m_flops = spent
        return slot.component != before

    def precondition(self, slot: Slot, shift: float, state: Reals, y: Reals, x: Reals) -> None:
        """x ← W y, with C⁻¹x behind it."""
        size = 2 * padded(self.adc.n_antennas)
        self.prior.shrink(slot, slot.component, shift, state, y, x)
        combine(1 / shift, y, -1 / shift, x, x[size:], size)
        slot.m_flops += 3 * size

    def descend(self, slot: Slot, z: Reals, shift: float, scores: Doubles, undecided: bool) -> None:
        """Iterate until a step is shorter than `tol` times the estimate."""
        width = padded(self.adc.n_antennas)
        h, p, d = slot[self.point], slot[self.direction], slot[self.step]
        gradient, hessian = slot[self.gradient], slot[self.hessian]
        state, _ = self.prior.prepare(slot, slot.component, shift)
        self.precondition(slot, shift, state, z, h)
        fill(d, 0.0, 4 * width)
        promised = 0.0
        slot.converged = 0
        while slot.n_iter < self.max_iter and not slot.converged:
            slot.n_iter += 1
            self.adc.derivatives(slot, h, gradient, hessian)
            slope = self.subtract_prior(slot, gradient, h, d)
            if slope < -OVERSHOOT * promised:
                # The objective is convex, so the slopes at both ends bracket its minimum.
                keep = max(promised / (promised - slope), 0.25)
                combine(1.0, h, keep - 1, d, h, 4 * width)
                combine(keep, d, 0.0, d, d, 4 * width)
                promised *= keep
                slot.m_flops += 24 * width
                continue
            self.precondition(slot, shift, state, gradient, p)
            a, b, c, promised = subspace_newton(gradient, hessian, p, h, d, width)
            change, norm = self.advance(h, p, d, a, b, c)
            slot.converged = int(change <= self.tol * self.tol * norm)
            slot.m_flops += 92 * width + 11 * LANES
            if undecided and change <= ROUGH * ROUGH * norm and slot.n_iter < self.max_iter:
                undecided = False
                changed = self.choose_again(slot, z, shift, scores)
                state, _ = self.prior.prepare(slot, slot.component, shift)  # scoring may have used its room
                if changed:
                    self.precondition(slot, shift, state, slot[self.pseudo], h)
                    fill(d, 0.0, 4 * width)
                    promised, slot.converged = 0.0, 0

    def subtract_prior(self, slot: Slot, gradient: Reals, h: Reals, d: Reals) -> float:
        """gradient ← gradient − C⁻¹h. Returns the slope along the last step."""
        size, slope = 2 * padded(self.adc.n_antennas), like(h, 0.0)
        for i in range(0, size, LANES):
            g = load(gradient, i) - load(h, size + i)
            store(gradient, i, g)
            slope += g * load(d, i)
        slot.m_flops += 3 * size + LANES
        return total(slope)

    def advance(self, h: Reals, p: Reals, d: Reals, a: float, b: float, c: float) -> tuple[float, float]:
        """d ← a p + b h + c d, then h ← h + d. Returns ‖d‖² and ‖h‖²."""
        size = 2 * padded(self.adc.n_antennas)
        change = norm = like(h, 0.0)
        for i in range(0, 2 * size, LANES):
            step = load(p, i) * a + load(h, i) * b + load(d, i) * c
            moved = load(h, i) + step
            store(d, i, step)
            store(h, i, moved)
            if i < size:
                change, norm = change + step * step, norm + moved * moved
        return total(change), total(norm)

    def error(self, slot: Slot, z: Reals, h: Reals, out: Reals) -> None:
        """The linear estimate's error variance."""
        linear_error(self.prior, slot, z, h, slot[self.direction], 0.0, out)
