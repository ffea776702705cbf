"""An estimator's checked options."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastem.common import checks, threads
from fastem.common.choices import PATHS, SELECTIONS
from fastem.engine.tables.design import Design, is_double
from fastem.engine.tables.likelihood import unit_response
from fastem.engine.tables.methods import METHODS
from fastem.engine.tables.pilots import PilotSizes
from fastem.model.receiver import Receiver
from fastem.priors.base import Prior


@dataclass(frozen=True)
class Options:
    """The arguments of `Estimator`, after the prior and the receiver."""

    method: str
    selection: str
    dtype: Any
    tol: float | None
    max_iter: int | None
    threads: int | None
    path: str
    memory_limit: float

    def __post_init__(self) -> None:
        checks.one_of("method", self.method, METHODS)
        checks.one_of("selection", self.selection, SELECTIONS)
        checks.one_of("path", self.path, PATHS)
        threads.resolve(self.threads)
        if self.tol is not None:
            checks.positive("tol", self.tol, or_zero=True)
        if self.max_iter is not None:
            checks.count("max_iter", self.max_iter)
        if self.memory_limit != np.inf:
            checks.positive("memory_limit", self.memory_limit)

    def design(self, prior: Prior, receiver: Receiver) -> Design:
        """The sizes and choices that they come to."""
        n, (count, rank, structure, path) = prior.n_antennas, prior.sizes(self.path)
        if prior.n_taps != receiver.n_taps:
            needed = (
                "expected a prior from fit_wideband"
                if prior.n_taps is None
                else f"expected n_taps={prior.n_taps} (--taps {prior.n_taps})"
            )
            raise ValueError(
                f"the receiver has n_taps={receiver.n_taps}, but the prior has {prior.n_taps or 'no'} taps; {needed}"
            )
        return Design(
            prior.array_shape,
            receiver.n_pilots,
            count,
            rank,
            structure,
            self.method,
            self.selection,
            path,
            double=is_double(self.dtype),
            one_bit=receiver.quantizer.is_sign,
            ideal=bool((unit_response(receiver, n)[0] == 1).all()),
            offset=bool(receiver.offsets(n).any()),
            n_users=receiver.n_users,
            n_taps=receiver.n_taps or 1,
            shifted=PilotSizes.of(receiver).shifted,
        )
