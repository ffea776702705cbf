"""Factor analysers: low rank plus diagonal."""

from collections.abc import Iterator
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from fastem.common.checks import Array
from fastem.model.lags import Shape
from fastem.priors.covariance.base import Covariances, PathCost, common_fields, root_rank
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import padded
from fastem_kernels.runtime.table import Scratch
from fastem_kernels.structure import factored
from fastem_kernels.structure.posterior import Posterior
from fastem_kernels.structure.root import RANK_STEP, Root


def posterior_table(root: Root) -> Posterior:
    """Working memory for the posterior under a root."""
    width, rank = padded(root.n_antennas), 2 * root.max_rank
    return Posterior(
        root=root,
        columns=Scratch(rank * width),
        rest=Scratch(width),
        basis=Scratch(2 * rank * width),
        weighted=Scratch(2 * rank * width),
        folded=Scratch(3 * width),
        gram=Scratch(rank * rank),
        pulled=Scratch(2 * width),
    )


def posterior_state(n: int, rank: int) -> int:
    """The reals in a state of `Posterior`."""
    return (4 + 4 * root_rank(rank)) * padded(n)


def posterior_reals(n: int, count: int, rank: int) -> tuple[int, int]:
    """The reals in a stored root, and in the working memory of its posterior."""
    width, rank = padded(n), root_rank(rank)
    return count * (rank * (2 * width + 1) + rank // RANK_STEP * width), (10 * rank + 6) * width + 4 * rank**2


def posterior_flops(n: int, rank: int, double: bool) -> tuple[int, int, int]:
    """The operations of `Posterior.condition`, `mean` and `marginals`."""
    width, size = padded(n), 2 * root_rank(rank)
    return flops.condition(width, size, double), *flops.posterior_moments(width, size)


class Factored(Covariances):
    """C = W Wᴴ + diag(ψ), with loadings (K, N, rank) and noise variances (K, N)."""

    name, fields, path = "factor", ("loadings", "diagonals"), "low-rank"

    def __init__(self, shape: Shape, loadings: Array, diagonals: Array) -> None:
        super().__init__(shape, len(loadings))
        self.loadings, self.diagonals = loadings, diagonals

    @classmethod
    def project(cls, matrices: Array, shape: Shape) -> Self:
        raise ValueError("structure is 'factor', which matrices do not determine; expected another, or use fit_mfa")

    @classmethod
    def n_parameters(cls, shape: Shape, rank: int) -> int:
        return shape[0] * shape[1] * (2 * rank + 1)

    @property
    def rank(self) -> int:
        return int(self.loadings.shape[2])

    def matrix(self, k: int) -> Array:
        return self.loadings[k] @ self.loadings[k].conj().T + np.diag(self.diagonals[k])

    def powers(self) -> Array:
        return self.antenna_powers().mean(axis=1)

    def antenna_powers(self) -> Array:
        return np.sum(abs(self.loadings) ** 2, axis=2) + self.diagonals

    def draw(self, k: int, white: Array, rng: np.random.Generator) -> Array:
        factors = rng.standard_normal((len(white), 2 * self.loadings.shape[2])).view(complex) * 0.5**0.5
        return factors @ self.loadings[k].T + white * np.sqrt(self.diagonals[k])

    def scaled(self, factor: float) -> Self:
        return type(self)(self.shape, self.loadings * np.sqrt(factor), self.diagonals * factor)

    def validate(self) -> None:
        expected = (self.count, self.n)
        if self.loadings.ndim != 3 or not self.rank or not self.loadings.shape[:2] == self.diagonals.shape == expected:
            raise ValueError(
                f"the factors have shapes {self.loadings.shape}, {self.diagonals.shape}; expected (K, N, rank), (K, N)"
            )
        if self.diagonals.dtype.kind != "f" or (self.diagonals < 0).any():
            raise ValueError("diagonals has negative or complex entries; expected variances")

    def roots(self) -> Iterator[tuple[Array, Array]]:
        for loadings, diagonal in zip(self.loadings, self.diagonals, strict=True):
            yield loadings @ np.linalg.eigh(loadings.conj().T @ loadings)[1][:, ::-1], diagonal

    @classmethod
    def prefers_dense(cls, shape: Shape, rank: int) -> bool:
        return shape[0] * shape[1] <= 8 * rank  # beyond that the factors are less work, even factored anew

    @classmethod
    def path_cost(cls, shape: Shape, count: int, rank: int, double: bool) -> PathCost:
        n = shape[0] * shape[1]
        (held, scratch), (condition, mean, marginals) = (
            posterior_reals(n, count, rank),
            posterior_flops(n, rank, double),
        )
        shrink, state = mean + flops.combine(2 * padded(n)), posterior_state(n, rank)
        return PathCost(
            shrink,
            shrink + flops.dot(2 * padded(n)),
            state,
            held,
            scratch + state + 5 * padded(n),
            condition,
            0,
            marginals + 3 * padded(n),
        )

    def table(self, real: DTypeLike) -> factored.Factored:
        return factored.Factored(
            **common_fields(self.n, self.powers(), posterior_state(self.n, self.rank), real),
            posterior=posterior_table(self.root_table(real)),
            blocks=Scratch(3 * padded(self.n)),
        )
