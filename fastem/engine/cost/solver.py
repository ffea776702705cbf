"""What the solver costs in its cheap form, as at low SNR with known gains; and the baselines for several rows."""

from fastem.engine.cost.budget import Budget, path_cost
from fastem.engine.tables.design import Design
from fastem.engine.tables.linear import BLOCK_STEPS
from fastem.engine.tables.selections import selection_kind
from fastem.engine.tables.solver import has_blocks, kept
from fastem.priors.covariance.factored import posterior_reals, posterior_state
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import packed, padded
from fastem_kernels.runtime.simd import LANES


def _mixing(design: Design) -> tuple[int, int]:
    """`Coupling.solve` and `separate`. Pilots are taken as orthogonal if there are enough of them."""
    rows, coupled = design.n_rows, design.n_rows > design.n_pilots
    return coupled * flops.inversion(rows, padded(rows)), coupled * design.width * flops.mix_rows(rows, rows)


def solver_memory(design: Design, full: bool) -> Budget:
    """The tables and the workspace of all its forms. `full` adds the full posterior."""
    rows, width, samples, item = design.n_rows, design.width, 2 * design.n_pilots, design.real.itemsize
    size, entries, coupled = 2 * rows * width, packed(2 * rows, 0), rows > design.n_pilots
    held, doubles = size, rows * (13 + 2 * kept(design)) + design.n_components + 10
    scratch = samples * (2 * width + 5 * LANES) + 10 * size + 6 * width + rows * kept(design) * path_cost(design).state
    blocks = (2 + (not design.ideal)) * entries * width + 2 * size + (2 * samples + 4 * rows) * LANES
    if has_blocks(design):
        held, scratch = held + 2 * samples * entries, scratch + blocks
    if rows > 1:
        held += coupled * 2 * rows * (rows + 8 * padded(rows) // item)
        scratch, doubles = (
            scratch + 3 * samples * width + coupled * 2 * rows**2,
            doubles + coupled * 2 * rows * padded(rows),
        )
    if not full:
        return Budget(0, held * item, scratch * item + 8 * doubles, transient=32 * design.n_pilots * rows)
    rank = design.rank if design.structure.path == "low-rank" else design.n
    roots, posterior = posterior_reals(design.n, design.n_components, rank)
    scratch += blocks + posterior + posterior_state(design.n, rank) + 8 * width
    setup = design.n_components * 36 * rank**3
    return Budget(0, (held + roots) * item, scratch * item + 8 * doubles, setup, 80 * design.n**2)


def _pass_and_steps(design: Design, filters: int) -> tuple[int, int]:
    """One pass, and the rest of an iteration, given the operations of all rows' filters."""
    width, passes, size, samples = design.width, design.passes, 2 * design.n_rows * design.width, 2 * design.n_pilots
    step = design.steps.coarse
    newton = flops.combine(size) + size + filters + flops.newton_step(size)
    rest = flops.dot(size) + flops.rescale(size)
    rest += selection_kind(design).filters * design.n_rows * flops.rescale(2 * width)  # has z moved?
    if design.n_rows > 1:
        solve, separate = _mixing(design)
        rest += (design.n_rows > design.n_pilots) * flops.dot(size)
        update = width // LANES * flops.refit_pooled(samples * LANES, step, design.n_taps > 1) + passes.matched
        return update + passes.signal + sum(flops.pooled_step(samples * width)), rest + newton + separate + 2 * solve
    condition, product, curvatures, mode = flops.one_row(width)
    rest += condition + BLOCK_STEPS * (newton + product + curvatures) + (BLOCK_STEPS - 1) * product
    if design.method != "ep":
        return passes.derivatives, rest + mode
    sites = width // LANES * flops.refit(samples * LANES, step) + flops.site_sums(width, samples, 1, design.ideal)
    return sites + passes.signal + passes.matched, rest + product + 3 * flops.dot(size)


def solver_cost(design: Design, n_iter: int, n_kept: int) -> tuple[int, Budget]:
    """The operations of the passes, and the rest. Each row chooses once, and keeps `n_kept` components."""
    rows, size, stored = design.n_rows, 2 * design.n_rows * design.width, design.n_rows == 1 and design.method != "ep"
    path, count = path_cost(design, stored), 1 if stored else min(n_kept, kept(design))
    filters = rows * (count * path.shrink + flops.row_filter(2 * design.width, count))
    each_pass, each_rest = _pass_and_steps(design, filters)
    e_flops = n_iter * each_pass
    m_flops = n_iter * each_rest + filters + rows * count * (path.freedom + (not stored) * path.factor) + 2 * size
    if rows > 1:  # the start is a pass with no step
        e_flops += each_pass - sum(flops.pooled_step(2 * design.n_pilots * design.width))
        m_flops += size + _mixing(design)[1] + 2 * flops.dot(size)
    memory = solver_memory(design, rows == 1 and design.method == "ep")
    return e_flops, Budget(m_flops, memory.held, memory.scratch, memory.setup, memory.transient)


def rows_baseline_cost(design: Design, n_iter: int) -> tuple[int, Budget]:
    """For several rows: "em", without the solver that selects for it, "blmmse" and "ls"."""
    rows, width, p, item = design.n_rows, design.width, design.n_pilots, design.real.itemsize
    size, path, memory = 2 * rows * width, path_cost(design, False), solver_memory(design, False)
    start, mixing = width * (flops.mix_rows(rows, p) + 2 * rows), width * flops.mix_rows(rows, rows)
    held, scratch = memory.held + 2 * rows * p * item, memory.scratch
    if design.method == "em":  # with one step in each M-step
        m_step = rows * (path.shrink + flops.row_filter(2 * width, 1)) + sum(flops.rows_em(size))
        m_step += 2 * (mixing if rows > p else size)
        return start + n_iter * design.passes.e_step, Budget(n_iter * m_step, held, scratch + 3 * size * item)
    if design.method == "blmmse":
        return start, Budget(rows * (path.factor + path.shrink) + mixing, held, scratch, 3 * p**3, 6 * 16 * p**2)
    return start, Budget(0, held, scratch)
