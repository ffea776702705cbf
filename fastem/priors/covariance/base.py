"""What every structure of covariances provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import DTypeLike

from fastem.common.checks import Array
from fastem.model import lags
from fastem.model.lags import Shape
from fastem_kernels.numerics import layout
from fastem_kernels.numerics.algebra import padded
from fastem_kernels.runtime.memory import aligned
from fastem_kernels.runtime.table import Scratch
from fastem_kernels.structure.base import Structure
from fastem_kernels.structure.root import RANK_STEP, StoredRoot

DECOMPOSED = 256  # antennas, up to which a draw may cost N³
TOLERANCE = 1e-5  # relative; admits matrices that were stored in float32


@dataclass(frozen=True)
class PathCost:
    """The cost of one way to filter, from sizes alone. Sizes count reals."""

    shrink: int  # operations of one M-step
    score: int  # and of one component's exact score
    state: int  # what one stored shift holds for each component
    held: int  # the other tables, for all components
    scratch: int
    factor: int  # operations for each component and stored shift
    decompose: int = 0  # and for each component, before that
    freedom: int = 0  # operations of tr W
    scored: int = 0  # and those before the first score


def common_fields(n: int, powers: Array, state_size: int, real: DTypeLike) -> dict[str, Any]:
    """The fields of every `Structure`, with no stored states yet."""
    return {
        "n_antennas": n,
        "n_components": len(powers),
        "powers": np.array(powers, float),
        "state_size": state_size,
        "n_stored": 0,
        "stored_shifts": np.zeros(0),
        "stored_states": np.zeros(0, real),
        "stored_determinants": np.zeros(0),
        "state": Scratch(state_size),
        "filtered": Scratch(2 * padded(n)),
    }


def psd_deficit(name: str, matrix: Array) -> float:
    """Return what rounding has left missing on the diagonal, or fail if it is more than rounding."""
    try:
        np.linalg.cholesky(matrix + 1e-13 * matrix.trace().real * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        low, high = np.linalg.eigvalsh(matrix)[[0, -1]]
        if low < -TOLERANCE * abs(high):
            raise ValueError(
                f"{name} has the eigenvalues {low:.3g} to {high:.3g}; expected positive semi-definite"
            ) from None
        return float(max(-low, 0))
    return 0.0


def root_rank(rank: int) -> int:
    """Round a rank up to what the kernels work in."""
    return -(-rank // RANK_STEP) * RANK_STEP


class Covariances(ABC):
    """K covariances of one structure, for an array of a known shape."""

    name: ClassVar[str]
    fields: ClassVar[tuple[str, ...]]  # the constructor's arrays, which are saved under these names
    path: ClassVar[str] = "dense"  # the name of the structure's own way to filter
    mirrored: ClassVar[bool] = False  # whether reversing the antennas conjugates each covariance

    def __init__(self, shape: Shape, count: int) -> None:
        self.shape, self.count, self.n = shape, count, shape[0] * shape[1]

    @classmethod
    @abstractmethod
    def project(cls, matrices: Array, shape: Shape) -> Self:
        """The nearest covariances of this structure to Hermitian (K, N, N) matrices."""

    @classmethod
    @abstractmethod
    def n_parameters(cls, shape: Shape, rank: int) -> int:
        """The real numbers that describe one component."""

    @abstractmethod
    def matrix(self, k: int) -> Array:
        """Component k, (N, N)."""

    @abstractmethod
    def powers(self) -> Array:
        """tr C_k / N."""

    def antenna_powers(self) -> Array:
        """The diagonals, (K, N). Those of a stationary structure are flat."""
        if self.mirrored:
            return np.repeat(self.powers()[:, None], self.n, axis=1)
        return np.array([self.matrix(k).diagonal().real for k in range(self.count)])

    def draw(self, k: int, white: Array, rng: np.random.Generator) -> Array:
        """Colour white rows (T, N) as component k. A large stationary one is taken as the nearest circulant."""
        if self.mirrored and self.n > DECOMPOSED:
            spectra = np.sqrt(self.periodograms(self.shape)[k]) * white.reshape(-1, *self.shape)
            return np.fft.ifft2(spectra, norm="ortho").reshape(white.shape)
        values, vectors = np.linalg.eigh(self.matrix(k))
        return white @ (vectors * np.sqrt(np.maximum(values, 0))).T

    @abstractmethod
    def scaled(self, factor: float) -> Self:
        """factor · C."""

    @abstractmethod
    def validate(self) -> None:
        """Fail unless the arrays, which came from outside, describe covariances."""

    @property
    def rank(self) -> int:
        """The number of columns that a square root needs, beside a diagonal."""
        return self.n

    @classmethod
    def prefers_dense(cls, shape: Shape, rank: int) -> bool:
        """Whether dense filters are faster than the structure's own path."""
        return True

    @classmethod
    def path_cost(cls, shape: Shape, count: int, rank: int, double: bool) -> PathCost:
        """The cost of `table`."""
        raise NotImplementedError

    def table(self, real: DTypeLike) -> Structure:
        """The kernels' table for the structure's own path."""
        raise NotImplementedError

    def matrices(self) -> Array:
        """All components, (K, N, N)."""
        return np.array([self.matrix(k) for k in range(self.count)])

    def eigen(self) -> Iterator[tuple[Array, Array]]:
        """Each component's eigenvalues, falling and not negative, and its eigenvectors."""
        for k in range(self.count):
            values, vectors = np.linalg.eigh(self.matrix(k))
            yield np.maximum(values[::-1], 0), vectors[:, ::-1]

    def lag_sums(self) -> Array:
        """The sum of each component over the pairs of antennas at each lag."""
        return np.concatenate([lags.diagonal_sums(self.matrix(k)[None], self.shape) for k in range(self.count)])

    def periodograms(self, grid: Shape) -> Array:
        """fᴴ C f / N for the steering vector f of each frequency on a grid."""
        return np.maximum(lags.to_spectra(self.lag_sums(), self.shape, grid) / self.n, 0)

    def concentrations(self) -> Array:
        """About tr C² / (tr C)² of each component, from its stationary part."""
        energies = np.sum(abs(self.lag_sums()) ** 2 / lags.pair_counts(self.shape), axis=(1, 2))
        return energies / np.maximum(self.n * self.powers(), 1e-150) ** 2

    def roots(self) -> Iterator[tuple[Array, Array]]:
        """Each component as B Bᴴ + diag(d), the strongest columns of B first."""
        for values, vectors in self.eigen():
            yield vectors * np.sqrt(values), np.zeros(self.n)

    def root_table(self, real: DTypeLike) -> StoredRoot:
        """The square roots for the kernels."""
        width, rank = padded(self.n), root_rank(self.rank)
        vectors, powers = aligned(self.count * rank * 2 * width, real), aligned(self.count * rank, real)
        rests = aligned(self.count * rank // RANK_STEP * width, real)
        for k, (root, diagonal) in enumerate(self.roots()):
            columns = np.pad(root.T, ((0, rank + 1 - self.rank), (0, 0)))
            energy = abs(columns) ** 2
            vectors.reshape(self.count, -1)[k] = layout.planes(columns[:-1], real)
            powers.reshape(self.count, -1)[k] = energy[:-1].sum(axis=1)
            tails = np.cumsum(energy[::-1], axis=0)[::-1][RANK_STEP::RANK_STEP]
            rests.reshape(self.count, -1)[k] = layout.rows(diagonal + tails, real)
        return StoredRoot(n_antennas=self.n, max_rank=rank, vectors=vectors, powers=powers, rests=rests)
