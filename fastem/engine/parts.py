"""The pieces that selections and methods are assembled from. Each is built when first asked for."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fastem.checks import Array
from fastem.engine.design import Design
from fastem.engine.likelihood import likelihood_table, normalised, unit_pilots
from fastem.engine.statistic import statistic_table, typical_shifts
from fastem.model.laws import law_of
from fastem.model.receiver import Receiver
from fastem.priors.base import ConditionalPrior, Prior
from fastem.priors.covariance import Covariances
from fastem.priors.covariance.full import dense_table
from fastem.priors.mixture import GaussianMixture
from fastem.priors.path_loss import UNKNOWN, PathLoss
from fastem_kernels import flops
from fastem_kernels.gain import Gauge
from fastem_kernels.likelihood import Likelihood
from fastem_kernels.runtime.image import Image
from fastem_kernels.runtime.memory import aligned
from fastem_kernels.selection.base import Selection
from fastem_kernels.selection.fast import scoring_spread
from fastem_kernels.slot import CompiledSlot
from fastem_kernels.structure.base import Structure
from fastem_kernels.structure.root import Root


def factor_all(structure: Structure, real: np.dtype, shifts: Sequence[float], states: Array | None = None) -> Array:
    """Return log det(I + C_k/shift), (shifts, K), and fill `states` if given."""
    slot = CompiledSlot(Image(structure, real))
    factor, determinants = slot.image.bind(structure, "factor"), np.empty((len(shifts), structure.n_components))
    for entry, (i, k) in enumerate(np.ndindex(determinants.shape)):
        state = slot[structure.state] if states is None else states[entry * structure.state_size :]
        determinants[i, k] = factor(slot.memory, k, shifts[i], state)
    return determinants


def gauge_table(likelihood: Likelihood, receiver: Receiver, path_loss: PathLoss, real: np.dtype) -> Gauge:
    """The statistic, and the distribution under which gains are inferred."""
    statistic = statistic_table(likelihood, receiver, real)
    return Gauge(statistic=statistic, **path_loss._asdict(), flops=flops.dot(2 * likelihood.pilots.width))


class Parts:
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
        self.gauge = gauge_table(self.likelihood, receiver, prior._path_loss or UNKNOWN, self.real)

    @cached_property
    def conditional(self) -> tuple[Selection, Structure, Root] | None:
        """The tables of a prior that brings its own selection."""
        return self.prior._tables(self.real) if isinstance(self.prior, ConditionalPrior) else None

    @cached_property
    def covariances(self) -> Covariances:
        """A mixture's covariances at unit power."""
        assert isinstance(self.prior, GaussianMixture)
        return self.prior._parts.scaled(1 / self.prior.power)

    @cached_property
    def log_weights(self) -> Array:
        """log p(k), with zero weights far enough down never to win."""
        weights = self.prior.weights if isinstance(self.prior, GaussianMixture) else np.ones(1)
        return np.log(weights, where=weights > 0, out=np.full(len(weights), -1e30))

    @cached_property
    def structure(self) -> Structure:
        """The filters, with stored states for the receiver's own noise level."""
        if self.conditional:
            return self.conditional[1]
        spread, shift = typical_shifts(self.receiver, self.prior.power, self.floor, self.real)
        solving = {"noise": self.noise / self.likelihood.peak, "shift": shift, None: None}[self.solves_at]
        table = (
            dense_table(self.covariances, self.real, solving, self.negligible)
            if self.design.dense
            else self.covariances.table(self.real)
        )
        shifts = (
            [scoring_spread(spread, shift)] + ([solving] if solving else []) + [spread] * (self.solves_at == "shift")
        )
        states = aligned(len(shifts) * table.n_components * table.state_size, self.real)
        determinants = factor_all(table, self.real, shifts, states).ravel()
        return dataclasses.replace(
            table,
            n_stored=len(shifts),
            stored_shifts=np.array(shifts),
            stored_states=states,
            stored_determinants=determinants,
        )

    @cached_property
    def root(self) -> Root:
        """The square roots."""
        return self.conditional[2] if self.conditional else self.covariances.root_table(self.real)
