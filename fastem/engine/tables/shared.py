"""The tables that a selection and a method share. Each is built when first asked for."""

from functools import cached_property

import numpy as np

from fastem.common.checks import Array
from fastem.engine.tables.design import Design
from fastem.engine.tables.likelihood import likelihood_table, normalised, unit_pilots
from fastem.engine.tables.statistic import statistic_table, typical_shifts
from fastem.engine.tables.structure import with_states
from fastem.model.laws import law_of
from fastem.model.receiver import Receiver
from fastem.priors.base import Prior
from fastem.priors.covariance import Covariances
from fastem.priors.covariance.full import dense_table
from fastem.priors.mixture import mixture_of
from fastem.priors.path_loss import UNKNOWN, PathLoss
from fastem_kernels.output.likelihood import Likelihood
from fastem_kernels.selection.base import Selection
from fastem_kernels.selection.fast import scoring_spread
from fastem_kernels.solver.gain import Gauge
from fastem_kernels.structure.base import Structure
from fastem_kernels.structure.root import Root


def gauge_table(likelihood: Likelihood, receiver: Receiver, path_loss: PathLoss, real: np.dtype) -> Gauge:
    """The statistic, and the distribution under which gains are inferred."""
    statistic = statistic_table(likelihood, receiver, real)
    return Gauge(statistic=statistic, **path_loss._asdict())


class Shared:
    """A prior and a receiver in normalised units.

    `solves_at` names the shift that the method filters with, and `negligible` is a gain that its filters may leave out.
    """

    def __init__(
        self, design: Design, prior: Prior, receiver: Receiver, solves_at: str | None, floor: float, negligible: float
    ) -> None:
        self.design, self.prior, self.receiver, self.solves_at = design, prior, receiver, solves_at
        self.real, self.pilots, self.floor, self.negligible = design.real, unit_pilots(receiver), floor, negligible
        self.unit, self.noise = normalised(receiver, design.n, prior.power)
        self.law = law_of(receiver.quantizer, self.unit)
        self.likelihood = likelihood_table(receiver, design.n, prior.power, floor, self.real)

    @cached_property
    def gauge(self) -> Gauge:
        """One row's statistic and gain."""
        return gauge_table(self.likelihood, self.receiver, self.prior.path_loss or UNKNOWN, self.real)

    @cached_property
    def conditional(self) -> tuple[Selection, Structure, Root] | None:
        """The tables of a prior that brings its own selection."""
        return self.prior.own_tables(self.real)

    @cached_property
    def covariances(self) -> Covariances:
        """A mixture's covariances at unit power."""
        return mixture_of(self.prior).parts.scaled(1 / self.prior.power)

    @cached_property
    def log_weights(self) -> Array:
        """log p(k), with zero weights far enough down never to win."""
        weights = np.ones(1) if self.conditional else mixture_of(self.prior).weights
        return np.log(weights, where=weights > 0, out=np.full(len(weights), -1e30))

    @cached_property
    def structure(self) -> Structure:
        """The filters, with stored states for the receiver's own noise level."""
        if self.conditional:
            return self.conditional[1]
        if self.design.n_rows > 1:  # each row has a shift of its own
            return self._filters(None)
        spread, shift = typical_shifts(self.receiver, self.prior.power, self.floor, self.real)
        solving = {"noise": self.noise / self.likelihood.peak, "shift": shift, None: None}[self.solves_at]
        shifts = [scoring_spread(spread, shift)] + [solving or 0.0] * bool(solving)
        return with_states(self._filters(solving), self.real, shifts + [spread] * (self.solves_at == "shift"))

    def _filters(self, shift: float | None) -> Structure:
        if self.design.dense:
            return dense_table(self.covariances, self.real, shift, self.negligible)
        return self.covariances.table(self.real)

    @cached_property
    def root(self) -> Root:
        """Each component as B Bᴴ + D, with B (N, rank), for the posterior of "ep"."""
        return self.conditional[2] if self.conditional else self.covariances.root_table(self.real)
