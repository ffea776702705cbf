"""The test of fit of a block's symbols: the power of their residuals, over what their messages claim.

Decisions hide an error that exceeds the constellation's spacing, as a turned phase does. The fourth power of a message
shows it: its mean is that of square QAM whatever the noise. Where that mean is missing, the misfit counts as large.
"""

import math

from fastem_kernels.numerics import flops
from fastem_kernels.numerics.special import exp2
from fastem_kernels.runtime.simd import LANES, Vec, if_less, is_double, like, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import State, Table, virtual
from fastem_kernels.solver.symbols import Symbols

TOLERATED = 0.1  # of the symbols' power: an excess that the fitted LLRs absorb, such as a poor transmitter's own error
VISIBLE = 0.5  # of the fourth moment, which saturated signs still leave


class Evidence(State):
    """Sums over the block's data so far."""

    ratios: float = 0.0  # over frames and users
    fourth: float = 0.0  # Σ w·Re y⁴ / E a⁴,
    squares: float = 0.0  # the sum of its terms' squares,
    weights: float = 0.0  # and Σ w


class Fit(Table):
    """It writes `slot.misfit`."""

    symbols: Symbols
    evidence: Evidence

    def fourth_powers(self, main: Slot, frame: int, group: int, u: int) -> tuple[Vec, Vec, Vec]:
        """w·y⁴ / E a⁴ of a cell's data, and w, which is about the inverse of its variance."""
        (pr, kr), (pi, ki) = (
            self.symbols.message(main, frame, group, u, 0),
            self.symbols.message(main, frame, group, u, 1),
        )
        orders, gain = self.symbols.elements.order(main, frame, group, u), main[self.symbols.gains][u]
        share = 1.0 / (2.0 / (pr + pi) + 1.0)
        re, im = (
            if_less(orders, 1.0, 0.0, kr * share / (pr * gain)),
            if_less(orders, 1.0, 0.0, ki * share / (pi * gain)),
        )
        points = exp2(orders * 2.0)
        re, im, factor = re * re - im * im, re * im * 2.0, (1.0 - points) / (points * 0.6 + 0.6)
        share *= share
        return (re * re - im * im) * factor, re * im * factor * 2.0, if_less(orders, 1.0, 0.0, share * share)

    @virtual
    def add(self, slot: Slot, count: int, gaussian: int) -> None:
        """This many frames, from the span's first. Only if their messages are `gaussian` is the fourth power known."""
        link, evidence, symbols = self.symbols.link, slot[self.evidence], self.symbols
        first = slot[link.block].first
        if not first:
            evidence.ratios = evidence.fourth = evidence.squares = evidence.weights = 0.0
        fourth = squares = weights = like(slot[symbols.room], 0.0)
        for u in range(link.n_users):
            excess = slot[symbols.excesses][u]
            evidence.ratios += count * min(slot[symbols.misfits][u], 1 + excess / TOLERATED)
            for cell in range(gaussian * count * link.n_groups):
                term, _, weight = self.fourth_powers(slot, first + cell // link.n_groups, cell % link.n_groups, u)
                fourth, squares, weights = fourth + term, squares + term * term, weights + weight
        evidence.fourth, evidence.squares = evidence.fourth + total(fourth), evidence.squares + total(squares)
        evidence.weights += total(weights)
        most = (evidence.fourth + 2 * math.sqrt(evidence.squares) + 1e-30) / (evidence.weights + 1e-30)
        slot.misfit = max(evidence.ratios / ((first + count) * link.n_users), VISIBLE / max(most, VISIBLE / 10))
        slot.m_flops += LANES * (
            3 + gaussian * count * link.n_groups * link.n_users * (31 + flops.exp2(is_double(fourth)))
        )
