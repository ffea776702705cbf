"""The forms in which the kernels take samples."""

import numpy as np

from fastem.common.checks import Array
from fastem_kernels.adc.layouts import CODES_INT8, CODES_INT16, COMPLEX64, COMPLEX128, PACKED_BITS

LAYOUTS = {
    np.dtype(np.uint8): PACKED_BITS,
    np.dtype(np.complex64): COMPLEX64,
    np.dtype(np.complex128): COMPLEX128,
    np.dtype(np.int8): CODES_INT8,
    np.dtype(np.int16): CODES_INT16,
}


def is_codes(values: Array) -> bool:
    """Whether these are an ADC's own numbers: each sample's real and imaginary cell, counted from −2^(b−1)."""
    return values.dtype in (np.int8, np.int16)


def from_codes(codes: Array, levels: Array) -> Array:
    """The complex64 levels (...) of codes (..., 2). A code out of range gives NaN."""
    cells = np.clip(codes.astype(int) + len(levels) // 2, -1, len(levels))
    return np.r_[levels, np.nan].astype(np.float32)[np.ascontiguousarray(cells)].view(np.complex64)[..., 0]
