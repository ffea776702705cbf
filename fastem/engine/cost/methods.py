"""What each method costs: the operations of its E-steps, and all the rest."""

from collections.abc import Callable

from fastem.engine.cost.budget import Budget, path_cost
from fastem.engine.cost.solver import rows_baseline_cost, solver_cost
from fastem.engine.tables.design import Design
from fastem_kernels.method.gamp import TERMS
from fastem_kernels.numerics import flops, layout
from fastem_kernels.numerics.algebra import padded


def ls_cost(design: Design, n_iter: int) -> tuple[int, Budget]:
    """The matched filter."""
    return design.passes.matched, Budget()


def em_cost(design: Design, n_iter: int) -> tuple[int, Budget]:
    """The start, then one pass and one filter in each iteration."""
    m_step = path_cost(design).shrink + flops.em_iteration(design.width)
    e_steps = design.passes.matched + n_iter * design.passes.e_step
    return e_steps, Budget(n_iter * m_step, scratch=4 * design.width * design.real.itemsize)


def blmmse_cost(design: Design, n_iter: int) -> tuple[int, Budget]:
    """`n_iter` stands for the number of filters applied."""
    size, width, item, count = design.n * design.n_pilots, design.width, design.real.itemsize, design.n_components
    return 0, Budget(
        flops=n_iter * flops.blmmse_filter(width, padded(size)),
        held=count * width * (2 * padded(size) + 1) * item,
        scratch=(2 * padded(size) + 3 * width) * item,
        setup=count * (4 * size**3 // 3 + 8 * size**2 * design.n),
        transient=4 * 16 * size**2,
    )


def gamp_cost(design: Design, n_iter: int) -> tuple[int, Budget]:
    """One pass, two DFTs and the denoiser in each iteration."""
    width, item = design.width, design.real.itemsize
    output, denoiser = flops.gamp_iteration(
        width, design.n_pilots, TERMS, layout.dft_flops(design.shape), design.double
    )
    scratch = (10 * design.n_pilots + TERMS + 8) * width * item
    return n_iter * (2 * design.n_pilots * width * design.steps.step + output), Budget(
        n_iter * denoiser, layout.dft_reals(design.shape) * item, scratch
    )


METHOD_COSTS: dict[str, Callable[[Design, int], tuple[int, Budget]]] = {
    "em": em_cost,
    "blmmse": blmmse_cost,
    "gamp": gamp_cost,
    "ls": ls_cost,
}


def method_cost(design: Design, n_iter: int, n_kept: int = 1) -> tuple[int, Budget]:
    """A method without a formula still runs, and tallies its own operations."""
    if design.method in ("map", "ep"):
        return solver_cost(design, n_iter, n_kept)
    return (METHOD_COSTS.get(design.method, ls_cost) if design.n_rows == 1 else rows_baseline_cost)(design, n_iter)
