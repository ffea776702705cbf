"""What the methods for several rows cost, for orthogonal pilots if there are enough of them."""

from fastem.engine.cost.budget import Budget, path_cost
from fastem.engine.tables.design import Design
from fastem.engine.tables.joint import kept
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import padded

CHOICES = 2  # the first and the last; the data decide about any between


def joint_cost(design: Design, n_iter: int, n_kept: int) -> tuple[int, Budget, int]:
    """The operations of the passes, the rest, and how often a row selects. Each row keeps `n_kept` components."""
    rows, width, p, passes, item = design.n_rows, design.width, design.n_pilots, design.passes, design.real.itemsize
    size, path, count, coupled = 2 * rows * width, path_cost(design, False), min(n_kept, kept(design)), rows > p
    update, project, advance, jump = flops.sites(2 * p * width, width, passes.rough_step // (2 * p * width))
    mixing, steps = width * flops.mix_rows(rows, rows), n_iter - 1
    solve, separate = coupled * flops.inversion(rows, padded(rows)), coupled * mixing
    filters = rows * (count * path.shrink + flops.row_filter(2 * width, count))
    gauging = (design.n_taps > 1) * flops.dot(2 * width)
    choice = filters + rows * (count * (path.factor + path.freedom) + gauging)

    e_flops = n_iter * (update + passes.matched) + steps * (project + advance + passes.signal)
    e_flops += jump + passes.signal + passes.matched
    m_flops = (n_iter + steps) * solve + (n_iter + 1) * separate + CHOICES * choice + 2 * size
    m_flops += steps * (filters + flops.combine(size) + flops.joint_step(size)) + 3 * flops.combine(size)
    m_flops += 2 * flops.dot(size) * (design.one_bit and not design.offset)
    scratch = (10 * p * width + 10 * size + rows * kept(design) * path.state + coupled * 2 * rows * rows) * item
    scratch += 8 * rows * (10 + 2 * kept(design) + coupled * 2 * padded(rows))
    held = coupled * rows * (16 * padded(rows) + 2 * rows * item)
    if design.method in ("map", "ep"):
        return e_flops, Budget(m_flops, held, scratch, transient=32 * p * rows), CHOICES * rows

    start, held = width * (flops.mix_rows(rows, p) + 2 * rows), held + 2 * rows * p * item
    if design.method == "em":  # without the joint estimate that selects for it, and with one step in each M-step
        m_step = rows * (path.shrink + flops.row_filter(2 * width, 1)) + sum(flops.joint_em(size))
        m_step += 2 * (mixing if coupled else size)
        return start + n_iter * passes.e_step, Budget(n_iter * m_step, held, scratch + 3 * size * item), 0
    if design.method == "blmmse":
        budget = Budget(rows * (path.factor + path.shrink) + mixing, held, scratch, 3 * p**3, 6 * 16 * p**2)
        return start, budget, 0
    return start, Budget(0, held, scratch), 0
