"""Newton's step within the span of three directions."""

from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, like, load, store, total

INDEPENDENT = 1e-4  # a direction is left out if less of its curvature than this is its own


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
def advance(h: Reals, p: Reals, d: Reals, a: float, b: float, c: float, size: int) -> tuple[float, float]:
    """d ← a p + b h + c d, then h ← h + d, on vectors x with C⁻¹x behind them. Returns ‖d‖² and ‖h‖²."""
    change = norm = like(h, 0.0)
    for i in range(0, 2 * size, LANES):
        step = load(p, i) * a + load(h, i) * b + load(d, i) * c
        moved = load(h, i) + step
        store(d, i, step)
        store(h, i, moved)
        if i < size:
            change, norm = change + step * step, norm + moved * moved
    return total(change), total(norm)
