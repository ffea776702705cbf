"""Move observations from the caller's memory into rows, and estimates back."""

import numpy as np

from fastem_kernels.adc.base import Adc
from fastem_kernels.numerics.algebra import fill, padded
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Bytes, Reals, as_doubles, as_singles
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
from fastem_kernels.runtime.slot import Slot

COMPLEX64, COMPLEX128, PACKED_BITS = 0, 1, 2

even, odd = (shuffle(np.arange(first, 2 * LANES, 2)) for first in (0, 1))
low, high = (shuffle(np.arange(2 * LANES).reshape(2, -1).T.ravel()[first : first + LANES]) for first in (0, LANES))


@kernel
def split_row(source: Reals, step: int, n: int, scale: float, real: Reals, imag: Reals) -> int:
    """Separate n complex numbers, `step` reals apart. Returns the vector operations."""
    whole = n & -LANES if step == 2 else 0
    for i in range(0, whole, LANES):
        a, b = load(source, 2 * i), load(source, 2 * i + LANES)
        store(real, i, even(a, b) * scale)
        store(imag, i, odd(a, b) * scale)
    if whole < n:
        store(real, padded(n) - LANES, 0.0)
        store(imag, padded(n) - LANES, 0.0)
    for i in range(whole, n):
        real[i], imag[i] = source[i * step] * scale, source[i * step + 1] * scale
    return 2 * whole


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
def first_magnitude(adc: Adc, source: Bytes, layout: int, antenna_stride: int) -> float:
    """The size of the first live real part, which sets the scale of one-bit observations."""
    if layout == PACKED_BITS:
        return 1.0
    first = source[adc.first_live * antenna_stride :]
    return float(abs(as_singles(first)[0]) if layout == COMPLEX64 else abs(as_doubles(first)[0]))


@kernel
def unpack(
    adc: Adc, slot: Slot, source: Bytes, layout: int, pilot_stride: int, antenna_stride: int, level: float
) -> None:
    """Fill the quantizer's samples with source / level. Strides are in bytes."""
    n, width, rows = adc.n_antennas, padded(adc.n_antennas), slot[adc.samples]
    for p in range(adc.n_pilots):
        real, imag = rows[2 * p * width :], rows[(2 * p + 1) * width :]
        if layout == COMPLEX64:
            slot.e_flops += split_row(
                as_singles(source[p * pilot_stride :]), antenna_stride >> 2, n, 1 / level, real, imag
            )
        elif layout == COMPLEX128:
            slot.e_flops += split_row(
                as_doubles(source[p * pilot_stride :]), antenna_stride >> 3, n, 1 / level, real, imag
            )
        else:
            fill(real, 1.0, 2 * width)
            for i in range(n):
                position = p * n + i
                pair = int(source[(position >> 2) * antenna_stride]) >> (6 - 2 * (position & 3))
                real[i], imag[i] = (pair & 2) - 1, 2 * (pair & 1) - 1


@kernel
def interleave(adc: Adc, slot: Slot, out: Reals) -> None:
    """Write the paper's vec(R) as interleaved complex numbers, padded with zeros."""
    n, width, rows = adc.n_antennas, padded(adc.n_antennas), slot[adc.samples]
    fill(out, 0.0, 2 * padded(n * adc.n_pilots))
    for p in range(adc.n_pilots):
        for i in range(n):
            out[2 * (p * n + i)], out[2 * (p * n + i) + 1] = rows[2 * p * width + i], rows[(2 * p + 1) * width + i]
