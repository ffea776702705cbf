"""Upper bounds on the operations of one call: every loop at its limit, and every component at full rank."""

from typing import Any

from fastem.engine.cost.budget import path_cost
from fastem.engine.cost.methods import method_cost
from fastem.engine.cost.selections import selection_cost
from fastem.engine.tables.design import Design
from fastem.engine.tables.linear import BLOCK_STEPS, COUPLED_STEPS, LINEAR_STEPS
from fastem.engine.tables.methods import METHODS, method_of
from fastem.engine.tables.solver import has_blocks, kept
from fastem.engine.tables.statistic import newton_passes
from fastem.priors.covariance.toeplitz import TYPICAL_CG_STEPS, Toeplitz
from fastem_kernels.method.rows import MAX_INNER, SOLVER_ITER
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import padded
from fastem_kernels.selection.encoder import TAPS, Encoder
from fastem_kernels.solver import newton, soft
from fastem_kernels.solver.start import SEARCH_STEPS

SWEEP = 120  # more than any step spends on one real of a vector, beside the products that are counted by name


class EstimateBound:
    """The parts of an estimate. `selection` is the table that the solver selects with, if there is one."""

    def __init__(self, design: Design, selection: Any = None) -> None:
        self.design, self.rows, self.keep = design, design.n_rows, kept(design)
        paths, vector = (path_cost(design), path_cost(design, False)), SWEEP * 2 * design.width
        iterative = design.structure is Toeplitz and design.shape[0] > 1 and not design.dense
        repeats = -(-(10 * design.n + 100) // TYPICAL_CG_STEPS) if iterative else 1
        self.sweep, self.factor = self.rows * vector, paths[0].factor + paths[0].freedom
        self.shrink = repeats * max(path.shrink for path in paths) + 16 * design.width
        self.choice = repeats * selection_cost(design, design.n_components).flops + vector
        self.choice += design.n_components * (self.factor * (not design.dense) + 12 * design.width)
        if isinstance(selection, Encoder):
            layers, fft = selection.layers.reshape(-1, 4), selection.grid.fft
            self.choice += (2 * TAPS * int(layers[:, 0] @ layers[:, 1]) + SWEEP) * fft.size + 2 * fft.flops
        self.mixing = design.width * flops.mix_rows(self.rows, self.rows)
        self.inversion = flops.inversion(self.rows, padded(self.rows))
        samples, passes = 2 * design.n_pilots * design.width, design.passes
        self.products = passes.signal + passes.matched + 24 * samples
        self.one_pass = self.products + samples * (design.steps.step + 64) + self.sweep

    def loop(self, max_iter: int, n_steps: int, update: int, product: int) -> int:
        """`Solver.solve` and `error`, given a pass and a step of the linear part. Each pass may choose again."""
        filters, factors = self.rows * self.keep * self.shrink, self.rows * self.keep * self.factor
        step, choosing = filters + product + self.sweep, self.rows * self.choice + factors + filters + self.sweep
        each = update + n_steps * (1 + (n_steps > 1)) * step + choosing + 2 * product + factors
        return 2 * update + choosing + max_iter * each + (soft.MAX_STEPS + 3) * step

    def solver(self, max_iter: int) -> int:
        """In the costlier of its forms."""
        design, width, rows = self.design, self.design.width, self.rows
        pooled = self.loop(max_iter, COUPLED_STEPS, self.one_pass + 2 * self.inversion, self.products + self.mixing)
        if not has_blocks(design):
            return pooled
        update = self.one_pass + flops.site_sums(width, 2 * design.n_pilots, rows, False)
        update, full = update + flops.antenna_posteriors(width, rows), 0
        if design.method == "ep" and rows == 1:
            rank = 2 * padded(design.n)
            full = flops.condition(width, rank, design.double) + sum(flops.posterior_moments(width, rank))
            full += 2 * width * rank**2 + self.sweep
        blocks = self.loop(max_iter, BLOCK_STEPS, update + full, 3 * flops.block_product(width, 2 * rows))
        return max(pooled * (rows > 1), blocks + self.keep * full)

    def round(self, max_iter: int) -> int:
        """`Round.close`, `solve` and `restrain`."""
        update = self.inversion + self.mixing + self.sweep
        return self.loop(max_iter, LINEAR_STEPS, update, 2 * self.mixing) + 2 * update + 16 * self.rows**2

    def estimate(self, max_iter: int) -> int:
        """From the samples to `err_var`. After the fast path, that takes the solver too."""
        design, kind, default = self.design, method_of(self.design), METHODS["map"].max_iter
        slopes, searches = design.passes.derivatives + self.sweep, (SEARCH_STEPS + 1) * (self.rows == 1)
        form = newton_passes(design.one_bit, False) * slopes if design.offset or not design.one_bit else self.sweep
        start = self.one_pass + searches * form + self.choice
        if design.method in ("map", "ep"):
            fast = (max_iter + 1) * (slopes + newton.MAX_STEPS * (self.shrink + self.sweep))
            return start + fast * (self.rows == 1) + self.solver(max_iter)
        if design.method == "em" and self.rows > 1:
            m_step = MAX_INNER * (self.rows * self.shrink + self.mixing + self.sweep)
            return start + self.solver(SOLVER_ITER) + max_iter * (self.one_pass + m_step)
        passes, rest = method_cost(design, design.n_components if design.method == "blmmse" else max_iter)
        own = passes + rest.flops + (max_iter + 2) * (self.shrink + self.factor) * kind.selects + self.one_pass
        return 2 * start + own + (0 if kind.tied else self.solver(default))
