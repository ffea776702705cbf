"""A real symmetric 2×2 matrix at each antenna, as the planes rr, ri and ii."""

from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, Vec, like, load, total


@kernel
def apply(matrices: Reals, x: Reals, width: int, n: int) -> tuple[Vec, Vec]:
    """The product with the planes x, for antennas n…n+15."""
    re, im, ri = load(x, n), load(x, width + n), load(matrices, width + n)
    return load(matrices, n) * re + ri * im, ri * re + load(matrices, 2 * width + n) * im


@kernel
def along(sums: Vec, x: Reals, width: int, n: int, re: Vec, im: Vec) -> Vec:
    """Add the real inner products with the planes x, for those antennas."""
    return sums + load(x, n) * re + load(x, width + n) * im


@kernel
def products(matrices: Reals, p: Reals, h: Reals, d: Reals, width: int, out: Doubles) -> None:
    """out ← xᵀH y for pp, ph, pd, hh, hd and dd, in two loops whose sums fit the registers."""
    pp = ph = pd = hh = hd = dd = like(h, 0.0)
    for n in range(0, width, LANES):
        re, im = apply(matrices, p, width, n)
        pp, ph = pp + load(p, n) * re + load(p, width + n) * im, ph + load(h, n) * re + load(h, width + n) * im
        pd = pd + load(d, n) * re + load(d, width + n) * im
    out[0], out[1], out[2] = total(pp), total(ph), total(pd)
    for n in range(0, width, LANES):
        re, im = apply(matrices, h, width, n)
        hh, hd = hh + load(h, n) * re + load(h, width + n) * im, hd + load(d, n) * re + load(d, width + n) * im
        re, im = apply(matrices, d, width, n)
        dd = dd + load(d, n) * re + load(d, width + n) * im
    out[3], out[4], out[5] = total(hh), total(hd), total(dd)
