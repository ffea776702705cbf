"""A Newton step within the span of three directions: the preconditioned gradient p, h itself and the last step d.

Each x of them has C⁻¹x behind it, which a filter gives for free: x = W y at the noise e implies C⁻¹x = (y − x) / e.
"""

import math

from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, like, load, store, total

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


@kernel
def follow(h: Reals, p: Reals, d: Reals, a: float, b: float, c: float, size: int) -> None:
    """The same step on the three vectors' images under a linear map, in 6·size operations."""
    for i in range(0, size, LANES):
        step = load(p, i) * a + load(h, i) * b + load(d, i) * c
        store(d, i, step)
        store(h, i, load(h, i) + step)
