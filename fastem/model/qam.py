"""Square QAM with the bit mapping of TS 38.211 §5.1."""

import numpy as np
from numpy.typing import ArrayLike

from fastem.common import checks
from fastem.common.checks import Array
from fastem.common.choices import BITS_PER_SYMBOL


def check_order(bits_per_symbol: int) -> int:
    """Return a supported q."""
    if (q := checks.count("bits_per_symbol", bits_per_symbol)) not in BITS_PER_SYMBOL:
        hint = f"; {q}-QAM has {q.bit_length() - 1}" * (q in (16, 64, 256))
        raise ValueError(f"bits_per_symbol is {q}; expected 2, 4, 6 or 8, for QPSK to 256-QAM{hint}")
    return q


def check_bits(name: str, bits: ArrayLike) -> Array:
    """Return an array of zeros and ones."""
    values = checks.as_array(name, bits)
    if values.dtype.kind not in "biuf" or not ((values == 0) | (values == 1)).all():
        raise ValueError(f"{name} holds other values than 0 and 1; expected bits")
    return values


def pam(bits: Array) -> Array:
    """The level of one axis, from its bits along the last axis."""
    signs, count = 1 - 2.0 * bits, bits.shape[-1]
    level = signs[..., -1]
    for i in range(count - 2, -1, -1):
        level = signs[..., i] * (2 ** (count - 1 - i) - level)
    return level / np.sqrt(2 * (4**count - 1) / 3)


def modulate(bits: ArrayLike) -> Array:
    """Symbols (...) of unit mean power from bits (..., q), for q of 2, 4, 6 or 8. Even bits make the real part."""
    values = check_bits("bits", bits)
    if not values.ndim or values.shape[-1] not in BITS_PER_SYMBOL:
        raise ValueError(f"bits has shape {values.shape}; expected (..., q) with q of 2, 4, 6 or 8")
    return pam(values[..., ::2]) + 1j * pam(values[..., 1::2])
