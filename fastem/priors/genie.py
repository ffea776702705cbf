"""The true covariance of each observation: a bound for every learned prior."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fastem.common import checks
from fastem.common.checks import Array
from fastem.model import lags
from fastem.model.lags import Shape
from fastem.model.scm import Simulation
from fastem.priors.base import Prior
from fastem.priors.covariance import Toeplitz
from fastem.priors.covariance.base import root_rank
from fastem.priors.covariance.toeplitz import columns_table, toeplitz_table
from fastem.priors.mixture import GaussianMixture
from fastem_kernels.selection.base import Genie, Selection
from fastem_kernels.structure.base import Structure
from fastem_kernels.structure.root import PivotedRoot, Root


class GeniePrior(Prior):
    """One Toeplitz Gaussian for each observation of a batch, in its order.

    `covariances` is a `Simulation`, or first columns (T, N). An estimator with this prior takes
    exactly T observations at a time; slice the prior to take fewer. With U users it has T·U covariances,
    user by user within each observation.
    """

    kind = "genie"

    def __init__(self, covariances: Simulation | ArrayLike) -> None:
        if isinstance(covariances, Simulation):
            planar = covariances.covariance_lags
            self._adopt(lags.from_columns(covariances.covariance_columns) if planar is None else planar.copy())
            return
        columns = checks.finite("covariances", covariances).astype(complex)
        if columns.ndim != 2 or not columns.size:
            raise ValueError(f"covariances has shape {columns.shape}; expected first columns (T, N)")
        self._adopt(lags.from_columns(columns)).parts.validate()
        if not self.power > 0:
            raise ValueError("covariances is all zero; expected some power")

    def _adopt(self, values: Array) -> Self:
        self._shape = (values.shape[1] + 1) // 2, (values.shape[2] + 1) // 2
        self.parts, self.batch_length = Toeplitz(self._shape, values), len(values)
        return self

    def __len__(self) -> int:
        return self.parts.count

    def __getitem__(self, part: slice) -> Self:
        """The prior of some of the observations."""
        if not isinstance(part, slice) or not len(self.parts.lags[part]):
            raise ValueError(f"the index is {part!r}; expected a slice that keeps some of {len(self)} observations")
        return object.__new__(type(self))._adopt(self.parts.lags[part])

    @property
    def power(self) -> float:
        """The mean of tr C_t / N."""
        return float(self.parts.powers().mean())

    @property
    def n_parameters(self) -> int:
        """The real numbers in all covariances."""
        return len(self) * Toeplitz.n_parameters(self.array_shape, 0)

    def first(self, count: int) -> Self:
        return self[:count]

    def fading(self) -> float:
        return float(self.parts.concentrations().mean())

    def at(self, t: int) -> GaussianMixture:
        return self.mixture_of(t)

    def mixture_of(self, t: int) -> GaussianMixture:
        return GaussianMixture(np.ones(1), Toeplitz(self.array_shape, self.parts.lags[t : t + 1]))

    def own_tables(self, real: DTypeLike, n_rows: int) -> tuple[Selection, Structure, Root]:
        parts, n = self.parts.scaled(1 / self.power), self.n_antennas
        columns = parts.columns() if self._shape[0] == 1 else columns_table(None, n)  # a planar root is never asked for
        structure = toeplitz_table(columns, n, real) if self._shape[0] == 1 else parts.table(real)
        root = PivotedRoot(n_antennas=n, max_rank=root_rank(n), toeplitz=columns)
        return Genie(n_components=1, n_rows=n_rows), structure, root

    def stored_arrays(self) -> dict[str, Any]:
        return {"lags": self.parts.lags}

    @classmethod
    def from_arrays(cls, shape: Shape, arrays: dict[str, Array]) -> Self:
        parts = Toeplitz(shape, checks.finite("lags", arrays["lags"]).astype(complex))
        parts.validate()
        return object.__new__(cls)._adopt(parts.lags)

    def __repr__(self) -> str:
        return f"<GeniePrior: {len(self)} covariances, {self.n_antennas} antennas>"
