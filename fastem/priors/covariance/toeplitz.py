"""Toeplitz covariances of linear arrays, and block-Toeplitz ones of planar arrays."""

from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from fastem.common.checks import Array
from fastem.model import lags as lag_tools
from fastem.model.lags import Shape
from fastem.priors.covariance.base import TOLERANCE, Covariances, PathCost, common_fields, psd_deficit
from fastem_kernels.numerics import flops, layout
from fastem_kernels.numerics.algebra import padded
from fastem_kernels.runtime.simd import LANES
from fastem_kernels.runtime.table import DoubleScratch, Scratch
from fastem_kernels.structure import toeplitz
from fastem_kernels.structure.base import Structure
from fastem_kernels.structure.block_toeplitz import BlockToeplitz

# About where the FFT path overtakes the dense one in a whole call
CROSSOVER = 384
PLANAR_CROSSOVER = 2048  # for memory, not speed: dense tables grow as N² for each component
TYPICAL_CG_STEPS = 12


def levinson_flops(n: int) -> int:
    """The operations of `toeplitz.levinson`."""
    return sum(8 * padded(m) + 2 * LANES + 16 * padded(m + 1) for m in range(1, n))


def columns_table(columns: Array | None, n: int, n_own: int = 0) -> toeplitz.Columns:
    """Stored first columns, or room for `n_own` that come with each observation."""
    plane = padded(n) + LANES
    stored = np.zeros(0) if columns is None else layout.planes(columns, np.float64, plane)
    own = DoubleScratch(2 * plane * n_own)
    return toeplitz.Columns(plane=plane, n_stored=0 if columns is None else len(columns), stored=stored, own=own)


def toeplitz_table(columns: toeplitz.Columns, n: int, real: DTypeLike) -> toeplitz.Toeplitz:
    """The Gohberg–Semencul path."""
    grid = layout.grid_table((1, n), layout.convolution_shape((1, n)), real)
    return toeplitz.Toeplitz(
        **common_fields(n, columns.stored[:: 2 * columns.plane], 4 * grid.fft.size + grid.width + LANES, real),
        columns=columns,
        grid=grid,
        levinson_flops=levinson_flops(n),
        predictor=DoubleScratch(2 * columns.plane),
        reversed=DoubleScratch(2 * columns.plane),
        first=Scratch(2 * grid.fft.size),
        second=Scratch(2 * grid.fft.size),
    )


class Toeplitz(Covariances):
    """Lags (K, 2·rows − 1, 2·columns − 1)."""

    name, fields, path = "toeplitz", ("lags",), "fft"
    mirrored = True

    def __init__(self, shape: Shape, lags: Array) -> None:
        super().__init__(shape, len(lags))
        self.lags = lags

    @classmethod
    def project(cls, matrices: Array, shape: Shape) -> Self:
        means = lag_tools.diagonal_sums(matrices, shape) / lag_tools.pair_counts(shape)
        return cls(shape, (means + means[:, ::-1, ::-1].conj()) / 2)

    @classmethod
    def n_parameters(cls, shape: Shape, rank: int) -> int:
        return int(np.prod(lag_tools.lag_shape(shape)))

    def matrix(self, k: int) -> Array:
        return lag_tools.to_matrices(self.lags[k : k + 1], self.shape)[0]

    def powers(self) -> Array:
        return self.lags[:, self.shape[0] - 1, self.shape[1] - 1].real

    def scaled(self, factor: float) -> Self:
        return type(self)(self.shape, self.lags * factor)

    def validate(self) -> None:
        """Also lifts the diagonal by what rounding took: Levinson's recursion needs it at high SNR."""
        if self.lags.shape[1:] != lag_tools.lag_shape(self.shape):
            raise ValueError(f"lags has shape {self.lags.shape}; expected (K, *{lag_tools.lag_shape(self.shape)})")
        for k, lags in enumerate(self.lags):
            if abs(lags - lags[::-1, ::-1].conj()).max() > TOLERANCE * abs(lags).max():
                raise ValueError(f"covariances[{k}] differs from its conjugate transpose; expected Hermitian")
            lags[self.shape[0] - 1, self.shape[1] - 1] += psd_deficit(f"covariances[{k}]", self.matrix(k))

    def lag_sums(self) -> Array:
        return self.lags * lag_tools.pair_counts(self.shape)

    def columns(self) -> toeplitz.Columns:
        """The first columns of a linear array's covariances, for the kernels."""
        return columns_table(self.lags[:, 0, self.n - 1 :], self.n)

    @classmethod
    def prefers_dense(cls, shape: Shape, rank: int) -> bool:
        return shape[0] * shape[1] < (CROSSOVER if shape[0] == 1 else PLANAR_CROSSOVER)

    @classmethod
    def path_cost(cls, shape: Shape, count: int, rank: int, double: bool) -> PathCost:
        n, size = shape[0] * shape[1], int(np.prod(layout.convolution_shape(shape)))
        width, fft = padded(n), flops.fft(size)
        if shape[0] > 1:
            step = flops.dot(2 * width) + 2 * flops.convolve(size, fft) + flops.conjugate_step(width)
            shrink = 2 * flops.dot(2 * width) + TYPICAL_CG_STEPS * step
            held, factor = count * (2 * size + width) + 2 * size, 2 * size + flops.gains(width, double)
            return PathCost(
                shrink, shrink + flops.dot(2 * width), size + width, held, 3 * size + 9 * width, factor, 6 * n**3
            )
        shrink, column = flops.toeplitz_shrink(width, size, fft), (2 if double else 4) * (width + LANES)
        held, scratch = count * column + 2 * size, 8 * size + 3 * width + 2 * column
        return PathCost(
            shrink, shrink + flops.dot(2 * width), 4 * size + width + LANES, held, scratch, levinson_flops(n) + 2 * fft
        )

    def table(self, real: DTypeLike) -> Structure:
        if self.shape[0] == 1:
            return toeplitz_table(self.columns(), self.n, real)
        shape = layout.convolution_shape(self.shape)
        grid, size = layout.grid_table(self.shape, shape, real), shape[0] * shape[1]
        eigenvalues = np.array([np.linalg.eigvalsh(self.matrix(k)) for k in range(self.count)])
        return BlockToeplitz(
            **common_fields(self.n, self.powers(), size + grid.width, real),
            grid=grid,
            spectra=layout.flat(layout.fft_order(lag_tools.to_spectra(self.lags, self.shape, shape)) / size, real),
            smoothed=layout.flat(layout.fft_order(self.periodograms(shape)), real),
            eigenvalues=layout.rows(np.maximum(eigenvalues, 0), real),
            buffer=Scratch(2 * size),
            vectors=Scratch(6 * grid.width),
        )
