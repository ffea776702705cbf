"""A data-aided round: the soft symbols are further pilots, and the detector's sites stand for their samples.

The slope in the channel is the score of the likelihood with the symbols summed out, as in EM. The curvature is the one
that known symbols would give, with each antenna's length counted as seen as well as its direction. That is never less
than the true curvature. So where the data show nothing, the estimate stays, and no step overshoots.
"""

from fastem_kernels.linear.linearised import Linearised
from fastem_kernels.linear.link import RADIAL, SQUARES, Link
from fastem_kernels.numerics.algebra import padded
from fastem_kernels.runtime.memory import Doubles, Ints, Reals
from fastem_kernels.runtime.simd import LANES, like, load, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, State, Table, virtual
from fastem_kernels.solver.solver import Solver
from fastem_kernels.solver.symbols import Symbols


class Gathered(State):
    """Of the data so far."""

    radial: float = 0.0  # Σ λX²
    squares: float = 0.0  # and what that would be if λ did not depend on X
    trace: float = 0.0  # of the data's precision
    resolved: float = 0.0  # the share of an error in length that the round takes away


class Round(Table):
    """`begin`, then `add` for each span, `close`, and `solve`."""

    link: Link
    symbols: Symbols
    linear: Linearised
    solver: Solver
    max_iter: int
    gathered: Gathered
    statistic: Scratch

    def begin(self, slot: Slot) -> None:
        """With no data."""
        self.link.forget(slot)
        slot[self.gathered].radial = slot[self.gathered].squares = 1e-300

    @virtual
    def add(self, slot: Slot, frames: Ints, count: int) -> None:
        """These frames of the span, whose soft symbols are written."""
        link, gathered = self.link, slot[self.gathered]
        link.correlate(slot, frames, count, slot[self.symbols.soft], slot[self.symbols.leans])
        for i in range(count):
            sums = link.sums_of(slot, slot[link.block].first + frames[i])
            gathered.radial, gathered.squares = gathered.radial + sums[RADIAL], gathered.squares + sums[SQUARES]

    @virtual
    def close(self, slot: Slot, factor: float) -> None:
        """Write the data's Gaussian, for channels that the link has taken times `factor`. `natural` is the slope."""
        link, linear, gathered = self.link, self.linear, slot[self.gathered]
        rows, width, plane, weights, slope = (
            linear.n_rows,
            linear.width,
            padded(linear.n_rows),
            slot[linear.weights],
            slot[linear.natural],
        )
        link.collect(slot, slope, weights, slot[linear.gram])
        firmness, sums = min(gathered.radial / gathered.squares, 1.0), like(weights, 1e-30)
        for n in range(0, width, LANES):
            link.response.turn(slope, n, rows, -1.0, slope)
            store(weights, n, load(weights, n) * load(link.response.powers, n))
            sums += load(weights, n)
        mean = total(sums) / linear.n_antennas
        # The mean curvature is over one length and 2R − 1 directions.
        across = 2 * rows / (2 * rows - 1 + firmness)
        for n in range(0, width, LANES):
            store(weights, n, load(weights, n) * (1 / mean))
        for i in range(0, 2 * rows * width, LANES):
            store(slope, i, load(slope, i) * factor)
        for i in range(0, 2 * rows * plane, LANES):
            store(slot[linear.gram], i, load(slot[linear.gram], i) * (mean * across * factor * factor))
        gathered.trace, gathered.resolved = self.trace(slot[linear.gram]), firmness / across
        slot.m_flops += 8 * rows * width + 3 * width + 2 * rows * plane + LANES

    def trace(self, gram: Doubles) -> float:
        """Of a Gram matrix."""
        sums = 0.0
        for i in range(self.linear.n_rows):
            sums += gram[i * (2 * padded(self.linear.n_rows) + 1)]
        return sums

    @virtual
    def solve(self, slot: Slot, h: Reals, variance: Reals) -> int:
        """Replace the estimate at which the slope was taken, and write its variance. Returns whether it settled."""
        solver, z = self.solver, slot[self.statistic]
        self.linear.anchor(slot, h)
        solver.solve(slot, z, slot[solver.rows.mixture.scores], self.max_iter, h)
        solver.error(slot, z, h, variance)
        return slot[solver.outcome].converged
