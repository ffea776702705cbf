"""The table of the solver: the choice of its parts."""

import numpy as np

from fastem.common.checks import Array
from fastem.engine.tables.design import Design
from fastem.engine.tables.likelihood import derivatives_table
from fastem.engine.tables.linear import FLOOR, antenna_fields, pooled_table, sites_table
from fastem.engine.tables.selections import selection_kind
from fastem.engine.tables.shared import Fields, Shared, rooms
from fastem.engine.tables.statistic import statistic_start
from fastem.priors.covariance.factored import posterior_state, posterior_table
from fastem.priors.mixture import mixture_of
from fastem_kernels.denoiser.mixture import Mixture
from fastem_kernels.denoiser.rows import Rows
from fastem_kernels.linear.antennas import Antennas
from fastem_kernels.linear.base import Linear
from fastem_kernels.linear.full import Full
from fastem_kernels.linear.one_row import Mode, OneRow
from fastem_kernels.numerics import layout
from fastem_kernels.output.sites import Sites
from fastem_kernels.runtime.table import DoubleScratch, Scratch
from fastem_kernels.selection.base import Selection
from fastem_kernels.solver.descent import Descent
from fastem_kernels.solver.messages import Messages
from fastem_kernels.solver.soft import SoftModes
from fastem_kernels.solver.solver import SETTLED, WIDE, Solver
from fastem_kernels.solver.start import FromPrior, Start

FAINT = 0.5  # the SNR of a tap's best direction, below which its covariance explains little
NARROW = 0.15  # the τ/σ² below which the MAP point is within 0.2 dB of the posterior mean
LOW_RANK = 0.3  # the share of free directions below which the full posterior gains, and is cheap
MOST_ROWS = 16  # for a posterior at each antenna, whose cost grows as their cube


def kept(design: Design) -> int:
    """The most components of a row. A tap's second one gains too little for "map" to pay for it."""
    return min(8 if design.method == "ep" else 3 if design.n_taps == 1 else 1, design.n_components)


def has_blocks(design: Design) -> bool:
    """Whether each antenna may get a posterior of its own."""
    return design.n_rows == 1 or (design.n_taps == 1 and design.n_rows <= min(design.n_pilots, MOST_ROWS))


def concentration(shared: Shared) -> float:
    """tr C² / N for the taps' mean covariance: 1 if it is white, and N for one direction. A faint tap gains as much."""
    if shared.design.n_taps == 1:
        return 1.0
    covariance = mixture_of(shared.prior).single_gaussian().covariances()[0] / shared.prior.power
    return float(np.sum(abs(covariance) ** 2)) / shared.design.n


def mixture_table(shared: Shared, selection: Selection) -> Mixture:
    """Each row's components."""
    design, rows, keep = shared.design, shared.design.n_rows, kept(shared.design)
    return Mixture(
        **rooms(DoubleScratch, rows, "shifts", "counts", "whites", "leads"),
        **rooms(DoubleScratch, rows * keep, "chosen", "weights"),
        prior=shared.structure,
        selection=selection,
        n_rows=rows,
        width=design.width,
        keep=keep,
        window=8.0 if design.method == "ep" else 4.0,
        states=Scratch(rows * keep * shared.structure.state_size),
        scores=DoubleScratch(selection.n_components),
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
    """For "map", τ is taken as 0 where it is small. For "ep", the posterior is full where the rank is low."""
    design, fields = shared.design, antenna_fields(shared, sites)
    if design.method != "ep":
        derivatives = derivatives_table(shared.likelihood, shared.receiver, shared.real)
        own: Fields = {"quadratic": True, "derivatives": derivatives}
        return _forms(Mode(**fields | own), OneRow(**fields), NARROW, WIDE)
    own = {
        "floor": FLOOR / 10,
        "posterior": posterior_table(shared.root),
        "denoiser": mixture,
        "log_weights": shared.log_weights,
        "gain": shared.gains.rows,
        "state": Scratch(posterior_state(design.n, shared.root.max_rank)),
        "scaled": Scratch(3 * design.width),
        "found": Scratch(2 * design.width),
    }
    full = Full(**antenna_fields(shared, sites, own_marginals=True) | own)
    return _forms(OneRow(**fields), full, NARROW / 3, NARROW, LOW_RANK)


def several_rows_forms(shared: Shared, sites: Sites) -> Fields:
    """One variance serves where the cavities are narrow, and wherever a sample sums many rows."""
    pooled = pooled_table(shared, sites)
    if has_blocks(shared.design):
        return _forms(pooled, Antennas(**antenna_fields(shared, sites)), WIDE / 2, WIDE)
    return _forms(pooled, pooled, np.inf, np.inf)


def solver_table(shared: Shared, selection: Selection, fields: Fields) -> Solver:
    """The parts that suit the design."""
    design, sites, mixture = shared.design, sites_table(shared.likelihood), mixture_table(shared, selection)
    size, gains = 2 * design.n_rows * design.width, shared.gains
    gradient = Scratch(size)
    start: Start
    if design.n_rows == 1:
        forms = one_row_forms(shared, sites, mixture)
        start = statistic_start(gains, shared.receiver, shared.real, shared.prior.adapts)
    else:
        forms = several_rows_forms(shared, sites)
        start = FromPrior(gains=gains, linear=forms["cheap"], gradient=gradient)
    messages = Messages(
        **rooms(DoubleScratch, design.n_rows, "variances", "noises", "errors", "freedoms"), gain=DoubleScratch(4)
    )
    rows = Rows(
        **rooms(DoubleScratch, design.n_rows, "between", "chosen_at"),
        mixture=mixture,
        gains=gains,
        messages=messages,
        revisable=selection_kind(design).filters or shared.prior.adapts,
        adaptive=shared.prior.adapts,
        heeds_leads=design.method != "ep" and (design.n_rows == 1 or forms["cheap"].coupling.orthogonal),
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
        **forms,
        start=start,
        settled=SETTLED / 2 if design.method == "ep" else SETTLED,
        lenience=4.0 if design.method != "ep" and design.n_rows > 1 else 1.0,
        confusable=design.n_rows > design.n_pilots,
        rows=rows,
        gains=gains,
        descent=descent,
        soft=SoftModes(descent=descent, pattern=probe_table(design), push=Scratch(size)),
        messages=messages,
        point=Scratch(2 * size),
        gradient=gradient,
        mixed=Scratch(design.width),
    )
