"""The table of a whole estimator."""

from typing import Any

import numpy as np

from fastem.engine.tables.design import Design
from fastem.engine.tables.likelihood import likelihood_table
from fastem.engine.tables.methods import METHODS, SCOUT, MethodKind, start_scale
from fastem.engine.tables.selections import NONE, SelectionKind, selection_kind
from fastem.engine.tables.shared import Shared, gauge_table
from fastem.model.receiver import Receiver
from fastem.priors.base import Prior
from fastem.priors.path_loss import UNKNOWN
from fastem_kernels.gain import Gauge
from fastem_kernels.method.base import Method
from fastem_kernels.method.em import LeastSquares
from fastem_kernels.pipeline import Pipeline
from fastem_kernels.runtime.table import DoubleScratch, Scratch
from fastem_kernels.selection.base import Selection, Single


def selection_of(design: Design) -> SelectionKind:
    """The selection that runs: none for a method that has no use for components."""
    return selection_kind(design) if METHODS[design.method].selects else NONE


def check_front_end(design: Design) -> None:
    """Refuse an offset or a response where the method or the selection has no place for it."""
    if design.ideal and not design.offset:
        return
    what = "an offset" if design.offset else "a response"
    if not METHODS[design.method].any_front_end:
        raise ValueError(f"method is {design.method!r}, which cannot take {what}; expected 'map', 'ep' or 'em'")
    if selection_of(design).tied:
        raise ValueError(f"selection is 'exact', which cannot take {what}; expected 'fast', with 'map', 'ep' or 'em'")


def _pipeline(gauge: Gauge, selection: Selection, method: Method, scout: Method | None, **fields: Any) -> Pipeline:
    width = method.likelihood.pilots.width
    return Pipeline(
        **fields,
        likelihood=method.likelihood,
        gauge=gauge,
        selection=selection,
        method=method,
        scout=scout or method,
        has_scout=scout is not None,
        statistic=Scratch(2 * width),
        estimate=Scratch(2 * width),
        variance=Scratch(width),
        scores=DoubleScratch(selection.n_components),
        gains=DoubleScratch(1),
    )


def assemble(design: Design, method: MethodKind, prior: Prior, receiver: Receiver) -> Pipeline:
    """Build every table of an estimator."""
    shared = Shared(design, prior, receiver, method.solves_at, method.floor, method.tol * method.slack)
    kind = selection_of(design)
    selection = shared.conditional[0] if method.selects and shared.conditional else kind.table(shared)
    tied = method.tied or kind.tied
    scout = SCOUT.build(shared, selection) if method.scouted and not tied else None
    solver, amplitude = method.build(shared, selection), float(np.sqrt(prior.power))
    return _pipeline(
        shared.gauge, selection, solver, scout, noise_var=receiver.noise_var, amplitude=amplitude, tied=tied
    )


def front_pipeline(receiver: Receiver, n: int, power: float) -> Pipeline:
    """A float32 pipeline with no prior: the statistic, and A†r."""
    likelihood = likelihood_table(receiver, n, power, 0.0, np.float32)
    gauge = gauge_table(likelihood, receiver, UNKNOWN, np.dtype(np.float32))
    method = LeastSquares(likelihood=likelihood, window=0.0, tol=0.0, max_iter=1, start_scale=start_scale(receiver))
    return _pipeline(gauge, Single(n_components=1), method, None, noise_var=1.0, amplitude=power**0.5, tied=False)
