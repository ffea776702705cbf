"""Unstructured covariances, and the dense path that any structure can take."""

from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from fastem import layout
from fastem.checks import Array
from fastem.model.lags import Shape
from fastem.priors.covariance.base import TOLERANCE, Covariances, PathCost, common_fields, psd_deficit
from fastem_kernels import flops
from fastem_kernels.linear import padded
from fastem_kernels.runtime.memory import aligned
from fastem_kernels.runtime.simd import LANES
from fastem_kernels.runtime.table import Scratch
from fastem_kernels.structure.spectral import Dense


class Full(Covariances):
    """(K, N, N) Hermitian matrices."""

    name, fields = "full", ("entries",)

    def __init__(self, shape: Shape, entries: Array) -> None:
        super().__init__(shape, len(entries))
        self.entries = entries

    @classmethod
    def project(cls, matrices: Array, shape: Shape) -> Self:
        return cls(shape, (matrices + matrices.conj().swapaxes(1, 2)) / 2)

    @classmethod
    def n_parameters(cls, shape: Shape, rank: int) -> int:
        return (shape[0] * shape[1]) ** 2

    def matrix(self, k: int) -> Array:
        return self.entries[k]

    def powers(self) -> Array:
        return np.trace(self.entries, axis1=1, axis2=2).real / self.n

    def scaled(self, factor: float) -> Self:
        return type(self)(self.shape, self.entries * factor)

    def validate(self) -> None:
        if self.entries.shape[1:] != (self.n, self.n):
            raise ValueError(f"covariances has shape {self.entries.shape}; expected (K, {self.n}, {self.n})")
        for k, matrix in enumerate(self.entries):
            if (gap := abs(matrix - matrix.conj().T).max()) > TOLERANCE * abs(matrix).max():
                raise ValueError(
                    f"covariances[{k}] differs from its conjugate transpose by {gap:.3g}; expected Hermitian"
                )
            psd_deficit(f"covariances[{k}]", matrix)


def dense_cost(n: int, count: int, rank: int, double: bool, filtered: bool) -> PathCost:
    """The cost of `dense_table`, where `rank` eigenvalues rise above the noise."""
    width = padded(n)
    return PathCost(
        shrink=width // LANES * flops.panel(width),
        score=padded(rank) // LANES * (flops.panel(width) + LANES * (10 + flops.log(double))) + LANES,
        state=width,
        held=count * (width + (6 if filtered else 4) * width**2),
        scratch=5 * width,
        factor=width * (4 + flops.log(double)) + LANES,
        decompose=(36 + 8 * filtered) * n**3,  # the symmetric QR algorithm takes about 9 N³ complex operations
    )


def dense_table(covariances: Covariances, real: DTypeLike, filter_shift: float | None) -> Dense:
    """Eigenvectors for any noise level, and the filter W for one."""
    count, width = covariances.count, padded(covariances.n)
    eigenvalues = aligned(count * width, real)
    analysis, synthesis = (aligned(count * 2 * width**2, real) for _ in range(2))
    filters = aligned(count * 2 * width**2 if filter_shift else 0, real)
    for k, (values, vectors) in enumerate(covariances.eigen()):
        eigenvalues.reshape(count, -1)[k, : covariances.n] = values
        analysis.reshape(count, -1)[k] = layout.panels(vectors.conj().T, real)
        synthesis.reshape(count, -1)[k] = layout.panels(vectors, real)
        if filter_shift:
            wiener = (vectors * (values / (values + filter_shift))) @ np.conj(vectors.T)
            filters.reshape(count, -1)[k] = layout.panels(wiener, real)
    return Dense(
        **common_fields(covariances.n, count, width, real),
        eigenvalues=eigenvalues,
        analysis=analysis,
        synthesis=synthesis,
        filter_shift=filter_shift or -1.0,
        filters=filters,
        coordinates=Scratch(2 * width),
    )
