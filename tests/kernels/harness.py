"""Call single kernels, compiled."""

import numpy as np
import pytest

from fastem_kernels.numerics import layout
from fastem_kernels.runtime.image import HEADER_BYTES, Image
from fastem_kernels.runtime.slot import CompiledSlot

PRECISIONS = pytest.mark.parametrize(("real", "tolerance"), [(np.float32, 3e-5), (np.float64, 1e-10)])


def slot_for(table, real, **fields):
    slot = CompiledSlot(Image(table, real), **fields)
    slot.memory[HEADER_BYTES:] = 255  # NaN, so that a read before a write shows
    return slot


def from_planes(planes, n):
    real, imag = planes.reshape(2, -1)
    assert not real[n:].any() and not imag[n:].any(), "padding must stay zero"
    return real[:n] + 1j * imag[:n]


def blank(n, real, planes=2):
    return layout.rows(np.full((planes, n), np.nan), real) + np.nan
