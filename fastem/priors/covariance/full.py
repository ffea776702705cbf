"""Unstructured covariances, and the dense path that any structure can take."""

from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from fastem.common.checks import Array
from fastem.model.lags import Shape
from fastem.priors.covariance.base import TOLERANCE, Covariances, PathCost, common_fields, psd_deficit
from fastem_kernels.numerics import flops, layout
from fastem_kernels.numerics.algebra import padded
from fastem_kernels.runtime.memory import aligned
from fastem_kernels.runtime.simd import LANES
from fastem_kernels.runtime.table import Scratch
from fastem_kernels.structure.dense import Dense, Mirrored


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


def dense_cost(n: int, count: int, rank: int, double: bool, filtered: bool, mirrored: bool) -> PathCost:
    """The cost of `dense_table`, where `rank` eigenvalues rise above the noise."""
    width = padded(n)
    panel, mirror = flops.panel(width, mirrored), mirrored * flops.mirror(width)
    analysis = padded(rank) // LANES * (panel + 2 * LANES)
    synthesis = width // LANES * flops.panel(-(-rank // 4) * 4, mirrored)
    return PathCost(
        shrink=(
            width // LANES * panel if filtered and padded(rank) + -(-rank // 4) * 4 >= width else analysis + synthesis
        )
        + 2 * mirror,
        freedom=width + LANES,
        score=padded(rank) // LANES * (panel + flops.scored_panel(double)) + LANES,
        scored=mirror,
        state=width + LANES,
        held=count * (width + (2 + filtered) * (1 if mirrored else 2) * width**2),
        scratch=(9 if mirrored else 5) * width,
        factor=flops.gains(width, double),
        # The symmetric QR algorithm takes about 9 N³ operations, each of four real ones unless it is mirrored.
        decompose=(9 + 2 * filtered) * n**3 * (1 if mirrored else 4),
    )


def dense_table(
    covariances: Covariances, real: DTypeLike, filter_shift: float | None, negligible: float = 0.0
) -> Dense:
    """Eigenvectors for any noise level, and the filter W for one."""
    count, width, mirrored = covariances.count, padded(covariances.n), covariances.mirrored
    size, eigenvalues = (1 if mirrored else 2) * width**2, aligned(count * width, real)
    analysis, synthesis, filters = (aligned(count * size * used, real) for used in (1, 1, bool(filter_shift)))
    for k in range(count):
        matrix = covariances.matrix(k)
        values, vectors = np.linalg.eigh(matrix.real - matrix.imag[:, ::-1] if mirrored else matrix.astype(complex))
        values, vectors, part = np.maximum(values[::-1], 0), vectors[:, ::-1], slice(k * size, (k + 1) * size)
        eigenvalues[k * width : k * width + len(values)], adjoint = values, np.ascontiguousarray(vectors.conj().T)
        analysis[part], synthesis[part] = layout.panels(adjoint, real), layout.panels(vectors, real)
        if filter_shift:
            filters[part] = layout.panels((vectors * (values / (values + filter_shift))) @ adjoint, real)
    rooms: dict = {name: Scratch(2 * width) for name in ("mirrored", "entered") if mirrored}
    return (Mirrored if mirrored else Dense)(
        **common_fields(covariances.n, covariances.powers(), width + LANES, real),
        **rooms,
        eigenvalues=eigenvalues,
        analysis=analysis,
        synthesis=synthesis,
        filter_shift=filter_shift or -1.0,
        filters=filters,
        negligible=negligible,
        coordinates=Scratch(2 * width),
    )
