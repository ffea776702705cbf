"""The table of a whole estimator."""

from typing import Any

import numpy as np

from fastem.engine.tables.design import Design
from fastem.engine.tables.likelihood import likelihood_table
from fastem.engine.tables.methods import SCOUT, MethodKind, method_of, start_scale
from fastem.engine.tables.selections import NONE, SelectionKind, selection_kind
from fastem.engine.tables.shared import Shared, gauge_table
from fastem.model.receiver import Receiver
from fastem.priors.base import Prior
from fastem.priors.path_loss import UNKNOWN
from fastem_kernels.entry.pipeline import Pipeline
from fastem_kernels.method.base import Method
from fastem_kernels.method.em import LeastSquares
from fastem_kernels.runtime.table import DoubleScratch, Scratch
from fastem_kernels.selection.base import Selection, Single
from fastem_kernels.solver.gain import AUTO, Gains, OneGain


def selection_of(design: Design) -> SelectionKind:
    """The selection that runs: none for a method that has no use for components."""
    return selection_kind(design) if method_of(design).selects else NONE


def check_front_end(design: Design) -> None:
    """Refuse an offset or a response where the method or the selection has no place for it."""
    if design.ideal and not design.offset:
        return
    what = "an offset" if design.offset else "a response"
    if not method_of(design).any_front_end:
        raise ValueError(f"method is {design.method!r}, which cannot take {what}; expected 'map', 'ep' or 'em'")
    if selection_of(design).tied:
        raise ValueError(f"selection is 'exact', which cannot take {what}; expected 'fast', with 'map', 'ep' or 'em'")


def _pipeline(
    gauge: Gains, selection: Selection, method: Method, scout: Method | None, n_users: int, **fields: Any
) -> Pipeline:
    width = method.likelihood.pilots.width * method.likelihood.pilots.n_rows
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
        n_users=n_users,
        gains=DoubleScratch(n_users),
    )


def assemble(design: Design, method: MethodKind, prior: Prior, receiver: Receiver) -> Pipeline:
    """Build every table of an estimator."""
    shared = Shared(design, prior, receiver, method.solves_at, method.floor, method.tol * method.slack)
    kind = selection_of(design)
    selection = shared.conditional[0] if method.selects and shared.conditional else kind.table(shared)
    tied = method.tied or kind.tied
    scout = SCOUT.build(shared, selection) if method.scouted and not tied else None
    solver = method.build(shared, selection)
    if design.n_rows == 1:
        gauge: Gains = OneGain(likelihood=shared.likelihood, gauge=shared.gauge)
    else:  # the rows choose for themselves, as they iterate
        joint: Any = getattr(solver, "joint", solver)
        gauge, selection = joint.rows.gains, Single(n_components=1)
    units = {
        "default_gain": AUTO if prior.path_loss and not tied else 1.0,
        "noise_var": receiver.noise_var,
        "amplitude": prior.power**0.5,
    }
    return _pipeline(gauge, selection, solver, scout, design.n_users, **units, tied=tied)


def front_pipeline(receiver: Receiver, n: int, power: float) -> Pipeline:
    """A float32 pipeline with no prior: the statistic, and A†r."""
    likelihood = likelihood_table(receiver, n, power, 0.0, np.float32)
    gauge = OneGain(likelihood=likelihood, gauge=gauge_table(likelihood, receiver, UNKNOWN, np.dtype(np.float32)))
    method = LeastSquares(likelihood=likelihood, window=0.0, tol=0.0, max_iter=1, start_scale=start_scale(receiver))
    return _pipeline(
        gauge,
        Single(n_components=1),
        method,
        None,
        1,
        default_gain=1.0,
        noise_var=1.0,
        amplitude=power**0.5,
        tied=False,
    )
