"""What an estimator needs from a prior."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import DTypeLike
from scipy.special import ndtri

from fastem.checks import Array
from fastem.model.lags import Shape
from fastem.model.receiver import Receiver
from fastem.priors.archive import write_archive
from fastem.priors.path_loss import DB, PathLoss
from fastem.storage.atomic import PathLike
from fastem_kernels.selection.base import Selection
from fastem_kernels.structure.base import Structure
from fastem_kernels.structure.root import Root


class Prior(ABC):
    """A conditionally Gaussian distribution of channels with zero mean. Not meant to be subclassed by users."""

    _kind: ClassVar[str]  # its name in a file
    _adapts: ClassVar[bool] = False  # whether its covariance follows the power of each observation
    _shape: Shape
    _path_loss: PathLoss | None = None

    @property
    def n_antennas(self) -> int:
        """N."""
        return self._shape[0] * self._shape[1]

    @property
    def array_shape(self) -> tuple[int, int]:
        """(rows, columns); a linear array has one row."""
        return self._shape

    @property
    def path_loss_db(self) -> tuple[float, float] | None:
        """The mean and deviation of a channel's power over `power`, in dB; None for channels of one power."""
        return self._path_loss and (DB * self._path_loss.centre, DB * self._path_loss.variance**0.5)

    def _row_gains(self, receiver: Receiver, count: int, gain: float | None) -> Array:
        """Gains (count, rows) that are typical of the prior, as shuffled quantiles; or else the given one."""
        rows = receiver._matrix.shape[1]
        if gain or not self._path_loss:
            return np.full((count, rows), gain or 1.0)
        logs = self._path_loss.centre + self._path_loss.variance**0.5 * ndtri((np.arange(count) + 0.5) / count)
        return np.exp(np.random.default_rng(0).permuted(np.tile(logs, (rows, 1)), axis=1).T)

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        """Channels (count, N) of a gain of 1. A prior that cannot be sampled gives white ones of its power."""
        return rng.standard_normal((count, 2 * self.n_antennas)).view(complex) * np.sqrt(self.power / 2)

    def _antenna_powers(self) -> Array:
        """E|h[n]|², (N,)."""
        return np.full(self.n_antennas, self.power)

    @property
    @abstractmethod
    def power(self) -> float:
        """E‖h‖² / N."""

    @property
    @abstractmethod
    def n_parameters(self) -> int:
        """The real numbers that describe the prior."""

    def save(self, path: PathLike) -> None:
        """Write a versioned .npz file, atomically and under exactly this name."""
        write_archive(path, self._kind, self._shape, self._stored_arrays())

    def _stored_arrays(self) -> dict[str, Any]:
        return self._arrays() | ({"log_gain": np.array(self._path_loss)} if self._path_loss else {})

    @abstractmethod
    def _arrays(self) -> dict[str, Any]:
        """What `save` stores."""

    @classmethod
    @abstractmethod
    def _from_arrays(cls, shape: Shape, arrays: dict[str, Array]) -> Self:
        """Check and restore what `save` stored."""


class ConditionalPrior(Prior):
    """A prior that gives each observation one Gaussian of its own."""

    @abstractmethod
    def _tables(self, real: DTypeLike) -> tuple[Selection, Structure, Root]:
        """The kernels' tables, at unit power."""
