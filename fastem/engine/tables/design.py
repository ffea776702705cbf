"""The sizes and choices that fix an estimator's tables, and so its cost."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastem.engine.tables.pilots import PilotSizes
from fastem.model.lags import Shape
from fastem.priors.covariance import Covariances
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import padded


def is_double(dtype: Any) -> bool:
    """Check an estimator's dtype."""
    try:
        return [np.dtype(np.complex64), np.dtype(np.complex128)].index(np.dtype(dtype)) == 1
    except (TypeError, ValueError):
        raise ValueError(f"dtype is {dtype!r}; expected complex64 or complex128") from None


@dataclass(frozen=True)
class Design:
    """Everything but the numbers in the prior and the receiver."""

    shape: Shape
    n_pilots: int
    n_components: int
    rank: int
    structure: type[Covariances]
    method: str
    selection: str
    path: str  # as asked for: "auto", "dense" or "fft"
    double: bool
    one_bit: bool
    ideal: bool = True  # whether all antennas have one response
    offset: bool = False
    n_users: int = 1
    n_taps: int = 1
    shifted: bool = False  # whether all users send cyclic shifts of one sequence

    @property
    def n(self) -> int:
        """N."""
        return self.shape[0] * self.shape[1]

    @property
    def n_rows(self) -> int:
        """U·L."""
        return self.n_users * self.n_taps

    @property
    def width(self) -> int:
        """N, padded to whole vectors."""
        return padded(self.n)

    @property
    def real(self) -> np.dtype:
        """The kernels' precision."""
        return np.dtype(np.float64 if self.double else np.float32)

    @property
    def dense(self) -> bool:
        """Whether the filters are dense."""
        return self.path == "dense" or (self.path == "auto" and self.structure.prefers_dense(self.shape, self.rank))

    @property
    def pilots(self) -> PilotSizes:
        """What decides the form of the pilots."""
        return PilotSizes(self.n_pilots, self.n_users, self.n_taps, self.shifted)

    @property
    def steps(self) -> flops.Steps:
        """The operations of the quantizer on one real sample."""
        return flops.adc(self.one_bit, self.offset, self.double)

    @property
    def passes(self) -> flops.Passes:
        """The operations of the passes over the samples."""
        return flops.passes(self.width, self.n_pilots, self.n_rows, self.pilots.flops, self.steps, self.ideal)

    def __post_init__(self) -> None:
        if self.path not in ("auto", "dense", self.structure.path):
            suited = "toeplitz or circulant" if self.path == "fft" else "factor"
            raise ValueError(f"path is {self.path!r} for a {self.structure.name} prior; expected a {suited} prior")
