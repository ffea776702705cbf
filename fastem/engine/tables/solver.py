"""The table of the solver: the choice of its parts."""

from typing import Any

import numpy as np

from fastem.common.checks import Array
from fastem.engine.tables.design import Design
from fastem.engine.tables.linear import antenna_fields, pooled_table, sites_table
from fastem.engine.tables.newton import newton_table
from fastem.engine.tables.selections import selection_kind
from fastem.engine.tables.shared import Fields, Shared, rooms
from fastem.engine.tables.statistic import statistic_start
from fastem.priors.covariance import factored
from fastem_kernels.denoiser.mixture import Mixture
from fastem_kernels.linear.antennas import Antennas
from fastem_kernels.linear.base import Linear, Messages
from fastem_kernels.linear.full import Full
from fastem_kernels.linear.one_row import OneRow
from fastem_kernels.method.base import Method
from fastem_kernels.method.posterior import OneRowPosterior, Path, Posterior
from fastem_kernels.numerics import layout
from fastem_kernels.numerics.algebra import padded
from fastem_kernels.output.sites import Evidence, Sites
from fastem_kernels.runtime.table import DoubleScratch, Scratch
from fastem_kernels.selection.base import Selection
from fastem_kernels.solver.descent import Descent
from fastem_kernels.solver.gains import Gains
from fastem_kernels.solver.newton import NARROW
from fastem_kernels.solver.rows import Rows
from fastem_kernels.solver.scoring import Course, Scoring
from fastem_kernels.solver.soft import SoftModes
from fastem_kernels.solver.solver import WIDE, Outcome, Solver
from fastem_kernels.solver.start import FromPrior, FromStatistic, Start
from fastem_kernels.solver.stop import SETTLED

FAINT = 0.5  # the SNR of a tap's best direction, below which its covariance explains little
LOW_RANK = 0.3  # the share of free directions below which the full posterior gains, and is cheap
UNEVEN = 0.7  # the τ/σ² from which one τ for all samples misjudges the gain and the error
FREE = {"map": 5.0, "ep": 0.3}  # the τ/σ² from which one row gains by moving its known gain; sooner under `Full`
MOST_ROWS = 16  # for a posterior at each antenna, whose cost grows as their cube


def kept(design: Design) -> int:
    """The most components of a row. A tap's third one gains too little for "map" to pay for it."""
    return min(8 if design.method == "ep" or design.n_taps == 1 else 2, design.n_components)


def has_blocks(design: Design) -> bool:
    """Whether each antenna may get a posterior of its own."""
    return design.n_rows == 1 or design.n_rows <= min(design.n_pilots, MOST_ROWS)


def concentration(shared: Shared) -> float:
    """tr C² / N for the taps' mean covariance: 1 if it is white, and N for one direction. A faint tap gains as much."""
    if shared.design.n_taps == 1:
        return 1.0
    covariance = shared.prior.mixture_of(0).single_gaussian().covariances()[0] / shared.prior.power
    return float(np.sum(abs(covariance) ** 2)) / shared.design.n


def mixture_table(shared: Shared, selection: Selection) -> Mixture:
    """Each row's components."""
    design, rows, keep = shared.design, shared.design.n_rows, kept(shared.design)
    return Mixture(
        **rooms(DoubleScratch, rows, "shifts", "counts"),
        **rooms(DoubleScratch, rows * keep, "chosen", "weights"),
        prior=shared.structure,
        selection=selection,
        n_rows=rows,
        width=design.width,
        keep=keep,
        window=8.0 if design.method == "ep" else 4.0,
        states=Scratch(rows * keep * shared.structure.state_size),
        scores=DoubleScratch(padded(selection.n_components)),
        single=Scratch(2 * design.width),
        variance=Scratch(3 * design.width),
    )


def probe_table(design: Design) -> Array:
    """Planes of unit mean square and a flat spectrum, so that one quadratic form is close to a trace."""
    spectra = np.fft.rfft(np.random.default_rng(0).standard_normal((2 * design.n_rows, design.n)))
    return layout.rows(np.fft.irfft(spectra / abs(spectra), design.n, norm="ortho"), design.real)


def _forms(cheap: Linear, exact: Linear, below: float, free_above: float, above: float = 1.0) -> Fields:
    return {"cheap": cheap, "exact": exact, "cheap_below": below, "cheap_above": above, "free_above": free_above}


