"""The methods: for each, its table and its defaults."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy  # its subpackages load on first use

from fastem.engine.tables.design import Design
from fastem.engine.tables.joint import Fields, joint_blmmse_table, joint_em_table, joint_ls_table, joint_table, rooms
from fastem.engine.tables.likelihood import derivatives_table
from fastem.engine.tables.selections import cholesky, selection_kind
from fastem.engine.tables.shared import Shared
from fastem.model.laws import observation_covariance, sample_variances
from fastem.model.receiver import Receiver
from fastem.priors.covariance.factored import posterior_state, posterior_table
from fastem_kernels.method.base import Method
from fastem_kernels.method.blmmse import Blmmse
from fastem_kernels.method.descent import Descent
from fastem_kernels.method.em import Em, LeastSquares
from fastem_kernels.method.ep import Ep
from fastem_kernels.method.gain_reading import GainReading
from fastem_kernels.method.gamp import TERMS, Gamp
from fastem_kernels.method.map import Map
from fastem_kernels.method.pooled_ep import PooledEp
from fastem_kernels.numerics import layout
from fastem_kernels.numerics.algebra import padded
from fastem_kernels.runtime.memory import aligned
from fastem_kernels.runtime.table import DoubleScratch, Scratch
from fastem_kernels.selection.base import Selection

EP_COMPONENTS = 8
POOLING_TOL = 1e-2  # about how far one variance for all samples moves the estimate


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


def map_table(shared: Shared, selection: Selection, fields: Fields) -> Method:
    """Subspace Newton."""

    width = shared.design.width
    descent = Descent(
        **rooms(Scratch, 4 * width, "point", "direction", "step", "stride"),
        gradient=Scratch(2 * width),
        hessian=Scratch(3 * width),
        width=width,
        derivatives=derivatives_table(shared.likelihood, shared.receiver, shared.real),
        prior=shared.structure,
    )
    reading = GainReading(descent=descent, gauge=shared.gauge, adaptive=shared.prior.adapts)
    return Map(
        **fields,
        **rooms(Scratch, 2 * width, "pseudo", "linear"),
        descent=descent,
        reading=reading,
        selection=selection,
        second_look=selection_kind(shared.design).filters,
    )


def ep_table(shared: Shared, selection: Selection, fields: Fields) -> Method:
    """Expectation propagation."""
    design, width = shared.design, shared.design.width
    samples = 2 * design.n_pilots * width
    moments: Fields = {"mean": Scratch(2 * width), "covariance": Scratch(3 * width)}
    seen: Fields = {f"seen_{name}": room if design.ideal else Scratch(room.size) for name, room in moments.items()}
    full = Ep(
        **fields,
        **moments,
        **seen,
        pilots=layout.flat(shared.pilots.view(float), shared.real),
        **rooms(Scratch, 2 * samples, "sites", "best_sites"),
        **rooms(Scratch, samples, "cavity_mean", "cavity_variance", "cavity_precision", "slope", "curvature"),
        **rooms(Scratch, 3 * width, "precision"),
        **rooms(Scratch, 2 * width, "natural", "update"),
        **rooms(Scratch, width, "variance", "mixed_variance"),
        posterior=posterior_table(shared.root),
        n_components=len(shared.log_weights),
        max_components=EP_COMPONENTS,
        log_weights=shared.log_weights,
        state=Scratch(posterior_state(design.n, shared.root.max_rank)),
    )
    if fields["tol"] < POOLING_TOL or not can_pool(design):
        return full
    pooled = joint_table(shared, selection, fields)
    own: Fields = {"window": 0.0, "gain": DoubleScratch(1), "statistic": Scratch(2 * width)}
    return PooledEp(**fields | own, full=full, pooled=pooled, selection=selection)


def can_pool(design: Design) -> bool:
    """Whether "ep" may share one variance among all samples: it takes many like antennas, and a fast selection."""
    return design.ideal and design.n >= 32 and not selection_kind(design).tied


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

    table: Callable[[Shared, Selection, Fields], Method]
    tol: float = 1e-3
    max_iter: int = 1000
    window: float = 0.0
    floor: float = 0.0
    solves_at: str | None = None
    selects: bool = True
    tied: bool = False  # to the receiver's noise variance
    any_front_end: bool = False  # whether it takes an offset and a response
    scouted: bool = False  # whether "map" infers its gain first
    slack: float = 3.0  # filters may leave out gains below this multiple of `tol`

    def build(self, shared: Shared, selection: Selection) -> Method:
        """The method's table."""
        fields = {"likelihood": shared.likelihood, "window": self.window, "tol": self.tol, "max_iter": self.max_iter}
        return self.table(shared, selection, fields)

    def stopping(self, tol: float | None, max_iter: int | None) -> "MethodKind":
        """Replace the defaults where the caller has chosen."""
        return dataclasses.replace(self, tol=self.tol if tol is None else tol, max_iter=max_iter or self.max_iter)


JOINT_METHODS = {  # for several rows
    "map": MethodKind(joint_table, tol=1e-2, max_iter=100, any_front_end=True),
    "ep": MethodKind(joint_table, tol=3e-3, max_iter=200, any_front_end=True),
    "em": MethodKind(joint_em_table, any_front_end=True, slack=0.1),
    "blmmse": MethodKind(joint_blmmse_table, tied=True, slack=0.0),
    "ls": MethodKind(joint_ls_table),
}
METHODS = {
    "map": MethodKind(map_table, floor=1.0, solves_at="shift", any_front_end=True),
    "em": MethodKind(em_table, solves_at="noise", any_front_end=True, scouted=True, slack=0.1),
    "ep": MethodKind(
        ep_table, tol=1e-2, max_iter=100, window=16.0, floor=0.01, any_front_end=True, scouted=True, slack=0.3
    ),
    "blmmse": MethodKind(blmmse_table, window=16.0, tied=True),
    "gamp": MethodKind(gamp_table, max_iter=200, floor=1.0, selects=False),
    "ls": MethodKind(ls_table, selects=False),
}
SCOUT = METHODS["map"].stopping(1e-2, 60)


def method_of(design: Design) -> MethodKind:
    """The method that runs, or a refusal that names another."""
    if design.n_rows == 1:
        return METHODS[design.method]
    several = "several users" if design.n_taps == 1 else "taps"
    if design.method not in JOINT_METHODS:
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
    return JOINT_METHODS[design.method]
