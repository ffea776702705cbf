"""Put a pipeline together."""

import numpy as np

from fastem import checks
from fastem.engine.design import Design
from fastem.engine.methods import METHODS, MethodKind
from fastem.engine.parts import Parts
from fastem.engine.selections import NONE, SelectionKind, selection_kind
from fastem.model.receiver import Receiver
from fastem.priors.base import Prior
from fastem_kernels.pipeline import Pipeline
from fastem_kernels.runtime.table import DoubleScratch, Scratch


def selection_of(design: Design) -> SelectionKind:
    """The selection that runs: none for a method that has no use for components."""
    return selection_kind(design) if METHODS[design.method].selects else NONE


def check_memory(design: Design, limit: float) -> None:
    """Refuse tables that grow with P², if they would pass the limit."""
    selection, method = selection_of(design), METHODS[design.method]
    budgets = [selection.cost(design, 0)] * selection.tied + [method.cost(design, 0)[1]] * method.tied
    needed = sum(budget.held for budget in budgets) + max((budget.transient for budget in budgets), default=0)
    if needed > limit:
        what = "selection='exact'" if selection.tied else f"method={design.method!r}"
        remedy = "selection='fast'" + (" with method='map'" if method.tied else "")
        raise checks.MemoryLimitError(
            f"{what} needs {checks.human_size(needed)} for N={design.n}, P={design.n_pilots}, K={design.n_components}; "
            f"memory_limit is {checks.human_size(limit)}. Use {remedy}, or raise memory_limit"
        )


def assemble(design: Design, method: MethodKind, prior: Prior, receiver: Receiver) -> Pipeline:
    """Build every table of an estimator."""
    parts, kind = Parts(design, prior, receiver, method.solves_at, method.floor), selection_of(design)
    selection = parts.conditional[0] if method.selects and parts.conditional else kind.table(parts)
    parts.selection = selection if kind.filters else None
    fields = {
        "adc": parts.adc,
        "window": method.window,
        "floor": method.floor,
        "tol": method.tol,
        "max_iter": method.max_iter,
    }
    return Pipeline(
        adc=parts.adc,
        selection=selection,
        method=method.table(parts, fields),
        noise_var=receiver.noise_var,
        amplitude=float(np.sqrt(prior.power)),
        pilot_norm=float(np.linalg.norm(receiver.pilots)),
        tied=method.tied or kind.tied,
        statistic=Scratch(2 * design.width),
        estimate=Scratch(2 * design.width),
        variance=Scratch(design.width),
        scores=DoubleScratch(selection.n_components),
    )
