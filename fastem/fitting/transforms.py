"""Batched FFTs, by pyFFTW where it is installed and by scipy.fft otherwise."""

import threading
from functools import cache
from typing import Any

import numpy as np
import scipy.fft

from fastem.common.checks import Array

BLOCK = 256  # rows of one plan, so that any batch size shares it and its buffers stay in cache
_plans = threading.local()  # a plan owns its buffers, so threads cannot share one


@cache
def _pyfftw() -> Any:
    try:
        import pyfftw  # GPL through FFTW, so it is optional at run time and never loaded early
    except ImportError:
        return None
    return pyfftw


def _plan(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Any:
    plans: dict[Any, Any] = _plans.__dict__
    pyfftw = _pyfftw()
    if (shape, dtype) not in plans:
        buffers = (pyfftw.zeros_aligned((BLOCK, *shape), dtype) for _ in range(2))
        # A measured plan could differ from run to run, and with it the last bits of a seeded fit.
        plans[shape, dtype] = pyfftw.FFTW(*buffers, axes=range(1, len(shape) + 1), flags=["FFTW_ESTIMATE"], threads=1)
    return plans[shape, dtype]


def power_spectra(x: Array, shape: tuple[int, int]) -> Array:
    """|F x|² for the unitary DFT of each complex row, laid out as an array of this shape."""
    sides = tuple(side for side in shape if side > 1) or (1,)
    blocks, power = x.reshape(len(x), *sides), np.empty(x.shape, x.real.dtype)
    for start in range(0, len(x), BLOCK):
        block = blocks[start : start + BLOCK]
        if _pyfftw() is None:
            spectrum = scipy.fft.fftn(block, axes=range(1, block.ndim))
        else:
            plan = _plan(sides, x.dtype)
            plan.input_array[: len(block)] = block
            plan.execute()
            spectrum = plan.output_array[: len(block)]
        power[start : start + BLOCK] = (spectrum.real**2 + spectrum.imag**2).reshape(len(block), -1)
    power /= x.shape[1]
    return power