def one_row_forms(shared: Shared, sites: Sites, mixture: Mixture) -> Fields:
    """For "ep", the posterior is full where the rank is low."""
    design, fields = shared.design, antenna_fields(shared, sites)
    if design.method != "ep":
        return _forms(only := OneRow(**fields), only, np.inf, FREE["map"])
    own: Fields = {
        "posterior": factored.posterior_table(shared.root),
        "denoiser": mixture,
        "log_weights": shared.log_weights,
        "gain": shared.gains.rows,
        "state": Scratch(factored.posterior_state(design.n, shared.root.max_rank)),
        "scaled": Scratch(3 * design.width),
        "found": Scratch(2 * design.width),
    }
    full = Full(**antenna_fields(shared, sites, own_marginals=True) | own)
    return _forms(OneRow(**fields), full, NARROW / 2, FREE["ep"], LOW_RANK)


def several_rows_forms(shared: Shared, sites: Sites) -> Fields:
    """One variance serves where the cavities are narrow, and wherever a sample sums many rows."""
    pooled = pooled_table(shared, sites)
    if has_blocks(shared.design):
        return _forms(pooled, Antennas(**antenna_fields(shared, sites)), UNEVEN, WIDE)
    return _forms(pooled, pooled, np.inf, np.inf)


def messages_table(n_rows: int) -> Messages:
    """Room for each row's."""
    return Messages(**rooms(DoubleScratch, n_rows, "variances", "noises", "errors", "freedoms"))


def _solver(
    shared: Shared, mixture: Mixture, start: Start, gradient: Scratch, evidence: Evidence | None, **fields: Any
) -> Solver:
    design, gains, size, messages = shared.design, start.gains, gradient.size, messages_table(shared.design.n_rows)
    rows = Rows(
        **rooms(DoubleScratch, design.n_rows, "between", "patience"),
        mixture=mixture,
        gains=gains,
        messages=messages,
        revisable=selection_kind(design).filters or shared.prior.adapts,
        faint=FAINT / concentration(shared),
        residuals=Scratch(size),
        single=mixture.single,
    )
    descent = Descent(
        **rooms(Scratch, 2 * size, "direction", "last"),
        rows=rows,
        size=size,
        separated=Scratch(size),
        products=DoubleScratch(6),
    )
    return Solver(
        **fields,
        likelihood=shared.likelihood,
        start=start,
        settled=SETTLED if design.method == "ep" or design.n_rows == 1 else 2 * SETTLED,
        rows=rows,
        gains=gains,
        scoring=Scoring(
            gains=gains,
            messages=messages,
            evidence=evidence or Evidence(),
            gauged=evidence is not None,
            course=Course(),
        ),
        outcome=Outcome(),
        descent=descent,
        soft=SoftModes(descent=descent, pattern=probe_table(design), push=Scratch(size)),
        messages=messages,
        point=Scratch(2 * size),
        gradient=gradient,
        mixed=Scratch(design.width),
    )


def solver_table(shared: Shared, selection: Selection, tol: float) -> Solver:
    """The parts that suit the design."""
    design, sites, mixture = shared.design, sites_table(shared.likelihood), mixture_table(shared, selection)
    gradient = Scratch(2 * design.n_rows * design.width)
    start: Start
    if design.n_rows == 1:
        forms = one_row_forms(shared, sites, mixture)
        start = statistic_start(shared.gains, shared.receiver, shared.real, shared.prior.adapts)
    else:
        forms = several_rows_forms(shared, sites)
        start = FromPrior(gains=shared.gains, linear=forms["cheap"], gradient=gradient)
    return _solver(shared, mixture, start, gradient, sites.evidence, tol=tol, **forms)


def linearised_solver(shared: Shared, selection: Selection, gains: Gains, linear: Linear) -> Solver:
    """The same loop on a likelihood that is Gaussian already."""
    gradient = Scratch(2 * linear.n_rows * linear.width)
    start, forms = FromPrior(gains=gains, linear=linear, gradient=gradient), _forms(linear, linear, np.inf, np.inf)
    return _solver(shared, mixture_table(shared, selection), start, gradient, None, tol=-1.0, **forms)


def posterior_table(shared: Shared, selection: Selection, fields: Fields) -> Method:
    """The solver; and for one row under "map", the fast path before it."""
    solver = solver_table(shared, selection, fields["tol"])
    if shared.design.method == "ep" or not isinstance(solver.start, FromStatistic):
        return Posterior(**fields, solver=solver)
    newton = newton_table(shared, solver.start.statistic, fields["tol"], fields["max_iter"])
    return OneRowPosterior(
        **fields, solver=solver, newton=newton, path=Path(), reference=Scratch(2 * shared.design.width)
    )
