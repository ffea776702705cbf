"""Stationary covariances as functions of the distance between antennas.

Antennas are numbered row by row on a (rows, columns) grid. An array of *lags* has the shape
(..., 2·rows − 1, 2·columns − 1), with lag zero in its middle.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from fastem.common.checks import Array

Shape = tuple[int, int]


def lag_shape(shape: Shape) -> Shape:
    """The shape of an array's lags."""
    return 2 * shape[0] - 1, 2 * shape[1] - 1


@lru_cache(maxsize=2)
def lag_index(shape: Shape) -> Array:
    """For each pair of antennas, the flat position of their lag."""
    row, column = np.divmod(np.arange(shape[0] * shape[1]), shape[1])
    position = row * lag_shape(shape)[1] + column
    return np.subtract.outer(position, position) + position[-1]


def pair_counts(shape: Shape) -> Array:
    """How many pairs of antennas have each lag."""
    rows, columns = (side - abs(np.arange(1 - side, side)) for side in shape)
    return np.outer(rows, columns)


def to_matrices(lags: Array, shape: Shape) -> Array:
    """Expand (K, lags) to (K, N, N)."""
    return np.take(lags.reshape(len(lags), -1), lag_index(shape), axis=1)


@lru_cache(maxsize=2)
def _pairs_by_lag(shape: Shape) -> Array:
    return np.argsort(lag_index(shape), axis=None, kind="stable")


def diagonal_sums(matrices: Array, shape: Shape) -> Array:
    """Sum (K, N, N) over the pairs of each lag."""
    order, counts = _pairs_by_lag(shape), pair_counts(shape).ravel()
    by_lag = np.take(matrices.reshape(len(matrices), -1), order, axis=1)
    return np.add.reduceat(by_lag, np.cumsum(counts) - counts, axis=1).reshape(-1, *lag_shape(shape))


def from_columns(columns: Array) -> Array:
    """The lags of Hermitian Toeplitz matrices with these first columns."""
    return np.concatenate([columns[:, :0:-1].conj(), columns], axis=1)[:, None]


def _wrapped(shape: Shape, grid: Shape) -> tuple[Array, Array]:
    rows, columns = (np.arange(1 - side, side) % size for side, size in zip(shape, grid, strict=True))
    return rows[:, None], columns


def to_spectra(lags: Array, shape: Shape, grid: Shape) -> Array:
    """Σ_d lags[d] exp(−jω·d) on a grid of frequencies: (K, *grid), real for Hermitian lags."""
    folded = np.zeros((len(lags), *grid), complex)
    index: Any = (slice(None), *_wrapped(shape, grid))
    np.add.at(folded, index, lags)
    return np.fft.fft2(folded).real


def from_spectra(spectra: Array, shape: Shape) -> Array:
    """The lags of Qᴴ diag(spectrum) Q, for spectra (K, *grid) whose mean is the power."""
    return np.fft.ifft2(spectra)[:, *_wrapped(shape, spectra.shape[1:])]
