"""Circulant covariances of linear arrays, and block-circulant ones of planar arrays."""

from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from fastem.common.checks import Array
from fastem.model import lags
from fastem.model.lags import Shape
from fastem.priors.covariance.base import Covariances, PathCost, common_fields
from fastem_kernels.numerics import flops, layout
from fastem_kernels.numerics.algebra import padded
from fastem_kernels.runtime.simd import LANES
from fastem_kernels.structure import spectral

# About where the FFT path overtakes the dense one in a whole call: for powers of two, and otherwise
CROSSOVER = 64
CHIRP_CROSSOVER = 224


class Circulant(Covariances):
    """Eigenvalues (K, rows, columns), in the order of the DFT's bins."""

    name, fields, path = "circulant", ("spectra",), "fft"
    mirrored = True

    def __init__(self, shape: Shape, spectra: Array) -> None:
        super().__init__(shape, len(spectra))
        self.spectra = spectra

    @classmethod
    def project(cls, matrices: Array, shape: Shape) -> Self:
        spectra = lags.to_spectra(lags.diagonal_sums(matrices, shape), shape, shape) / matrices.shape[-1]
        return cls(shape, np.maximum(spectra, 0))

    @classmethod
    def n_parameters(cls, shape: Shape, rank: int) -> int:
        return shape[0] * shape[1]

    def matrix(self, k: int) -> Array:
        return lags.to_matrices(lags.from_spectra(self.spectra[k : k + 1], self.shape), self.shape)[0]

    def powers(self) -> Array:
        return self.spectra.mean(axis=(1, 2))

    def scaled(self, factor: float) -> Self:
        return type(self)(self.shape, self.spectra * factor)

    def validate(self) -> None:
        if self.spectra.shape[1:] != self.shape or self.spectra.dtype.kind != "f" or (self.spectra < 0).any():
            raise ValueError(
                f"spectra is {self.spectra.dtype}{self.spectra.shape}; expected (K, *{self.shape}), all ≥ 0"
            )

    def lag_sums(self) -> Array:
        return lags.from_spectra(self.spectra, self.shape) * lags.pair_counts(self.shape)

    @classmethod
    def prefers_dense(cls, shape: Shape, rank: int) -> bool:
        return shape[0] * shape[1] < (CROSSOVER if layout.fft_shape(shape) == shape else CHIRP_CROSSOVER)

    @classmethod
    def path_cost(cls, shape: Shape, count: int, rank: int, double: bool) -> PathCost:
        width, tables = padded(shape[0] * shape[1]), layout.dft_reals(shape)
        shrink, factor = flops.circulant_shrink(width, layout.dft_flops(shape)), flops.gains(width, double)
        return PathCost(
            shrink,
            shrink + flops.dot(2 * width),
            width,
            count * width + tables,
            2 * width + tables // 2,
            factor,
            0,
            width + LANES,
        )

    def table(self, real: DTypeLike) -> spectral.Circulant:
        return spectral.Circulant(
            **common_fields(self.n, self.powers(), padded(self.n), real),
            eigenvalues=layout.rows(layout.dft_order(self.spectra), real),
            dft=layout.dft_table(self.shape, real),
        )
