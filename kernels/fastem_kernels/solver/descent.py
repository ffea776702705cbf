"""Newton steps within the span of three directions, on the Gaussian problem that the sites and C̄ pose."""

import math

from fastem_kernels.denoiser.rows import Rows
from fastem_kernels.linear.base import Linear
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import combine, fill
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, like, load, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch, Table, virtual

SOFT = 0.3  # the firmness below which a second filter in each step saves more passes than it costs
IN_SPAN = 0.7  # for the softest mode after h itself
INDEPENDENT = 1e-4  # a direction is left out if less of its curvature than this is its own
LONGEST_STEP = 0.5  # relative to the estimate; farther away the curvatures mislead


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


@kernel
def newton(sums: Doubles, g: Reals, p: Reals, h: Reals, d: Reals, size: int) -> tuple[float, float, float]:
    """The coefficients of p, h and d, given the gradient g and the likelihood's curvatures along them.

    Each of the three has C⁻¹x behind it, which gives the prior's curvatures.
    """
    pp = ph = pd = hh = hd = dd = gp = gh = gd = norm = length = like(h, 0.0)
    for i in range(0, size, LANES):  # ten sums in one loop would not fit the registers
        x, slope = load(p, i), load(g, i)
        pp, ph, pd = pp + x * load(p, size + i), ph + x * load(h, size + i), pd + x * load(d, size + i)
        gp, gd = gp + slope * x, gd + slope * load(d, i)
    a00, a01, a02, b0, b2 = sums[0] + total(pp), sums[1] + total(ph), sums[2] + total(pd), total(gp), total(gd)
    for i in range(0, size, LANES):
        y, v = load(h, i), load(d, size + i)
        hh, hd, dd = hh + y * load(h, size + i), hd + y * v, dd + load(d, i) * v
        gh, norm = gh + load(g, i) * y, norm + y * y
    a11, a12, a22 = sums[3] + total(hh), sums[4] + total(hd), sums[5] + total(dd)
    a, b, c, _ = solve_three(a00, a01, a02, a11, a12, a22, b0, total(gh), b2)
    for i in range(0, size, LANES):
        step = load(p, i) * a + load(h, i) * b + load(d, i) * c
        length += step * step
    trust = min(LONGEST_STEP * math.sqrt(total(norm) / max(total(length), 1e-300)), 1.0)
    return trust * a, trust * b, trust * c


@kernel
def advance(h: Reals, p: Reals, d: Reals, a: float, b: float, c: float, size: int) -> float:
    """d ← a p + b h + c d, then h ← h + d, on vectors x with C⁻¹x behind them. Returns ‖d‖²."""
    change = like(h, 0.0)
    for i in range(0, 2 * size, LANES):
        step = load(p, i) * a + load(h, i) * b + load(d, i) * c
        store(d, i, step)
        store(h, i, load(h, i) + step)
        if i < size:
            change += step * step
    return total(change)


class Descent(Table):
    """The directions are the preconditioned gradient p, h itself, which finds the length, and the last step d.

    Each x of them has C̄⁻¹x behind it, which the filter gives for free: x = W̄ y implies C̄⁻¹x = (y − x) / e.
    """

    rows: Rows
    size: int  # the reals in h
    direction: Scratch
    last: Scratch
    separated: Scratch
    products: DoubleScratch

    def restart(self, slot: Slot) -> None:
        """Forget the last step."""
        fill(slot[self.last], 0.0, 2 * self.size)

    @virtual
    def separate(self, slot: Slot, linear: Linear, h: Reals, gradient: Reals) -> None:
        """Subtract C̄⁻¹h from the gradient Aᴴŝ, and leave each row's own part of it in `separated`."""
        combine(1.0, gradient, -1.0, h[self.size :], gradient, self.size)
        linear.separate(slot, gradient, slot[self.separated])
        slot.m_flops += flops.combine(self.size)

    @virtual
    def step(self, slot: Slot, linear: Linear, gradient: Reals, h: Reals) -> float:
        """Move h, given Aᴴŝ there, which is overwritten. Returns the step's squared length."""
        p, d, sums = slot[self.direction], slot[self.last], slot[self.products]
        self.separate(slot, linear, h, gradient)
        if slot.firmness < SOFT:
            self.soften(slot, h, slot[self.separated], p)
        self.rows.precondition(slot, slot[self.separated], p)
        linear.curvatures(slot, p, h, d, sums)
        a, b, c = newton(sums, gradient, p, h, d, self.size)
        linear.advance(slot, a, b, c)
        slot.m_flops += flops.newton_step(self.size)
        return advance(h, p, d, a, b, c, self.size)

    def soften(self, slot: Slot, h: Reals, x: Reals, room: Reals) -> None:
        """Strengthen the gradient x along the soft modes: smooth changes of length across the array.

        With U the projection on each antenna's h, the samples' curvature is (I − (1 − κ)U)/e, for the firmness κ. To
        first order the inverse within the prior's span is W e + β W U W e, and β makes that exact for a mode of which
        W keeps the share IN_SPAN.
        """
        mixture, noises = self.rows.mixture, slot[self.rows.messages.noises]
        width, beta = mixture.width, (1 - slot.firmness) / (1 - IN_SPAN * (1 - slot.firmness))
        for row in range(mixture.n_rows):
            mixture.leading(slot, row, x[2 * row * width :], room[2 * row * width :])
        for n in range(0, width, LANES):
            along, norm = like(h, 0.0), like(h, 1e-30)
            for row in range(mixture.n_rows):
                i = 2 * row * width + n
                re, im = load(h, i), load(h, width + i)
                along += (re * load(room, i) + im * load(room, width + i)) * noises[row]
                norm += re * re + im * im
            along /= norm
            for row in range(mixture.n_rows):
                i, factor = 2 * row * width + n, along * (beta / noises[row])
                store(x, i, load(x, i) + load(h, i) * factor)
                store(x, width + i, load(x, width + i) + load(h, width + i) * factor)
        slot.m_flops += 7 * self.size + width
