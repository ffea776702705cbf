"""What an estimator needs from a prior."""

import hashlib
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import scipy  # its subpackages load on first use
from numpy.typing import DTypeLike

from fastem.common.checks import Array
from fastem.model.lags import Shape
from fastem.model.receiver import Receiver
from fastem.priors.covariance import Covariances, Toeplitz
from fastem.priors.path_loss import DB, PathLoss
from fastem.storage.archive import Format
from fastem.storage.atomic import PathLike
from fastem_kernels.selection.base import Selection
from fastem_kernels.structure.base import Structure
from fastem_kernels.structure.root import Root

if TYPE_CHECKING:
    from fastem.priors.mixture import GaussianMixture

FORMAT = Format("a prior", 2, "expected a file from prior.save or 'fastem fit'")


class Delays(NamedTuple):
    """The power of each tap, over that of the channel at a gain of 1."""

    profile: Array  # its mean
    centres: Array  # the mean of its logarithm
    variances: Array  # and the variance
    fading: float  # the variance of the logarithm of their sum


ONE_TAP = Delays(np.ones(1), np.zeros(1), np.zeros(1), 0.0)


class Description(ABC):
    """What the rest of fastem asks a prior. None of it is public. The defaults suit one Toeplitz Gaussian at a time."""

    kind: ClassVar[str]  # its name in a file
    adapts: ClassVar[bool] = False  # whether its covariance follows the power of each observation
    path_loss: PathLoss | None = None
    batch_length: int | None = None  # the number of observations, if it has a covariance for each
    n_taps: int | None = None
    delays: Delays = ONE_TAP
    n_antennas: Any
    power: Any

    def sizes(self, path: str) -> tuple[int, int, type[Covariances], str]:
        """The components, the rank, the structure, and the path that the requested one comes to."""
        if path == "dense":
            raise ValueError(f"path is 'dense' for a {type(self).__name__}, whose filters are 'fft'; expected 'auto'")
        return 1, self.n_antennas, Toeplitz, "fft"

    def own_tables(self, real: DTypeLike, n_rows: int) -> tuple[Selection, Structure, Root] | None:
        """The kernels' tables at unit power, if it gives each observation a Gaussian of its own."""
        return None

    def at(self, t: int) -> "Description":
        """The prior of observation t of a batch."""
        return self

    def first(self, count: int) -> Self:
        """The prior of the first observations of a batch."""
        return self

    def row_gains(self, receiver: Receiver, count: int, gain: float | None) -> Array:
        """Gains (count, rows) that are typical of the prior, as shuffled quantiles; or else the given one."""
        users, rng, (_, centres, variances, _) = receiver.n_users, np.random.default_rng(0), self.delays
        logs = np.full((count, users), np.log(gain or 1.0))
        if self.path_loss and not gain:
            quantiles = self.path_loss.centre + self.path_loss.variance**0.5 * scipy.special.ndtri(
                (np.arange(count) + 0.5) / count
            )
            logs = rng.permuted(np.tile(quantiles, (users, 1)), axis=1).T
        taps = np.exp(centres + np.sqrt(variances) * rng.standard_normal((count, users, len(centres))))
        return (np.exp(logs)[..., None] * taps / taps.sum(axis=2, keepdims=True)).reshape(count, -1)

    def fading(self) -> float:
        """About the variance of a channel's log-power at a known gain: tr C² / (tr C)², if there is a C to ask."""
        return min(8 / self.n_antennas, 1.0)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Channels (count, N) of a gain of 1. A prior that cannot be sampled gives white ones of its power."""
        return rng.standard_normal((count, 2 * self.n_antennas)).view(complex) * np.sqrt(self.power / 2)

    def antenna_powers(self) -> Array:
        """E|h[n]|², (N,)."""
        return np.full(self.n_antennas, self.power)

    def stored_arrays(self) -> dict[str, Any]:
        """What `save` stores. A subclass adds its own."""
        return {"log_gain": np.array(self.path_loss)} if self.path_loss else {}

    @classmethod
    @abstractmethod
    def from_arrays(cls, shape: Shape, arrays: dict[str, Array]) -> Self:
        """Check and restore what `save` stored."""


class Prior(Description):
    """A conditionally Gaussian distribution of channels with zero mean. Not meant to be subclassed by users."""

    _shape: Shape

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
        return self.path_loss and (DB * self.path_loss.centre, DB * self.path_loss.variance**0.5)

    @property
    @abstractmethod
    def power(self) -> float:
        """E‖h‖² / N."""

    @property
    @abstractmethod
    def n_parameters(self) -> int:
        """The real numbers that describe the prior."""

    @property
    def identifier(self) -> str:
        """16 hexadecimal digits that tell priors apart. Saving and loading keep them, and an export states them."""
        digest = hashlib.sha256(f"{self.kind}{self._shape}".encode())
        for name, values in sorted(self.stored_arrays().items()):
            digest.update(name.encode() + np.ascontiguousarray(values).tobytes())
        return digest.hexdigest()[:16]

    def mixture_of(self, t: int) -> "GaussianMixture":
        """The mixture that observation t is drawn from. A VAE has none, and raises ValueError."""
        raise ValueError(f"method is 'blmmse' for a {type(self).__name__}; expected 'map', 'ep' or 'em'")

    def save(self, path: PathLike) -> None:
        """Write a versioned .npz file, atomically and under exactly this name."""
        FORMAT.write(path, {"kind": self.kind, "array_shape": self._shape} | self.stored_arrays())
