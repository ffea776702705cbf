"""The table of a whole estimator."""

import dataclasses
from typing import Any

import numpy as np

from fastem.engine.tables.design import Design
from fastem.engine.tables.likelihood import likelihood_table
from fastem.engine.tables.methods import METHODS, MethodKind, method_of, start_scale
from fastem.engine.tables.selections import NONE, SelectionKind, selection_kind
from fastem.engine.tables.shared import Shared, gains_table
from fastem.engine.tables.statistic import statistic_start
from fastem.model.receiver import Receiver
from fastem.priors.base import ONE_TAP
from fastem.priors.path_loss import UNKNOWN
from fastem_kernels.entry.pipeline import Pipeline
from fastem_kernels.method.base import Method
from fastem_kernels.method.em import LeastSquares
from fastem_kernels.numerics.algebra import padded
from fastem_kernels.runtime.table import DoubleScratch, Scratch
from fastem_kernels.selection.base import Selection, Single
from fastem_kernels.solver.gains import AUTO
from fastem_kernels.solver.solver import Solver
from fastem_kernels.solver.start import Start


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


def _pipeline(start: Start, selection: Selection, method: Method, finder: Method | None, **fields: Any) -> Pipeline:
    rows, width = method.likelihood.pilots.n_rows, method.likelihood.pilots.width
    mixture = solver_of(finder).rows.mixture if finder else None
    reporting = mixture if finder is method else None
    scoring = mixture.selection if mixture and rows == 1 else selection
    return Pipeline(
        **fields,
        likelihood=method.likelihood,
        start=start,
        selection=selection,
        method=method,
        solver=finder or method,
        needs_solver=finder not in (None, method),
        solver_selection=scoring,
        components=reporting.chosen if reporting else DoubleScratch(0),
        component_stride=reporting.keep if reporting else 0,
        statistic=Scratch(2 * rows * width),
        estimate=Scratch(2 * rows * width),
        variance=Scratch(rows * width),
        scores=mixture.scores if mixture else DoubleScratch(padded(selection.n_components)),
        n_users=start.gains.n_users,
        gains=DoubleScratch(start.gains.n_users),
    )


def solver_of(method: Any) -> Solver:
    """The general solver of a method that has one."""
    solver: Solver = method.solver
    return solver


def _gain_finder(shared: Shared, kind: MethodKind, method: Method, selection: Selection, tied: bool) -> Method | None:
    """What infers the gains. A method with no use for the prior gets one only where they are inferred by default."""
    if hasattr(method, "solver"):
        return method
    if tied or not (kind.selects or shared.prior.path_loss):
        return None
    if not kind.selects:
        fast = selection_kind(dataclasses.replace(shared.design, selection="fast"))
        selection = shared.conditional[0] if shared.conditional else fast.table(shared)
    return METHODS["map"].build(shared, selection)


def assemble(shared: Shared, kind: MethodKind) -> Pipeline:
    """Build every table of an estimator."""
    design, prior, receiver, selecting = shared.design, shared.prior, shared.receiver, selection_of(shared.design)
    selection = shared.conditional[0] if kind.selects and shared.conditional else selecting.table(shared)
    method, tied = kind.build(shared, selection), kind.tied or selecting.tied
    finder = _gain_finder(shared, kind, method, selection, tied)
    return _pipeline(
        solver_of(finder).start if finder else statistic_start(shared.gains, receiver, shared.real, prior.adapts),
        selection if design.n_rows == 1 else Single(n_components=1),  # several rows choose as they iterate
        method,
        finder,
        default_gain=AUTO if prior.path_loss and not tied else 1.0,
        noise_var=receiver.noise_var,
        amplitude=prior.power**0.5,
        tied=tied,
    )


def front_pipeline(receiver: Receiver, n: int, power: float) -> Pipeline:
    """A float32 pipeline with no prior: the statistic, and A†r."""
    likelihood = likelihood_table(receiver, n, power, np.float32)
    gains = gains_table(likelihood, receiver, UNKNOWN, ONE_TAP, 1.0)
    start = statistic_start(gains, receiver, np.float32, trained=True)
    method = LeastSquares(likelihood=likelihood, window=0.0, tol=0.0, max_iter=1, start_scale=start_scale(receiver))
    return _pipeline(
        start,
        Single(n_components=1),
        method,
        None,
        default_gain=1.0,
        noise_var=1.0,
        amplitude=power**0.5,
        tied=False,
    )
