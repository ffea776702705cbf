"""Put a pipeline together."""

from typing import Any

import numpy as np

from fastem import checks
from fastem.engine.design import Design
from fastem.engine.likelihood import likelihood_table
from fastem.engine.methods import METHODS, SCOUT, MethodKind, start_scale
from fastem.engine.parts import Parts, gauge_table
from fastem.engine.selections import NONE, SelectionKind, selection_kind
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


def check_memory(design: Design, limit: float, copies: int = 1) -> None:
    """Refuse tables that grow with P², if this many sets of them would pass the limit."""
    selection, method = selection_of(design), METHODS[design.method]
    budgets = [selection.cost(design, 0)] * selection.tied + [method.cost(design, 0)[1]] * method.tied
    needed = copies * sum(budget.held for budget in budgets) + max((budget.transient for budget in budgets), default=0)
    if needed > limit:
        what = "selection='exact'" if selection.tied else f"method={design.method!r}"
        remedy = "selection='fast'" + (" with method='map'" if method.tied else "")
        raise checks.MemoryLimitError(
            f"{what} needs {checks.human_size(needed)} for N={design.n}, P={design.n_pilots}, K={design.n_components}"
            f"{', with a second set of tables for another noise_var or gain' * (copies > 1)}; "
            f"memory_limit is {checks.human_size(limit)}. Use {remedy}, or raise memory_limit= (--memory-limit)"
        )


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
    parts = Parts(design, prior, receiver, method.solves_at, method.floor, method.tol * method.slack)
    kind = selection_of(design)
    selection = parts.conditional[0] if method.selects and parts.conditional else kind.table(parts)
    tied = method.tied or kind.tied
    scout = SCOUT.build(parts, selection) if method.scouted and not tied else None
    solver, amplitude = method.build(parts, selection), float(np.sqrt(prior.power))
    return _pipeline(
        parts.gauge, selection, solver, scout, noise_var=receiver.noise_var, amplitude=amplitude, tied=tied
    )


def front_pipeline(receiver: Receiver, n: int, power: float) -> Pipeline:
    """A float32 pipeline with no prior: the statistic, and A†r."""
    likelihood = likelihood_table(receiver, n, power, 0.0, np.float32)
    gauge = gauge_table(likelihood, receiver, UNKNOWN, np.dtype(np.float32))
    method = LeastSquares(likelihood=likelihood, window=0.0, tol=0.0, max_iter=1, start_scale=start_scale(receiver))
    return _pipeline(gauge, Single(n_components=1), method, None, noise_var=1.0, amplitude=power**0.5, tied=False)
