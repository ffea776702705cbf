"""The methods: for each, its table and its defaults."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy  # its subpackages load on first use

from fastem.engine.tables.baselines import rows_blmmse_table, rows_em_table, rows_ls_table
from fastem.engine.tables.design import Design
from fastem.engine.tables.selections import cholesky
from fastem.engine.tables.shared import Fields, Shared, rooms
from fastem.engine.tables.solver import posterior_table
from fastem.model.laws import observation_covariance, sample_variances
from fastem.model.receiver import Receiver
from fastem_kernels.method.base import Method
from fastem_kernels.method.blmmse import Blmmse
from fastem_kernels.method.em import Em, LeastSquares
from fastem_kernels.method.gamp import TERMS, Gamp
from fastem_kernels.numerics import layout
from fastem_kernels.numerics.algebra import padded
from fastem_kernels.runtime.memory import aligned
from fastem_kernels.runtime.table import DoubleScratch, Scratch
from fastem_kernels.selection.base import Selection
from fastem_kernels.solver.stop import SETTLED

Builder = Callable[[Shared, Selection, Fields], Method]


def start_scale(receiver: Receiver) -> float:
    """What takes Aᴴr of signs to A†r at the prior's amplitude."""
    return float(np.sqrt(0.5) / np.linalg.norm(receiver.pilots))


def ls_table(shared: Shared, selection: Selection, fields: Fields) -> Method:
    """The paper's start."""
    return LeastSquares(**fields, start_scale=start_scale(shared.receiver))


def em_table(shared: Shared, selection: Selection, fields: Fields) -> Method:
    """Algorithm 1."""
    size = 2 * shared.design.width
    return Em(
        **fields,
        **rooms(Scratch, size, "matched", "update"),
        start_scale=start_scale(shared.receiver),
        prior=shared.structure,
    )


def blmmse_table(shared: Shared, selection: Selection, fields: Fields) -> Method:
    """The filters C Aᴴ B C_r⁻¹, with B the Bussgang gains."""
    design, pilots = shared.design, shared.pilots
    count, width, columns = design.n_components, design.width, padded(design.n * design.n_pilots)
    filters, variances = aligned(count * 2 * width * columns, shared.real), np.empty((count, design.n))
    for k in range(count):
        covariance = shared.covariances.matrix(k)
        gains = shared.law.moments(sample_variances(covariance, pilots, shared.noise))[1]
        cross = gains[:, None] * np.kron(pilots[:, None], covariance)
        lower = cholesky(observation_covariance(shared.law, covariance, pilots, shared.noise))
        adjoint = scipy.linalg.cho_solve((lower, True), cross, check_finite=False)
        filters.reshape(count, -1)[k] = layout.panels(adjoint.conj().T, shared.real)
        variances[k] = np.maximum((covariance.diagonal() - np.sum(adjoint.conj() * cross, axis=0)).real, 0)
    return Blmmse(
        **fields,
        n_components=count,
        filters=filters,
        variances=layout.rows(variances, shared.real),
        vector=Scratch(2 * columns),
        mean=Scratch(2 * width),
        mixed_variance=Scratch(width),
    )


def gamp_table(shared: Shared, selection: Selection, fields: Fields) -> Method:
    """EM-GM-GAMP."""
    design, width = shared.design, shared.design.width
    return Gamp(
        **fields,
        **rooms(Scratch, 2 * width, "x", "pseudo", "update"),
        **rooms(Scratch, 2 * design.n_pilots * width, "residual", "mean", "precision", "slope", "curvature"),
        pilots=layout.flat(shared.pilots.view(float), shared.real),
        dft=layout.dft_table(design.shape, shared.real),
        model=DoubleScratch(2 * TERMS + 1),
        membership=Scratch((TERMS + 2) * width),
    )


@dataclass(frozen=True)
class MethodKind:
    """One way to estimate."""

    table: Builder
    rows_table: Builder | None = None  # for several users or taps, if it takes them
    tol: float | None = 1e-3  # None for the stop that follows from the posterior error
    max_iter: int = 1000
    window: float = 0.0
    solves_at: str | None = None
    selects: bool = True  # for one row
    tied: bool = False  # to the receiver's noise variance
    any_front_end: bool = False  # whether it takes an offset and a response
    slack: float = 3.0  # what filters may leave out, over what the stop leaves

    @property
    def negligible(self) -> float:
        """The sum of the squared gains that a filter may leave out: a share of the error, or of the estimate."""
        return self.slack * SETTLED if self.tol is None else (2 * self.slack * self.tol) ** 2

    def build(self, shared: Shared, selection: Selection) -> Method:
        """The method's table."""
        fields = {"likelihood": shared.likelihood, "window": self.window, "max_iter": self.max_iter}
        return self.table(shared, selection, fields | {"tol": -1.0 if self.tol is None else self.tol})

    def stopping(self, tol: float | None, max_iter: int | None) -> "MethodKind":
        """Replace the defaults where the caller has chosen."""
        return dataclasses.replace(self, tol=self.tol if tol is None else tol, max_iter=max_iter or self.max_iter)


METHODS = {
    "map": MethodKind(posterior_table, posterior_table, None, 100, solves_at="shift", any_front_end=True),
    "em": MethodKind(em_table, rows_em_table, solves_at="noise", any_front_end=True, slack=0.1),
    "ep": MethodKind(posterior_table, posterior_table, None, 200, window=8.0, any_front_end=True, slack=0.3),
    "blmmse": MethodKind(blmmse_table, rows_blmmse_table, window=16.0, tied=True, slack=0.0),
    "gamp": MethodKind(gamp_table, max_iter=200, selects=False),
    "ls": MethodKind(ls_table, rows_ls_table, selects=False),
}


def method_of(design: Design) -> MethodKind:
    """The method that runs, or a refusal that names another."""
    kind = METHODS[design.method]
    if design.n_rows == 1:
        return kind
    several = "several users" if design.n_taps == 1 else "taps"
    if kind.rows_table is None:
        raise ValueError(
            f"method is {design.method!r}, which cannot take {several}; expected 'map', or 'ls' for no training"
        )
    if design.selection == "exact" and design.n_components > 1:
        raise ValueError(f"selection is 'exact', which cannot take {several}; expected 'fast'")
    if design.method == "blmmse" and design.n_components > 1:
        raise ValueError(
            f"method is 'blmmse' with {design.n_components} components; with {several} it takes one Gaussian. "
            "Use prior.single_gaussian(), fit one component, or use method='map'"
        )
    return dataclasses.replace(kind, table=kind.rows_table, selects=True, solves_at=None)
