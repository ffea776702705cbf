"""What each method costs: the operations of its E-steps, and all the rest."""

from collections.abc import Callable

from fastem.engine.cost.budget import Budget, path_cost
from fastem.engine.cost.joint import joint_cost
from fastem.engine.tables.design import Design
from fastem.engine.tables.methods import can_pool
from fastem.priors.covariance.factored import posterior_flops, posterior_reals, posterior_state
from fastem_kernels.method.gamp import TERMS
from fastem_kernels.numerics import flops, layout
from fastem_kernels.numerics.algebra import padded
from fastem_kernels.runtime.simd import LANES


def ls_cost(design: Design, n_iter: int) -> tuple[int, Budget]:
    """The matched filter."""
    return design.passes.matched, Budget()


def em_cost(design: Design, n_iter: int) -> tuple[int, Budget]:
    """The start, then one pass and one filter in each iteration."""
    m_step = path_cost(design).shrink + flops.em_iteration(design.width)
    e_steps = design.passes.matched + n_iter * design.passes.e_step
    return e_steps, Budget(n_iter * m_step, scratch=4 * design.width * design.real.itemsize)


def map_cost(design: Design, n_iter: int) -> tuple[int, Budget]:
    """With one step for each pass, as at low SNR, and none taken back."""
    width = design.width
    shrink = path_cost(design).shrink + flops.combine(2 * width)
    m_steps = shrink + flops.rescale(2 * width) + n_iter * (shrink + flops.map_steps(width, 1))
    scratch = (25 * width + 2 * design.n_pilots * LANES) * design.real.itemsize
    return n_iter * design.passes.derivatives, Budget(m_steps, scratch=scratch)


def ep_cost(design: Design, n_iter: int) -> tuple[int, Budget]:
    """Sweeps with a site for each sample at the design's rank, without the evidence of each component tried."""
    width, item, count = design.width, design.real.itemsize, design.n_components
    stored_rank = design.rank if design.structure.path == "low-rank" else design.n
    held, scratch = posterior_reals(design.n, count, stored_rank)
    scratch += posterior_state(design.n, stored_rank) + (18 * design.n_pilots + 14) * width
    sweep = sum(posterior_flops(design.n, design.rank, design.double)) + flops.settle(2 * width)
    once = 3 * width + flops.absorb(width) + flops.rescale(2 * width)
    scratch += can_pool(design) * (joint_cost(design, 1, 1)[1].scratch // item + 2 * width)
    budget = Budget(n_iter * sweep + once, held * item, scratch * item, count * 36 * stored_rank**3, 80 * design.n**2)
    summing, cavities, updating = flops.ep_passes(2 * design.n_pilots * width)
    return n_iter * (design.step_flops + summing + cavities + updating) + cavities, budget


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
    return n_iter * (design.step_flops + output), Budget(
        n_iter * denoiser, layout.dft_reals(design.shape) * item, scratch
    )


METHOD_COSTS: dict[str, Callable[[Design, int], tuple[int, Budget]]] = {
    "map": map_cost,
    "ep": ep_cost,
    "em": em_cost,
    "blmmse": blmmse_cost,
    "gamp": gamp_cost,
    "ls": ls_cost,
}


def method_cost(design: Design, n_iter: int) -> tuple[int, Budget]:
    """A method without a formula still runs, and tallies its own operations."""
    if design.n_rows > 1:
        return joint_cost(design, max(n_iter, 1), 1)[:2]
    return METHOD_COSTS.get(design.method, ls_cost)(design, n_iter)
