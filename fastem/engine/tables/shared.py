"""The tables that a selection and a method share. Each is built when first asked for."""

from functools import cached_property
from typing import Any

import numpy as np

from fastem.common.checks import Array
from fastem.engine.tables.design import Design
from fastem.engine.tables.likelihood import likelihood_table, normalised, unit_pilots
from fastem.engine.tables.statistic import typical_shifts
from fastem.engine.tables.structure import with_states
from fastem.model.laws import law_of
from fastem.model.receiver import Receiver
from fastem.priors.base import Delays, Prior
from fastem.priors.covariance import Covariances
from fastem.priors.covariance.full import dense_table
from fastem.priors.path_loss import UNKNOWN, PathLoss
from fastem_kernels.output.likelihood import Likelihood
from fastem_kernels.runtime.table import DoubleScratch, Scratch
from fastem_kernels.selection.base import Selection
from fastem_kernels.selection.fast import scoring_spread
from fastem_kernels.solver.gains import Gains, Given
from fastem_kernels.structure.base import Structure
from fastem_kernels.structure.root import Root

Fields = dict[str, Any]


def rooms(kind: type[Scratch], size: int, *names: str) -> Fields:
    """Scratch areas of one size."""
    return {name: kind(size) for name in names}


def gains_table(
    likelihood: Likelihood,
    receiver: Receiver,
    path_loss: PathLoss,
    delays: Delays,
    fading: float,
) -> Gains:
    """The distribution under which gains are inferred."""
    return Gains(
        **path_loss._asdict(),
        **rooms(DoubleScratch, likelihood.pilots.n_rows, "rows", "powers"),
        likelihood=likelihood,
        n_users=receiver.n_users,
        n_taps=len(delays.profile),
        fading=fading,
        tap_centres=np.array(delays.centres),
        tap_variances=np.array(delays.variances),
        profile=np.array(delays.profile),
        users=DoubleScratch(receiver.n_users),
        given=Given(),
    )


class Shared:
    """A prior and a receiver in normalised units.

    `solves_at` names the shift that the method filters with, and `negligible` is what its filters may leave out.
    """

    def __init__(
        self, design: Design, prior: Prior, receiver: Receiver, solves_at: str | None, negligible: float
    ) -> None:
        self.design, self.prior, self.receiver, self.solves_at = design, prior, receiver, solves_at
        self.real, self.pilots, self.negligible = design.real, unit_pilots(receiver), negligible
        self.unit, self.noise = normalised(receiver, design.n, prior.power)
        self.law = law_of(receiver.quantizer, self.unit)
        self.likelihood = likelihood_table(receiver, design.n, prior.power, self.real)

    @cached_property
    def gains(self) -> Gains:
        """The gain of each row."""
        return self.new_gains()

    def new_gains(self) -> Gains:
        """The same for another solver."""
        prior = self.prior
        return gains_table(self.likelihood, self.receiver, prior.path_loss or UNKNOWN, prior.delays, prior.fading())

    @cached_property
    def conditional(self) -> tuple[Selection, Structure, Root] | None:
        """The tables of a prior that brings its own selection."""
        return self.prior.own_tables(self.real, self.design.n_rows)

    @cached_property
    def covariances(self) -> Covariances:
        """A mixture's covariances at unit power."""
        return self.prior.mixture_of(0).parts.scaled(1 / self.prior.power)

    def release(self) -> None:
        """Drop the copy of the covariances, which only building needs."""
        vars(self).pop("covariances", None)

    @cached_property
    def log_weights(self) -> Array:
        """log p(k), with zero weights far enough down never to win."""
        weights = np.ones(1) if self.conditional else self.prior.mixture_of(0).weights
        return np.log(weights, where=weights > 0, out=np.full(len(weights), -1e30))

    @cached_property
    def structure(self) -> Structure:
        """The filters, with stored states for the receiver's own noise level."""
        if self.conditional:
            return self.conditional[1]
        if self.design.n_rows > 1:  # each row has a shift of its own
            return self._filters(None)
        spread, shift = typical_shifts(self.receiver, self.prior.power, self.real)
        solving = {"noise": self.noise / self.likelihood.peak, "shift": shift, None: None}[self.solves_at]
        shifts = [scoring_spread(spread, shift)] + [solving or 0.0] * bool(solving)
        return with_states(self._filters(solving), self.real, shifts)

    def _filters(self, shift: float | None) -> Structure:
        if self.design.dense:
            return dense_table(self.covariances, self.real, shift, 0.0 if self.design.double else self.negligible)
        return self.covariances.table(self.real)

    @cached_property
    def root(self) -> Root:
        """Each component as B Bᴴ + D, with B (N, rank), for the posterior of "ep"."""
        return self.conditional[2] if self.conditional else self.covariances.root_table(self.real)
