"""What an estimator needs from a prior."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

from numpy.typing import DTypeLike

from fastem.atomic import PathLike
from fastem.checks import Array
from fastem.model.lags import Shape
from fastem.priors.archive import write_archive
from fastem_kernels.selection.base import Selection
from fastem_kernels.structure.base import Structure
from fastem_kernels.structure.root import Root


class Prior(ABC):
    """A conditionally Gaussian distribution of channels with zero mean. Not meant to be subclassed by users."""

    _kind: ClassVar[str]  # its name in a file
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
    @abstractmethod
    def power(self) -> float:
        """E‖h‖² / N."""

    @property
    @abstractmethod
    def n_parameters(self) -> int:
        """The real numbers that describe the prior."""

    def save(self, path: PathLike) -> None:
        """Write a versioned .npz file, atomically and under exactly this name."""
        write_archive(path, self._kind, self._shape, self._arrays())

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
