"""What the fast path and the solver cost, as at low SNR with known gains; and the baselines for several rows."""

from fastem.engine.cost.budget import Budget, path_cost
from fastem.engine.tables.design import Design
from fastem.engine.tables.linear import BLOCK_STEPS, COUPLED_STEPS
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
    if rows == 1 and design.method != "ep":
        scratch += 29 * width + samples * LANES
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


def fast_path_cost(design: Design, n_steps: int) -> tuple[int, Budget]:
    """The operations of the passes, and the rest: a filter for the start, and one for each step."""
    width, size, path, memory = design.width, 2 * design.width, path_cost(design), solver_memory(design, False)
    filtering = path.shrink + flops.combine(size)
    rest = filtering + path.freedom + flops.dot(size) + n_steps * (filtering + flops.fast_step(width))
    if design.one_bit and not design.offset:
        e_flops, rest = 0, rest + size + n_steps * flops.expectation(width, design.ideal)
    else:
        e_flops, rest = design.passes.derivatives, rest + n_steps * 8 * width + flops.rescale(size)
    return e_flops, Budget(rest, memory.held, memory.scratch, memory.setup, memory.transient)


def _pooled_pass(design: Design) -> int:
    """`Pooled.update`, beside the coupling."""
    return (
        design.width // LANES * flops.refit_pooled(2 * design.n_pilots * LANES, design.steps.coarse)
        + design.passes.matched
    )


def _pass_and_steps(design: Design, filters: int) -> tuple[int, int]:
    """One pass, and the rest of an iteration, given the operations of all rows' filters."""
    width, passes, size, samples = design.width, design.passes, 2 * design.n_rows * design.width, 2 * design.n_pilots
    step, blocks = design.steps.coarse, width // LANES
    newton = flops.combine(size) + size + filters + flops.newton_step(size)
    rest = flops.dot(size) + flops.rescale(size) + design.n_rows * flops.rescale(2 * width)
    if design.n_rows > 1:
        solve, separate = _mixing(design)
        update = _pooled_pass(design) + (design.n_taps > 1) * blocks * flops.gauge(samples * LANES)
        n_steps = COUPLED_STEPS if design.n_rows > design.n_pilots else 1
        update += n_steps * (passes.signal + sum(flops.pooled_step(samples * width)))
        update += (n_steps - 1) * (passes.matched + 2 * samples * width)
        return update, rest + n_steps * (newton + separate) + 2 * solve
    condition, product, curvatures = flops.one_row(width)
    sites = blocks * flops.refit(samples * LANES, step) + flops.site_sums(width, samples, 1, design.ideal)
    return sites + passes.signal + passes.matched, rest + condition + BLOCK_STEPS * (newton + 2 * product + curvatures)


def solver_cost(design: Design, n_iter: int, n_kept: int) -> tuple[int, Budget]:
    """The operations of the passes, and the rest. Each row chooses once, and keeps `n_kept` components."""
    if design.n_rows == 1 and design.method != "ep":
        return fast_path_cost(design, n_iter)
    rows, size = design.n_rows, 2 * design.n_rows * design.width
    path, count = path_cost(design, False), min(n_kept, kept(design))
    filters = rows * (count * path.shrink + flops.row_filter(2 * design.width, count))
    each_pass, each_rest = _pass_and_steps(design, filters)
    each_rest += rows * count * (3 * design.width + LANES if design.dense else path.factor + path.freedom)
    e_flops = n_iter * each_pass
    m_flops = n_iter * each_rest + filters + rows * count * (path.freedom + path.factor) + 2 * size
    if rows > 1:  # the start is a pass with no step
        e_flops += _pooled_pass(design) + design.passes.signal
        m_flops += size + _mixing(design)[1] + 2 * flops.dot(size)
    memory = solver_memory(design, rows == 1)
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
