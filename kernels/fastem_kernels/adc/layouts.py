"""Samples as they lie in the caller's memory. Positions and strides count bits, so that all layouts share them."""

from fastem_kernels.runtime.bits import load_integers
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Bytes, Reals, address_of, as_doubles, as_int8, as_int16, as_singles
from fastem_kernels.runtime.simd import Vec, like, load, rescaled

COMPLEX64, COMPLEX128, PACKED_BITS, CODES_INT8, CODES_INT16 = range(5)  # enum fastem_layout


@kernel
def sample_bits(layout: int) -> int:
    """The size of one complex sample."""
    return 2 if layout == PACKED_BITS else 64 << layout if layout < PACKED_BITS else 2 << layout


@kernel
def is_aligned(source: Bytes, layout: int) -> bool:
    """Whether this is a layout, and a pointer that suits its numbers."""
    known = COMPLEX64 <= layout <= CODES_INT16
    return known and address_of(source) != 0 and not address_of(source) & ((sample_bits(layout) - 1) >> 4)


@kernel
def part(source: Bytes, layout: int, position: int) -> float:
    """The real number or the code at a position. A bit is the code −1 or 0."""
    own = source[position >> 3 :]
    if layout == COMPLEX64:
        return 1.0 * as_singles(own)[0]
    if layout == COMPLEX128:
        return 1.0 * as_doubles(own)[0]
    if layout == PACKED_BITS:
        return (int(own[0]) >> (7 - (position & 7)) & 1) - 1.0
    return 1.0 * as_int8(own)[0] if layout == CODES_INT8 else 1.0 * as_int16(own)[0]


@kernel
def parts(model: Reals, row: Bytes, layout: int, i: int, scale: float) -> Vec:
    """Sixteen of them, from number i of a row with no gaps: real numbers times `scale`, or codes as they are."""
    if layout == COMPLEX64:
        return rescaled(like(model, load(as_singles(row), i)), scale)
    if layout == COMPLEX128:
        return like(model, rescaled(load(as_doubles(row), i), scale))
    if layout == CODES_INT8:
        return load_integers(model, as_int8(row), i)
    return load_integers(model, as_int16(row), i)
