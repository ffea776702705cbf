"""Sixteen FFTs side by side, against NumPy's."""

import numpy as np
import pytest

from fastem_kernels.numerics import layout
from fastem_kernels.runtime.image import Image
from tests import support


@pytest.mark.parametrize("length", [1, 2, 3, 5, 7, 8, 15, 21, 45, 64, 200, 768, 1536])
def test_any_length_and_its_adjoint(length):
    (table, room), x = layout.column_dft_table(length, np.float64), support.white(length, length, 16)
    image, block = Image(table, np.float64), np.zeros((room, 2, 16))
    block[:length] = np.stack([x.real, x.imag], axis=1)
    for name, expected in (
        ("forward", np.fft.fft(x, axis=0)[layout.column_dft_order(length)]),
        ("backward", length * x),
    ):
        image.bind(table, name)(block)
        assert support.error(block[:length, 0] + 1j * block[:length, 1], expected) < 1e-12
