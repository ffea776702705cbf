"""Between the caller's interleaved complex numbers and planes."""

import numpy as np

from fastem_kernels.numerics.algebra import padded
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import (
    LANES,
    absolute,
    if_less,
    is_double,
    largest,
    like,
    load,
    rescaled,
    shuffle,
    store,
)

even, odd = (shuffle(np.arange(first, 2 * LANES, 2)) for first in (0, 1))
low, high = (shuffle(np.arange(2 * LANES).reshape(2, -1).T.ravel()[first : first + LANES]) for first in (0, LANES))


@kernel
def split_row(source: Reals, n: int, scale: float, real: Reals, imag: Reals) -> None:
    """Separate n complex numbers times `scale`."""
    whole = n & -LANES
    for i in range(0, whole, LANES):
        a, b = load(source, 2 * i), load(source, 2 * i + LANES)
        store(real, i, rescaled(even(a, b), scale))
        store(imag, i, rescaled(odd(a, b), scale))
    if whole < n:
        store(real, padded(n) - LANES, 0.0)
        store(imag, padded(n) - LANES, 0.0)
    for i in range(whole, n):
        real[i], imag[i] = source[2 * i] * scale, source[2 * i + 1] * scale


@kernel
def join_row(real: Reals, imag: Reals, n: int, scale: float, out: Reals) -> bool:
    """Interleave n complex numbers times `scale`. Returns whether the precision holds them all."""
    limit, bad, whole = (1e308 if is_double(out) else 3e38), like(out, 0.0), n & -LANES
    for i in range(0, whole, LANES):
        re, im = rescaled(load(real, i), scale), rescaled(load(imag, i), scale)
        store(out, 2 * i, low(re, im))
        store(out, 2 * i + LANES, high(re, im))
        bad = if_less(absolute(re), limit, if_less(absolute(im), limit, bad, 1.0), 1.0)
    finite = largest(bad) == 0
    for i in range(whole, n):
        out[2 * i], out[2 * i + 1] = real[i] * scale, imag[i] * scale
        finite &= abs(real[i] * scale) + abs(imag[i] * scale) < limit
    return finite


@kernel
def join_rows(planes: Reals, rows: int, n: int, scale: float, out: Reals) -> bool:
    """`join_row` for each row of planes."""
    width, finite = padded(n), True
    for i in range(rows):
        finite &= join_row(planes[2 * i * width :], planes[(2 * i + 1) * width :], n, scale, out[2 * i * n :])
    return finite


@kernel
def join_variances(planes: Reals, rows: int, n: int, scale: float, out: Reals) -> bool:
    """Write padded rows times `scale`² with no gaps. Returns whether the precision holds them all."""
    width, limit, finite = padded(n), 1e308 if is_double(out) else 3e38, True
    for i in range(rows):
        for j in range(n):
            out[i * n + j] = value = planes[i * width + j] * scale * scale
            finite &= value < limit
    return finite
