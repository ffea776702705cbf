"""A data-aided round: the soft symbols are further pilots, and the detector's sites stand for their samples.

The slope in the channel is the score of the likelihood with the symbols summed out, as in EM. The curvature is the one
that known symbols would give, with each antenna's length counted as seen as well as its direction. That is never less
than the true curvature. So where the data show nothing, the estimate stays, and no step overshoots.
"""

import math

from fastem_kernels.linear.linearised import Linearised
from fastem_kernels.linear.link import RADIAL, SQUARES, Link
from fastem_kernels.numerics.algebra import combine, copy, padded
from fastem_kernels.runtime.memory import Doubles, Ints, Reals
from fastem_kernels.runtime.simd import LANES, Vec, like, load, maximum, store, total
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
    gathered: Gathered
    statistic: Scratch
    previous: Scratch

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
    def solve(self, slot: Slot, max_iter: int, h: Reals, variance: Reals) -> int:
        """Replace the estimate at which the slope was taken, and write its variance. Returns whether it settled."""
        solver, z = self.solver, slot[self.statistic]
        copy(h, slot[self.previous], solver.descent.size)
        self.linear.anchor(slot, h)
        solver.solve(slot, z, slot[solver.rows.mixture.scores], max_iter, h)
        solver.error(slot, z, h, variance)
        return slot[solver.outcome].converged

    def gain(self, old: Vec, new: Vec, share: float, left: float) -> Vec:
        """The variance that a round takes away. The part of an error in length that the data cannot see is `left`."""
        length = maximum(old - new * (1 / share), old * (0.5 / self.linear.n_rows))
        return maximum(old - new - length * (left * left), 0.0)

    @virtual
    def restrain(self, slot: Slot, share: float, before: Reals, h: Reals, variance: Reals) -> None:
        """Settle what `solve` wrote, given the last estimate's variance and its pilots' share of the precision.

        More data move an estimate, in the mean square, by the variance that they take away. So a user's step that is
        longer than its error comes from wrong symbols, and is cut to that. One that is shorter than promised shows
        that the soft symbols have only confirmed the estimate, and its variance falls by less.
        """
        rows, width, previous = self.link.n_rows, self.linear.width, slot[self.previous]
        left = 1 - slot[self.gathered].resolved * (1 - share)
        for first in range(0, self.linear.n_rows * width, rows * width):
            step = error = promised = like(h, 1e-30)
            for i in range(first, first + rows * width, LANES):
                re, im = load(h, 2 * i) - load(previous, 2 * i), load(h, 2 * i + LANES) - load(previous, 2 * i + LANES)
                step, error = step + re * re + im * im, error + load(before, i)
                promised += self.gain(load(before, i), load(variance, i), share, left)
            taken = min(math.sqrt(total(error) / total(step)), 1.0)
            kept = min(math.sqrt(total(step) / total(promised)), taken)
            combine(taken, h[2 * first :], 1 - taken, previous[2 * first :], h[2 * first :], 2 * rows * width)
            for i in range(first, first + rows * width, LANES):
                old, new = load(before, i), load(variance, i)
                store(variance, i, maximum(old, new) - self.gain(old, new, share, left) * kept)
        slot.m_flops += self.linear.n_rows * width * 31 + 3 * LANES * self.link.n_users
