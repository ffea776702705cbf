"""The limit on tables that grow with P²."""

from fastem.common import checks
from fastem.engine.cost.methods import method_cost
from fastem.engine.cost.selections import selection_cost
from fastem.engine.tables.design import Design
from fastem.engine.tables.methods import method_of
from fastem.engine.tables.pipeline import selection_of


def check_memory(design: Design, limit: float, copies: int = 1) -> None:
    """Refuse tables that grow with P², if this many sets of them would pass the limit."""
    selection, method = selection_of(design), method_of(design)
    budgets = [selection_cost(design, 0)] * selection.tied + [method_cost(design, 0)[1]] * method.tied
    needed = copies * sum(budget.held for budget in budgets) + max((budget.transient for budget in budgets), default=0)
    if needed > limit:
        what = "selection='exact'" if selection.tied else f"method={design.method!r}"
        remedy = "selection='fast'" + (" with method='map'" if method.tied else "")
        raise checks.MemoryLimitError(
            f"{what} needs {checks.human_size(needed)} for N={design.n}, P={design.n_pilots}, K={design.n_components}"
            f"{', with a second set of tables for another noise_var or gain' * (copies > 1)}; "
            f"memory_limit is {checks.human_size(limit)}. Use {remedy}, or raise memory_limit= (--memory-limit)"
        )
