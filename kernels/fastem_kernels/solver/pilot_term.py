"""The pilots' part in a data-aided round: their likelihood as a Gaussian, around an estimate that exists."""

from fastem_kernels.linear.base import Messages
from fastem_kernels.linear.pooled import Pooled
from fastem_kernels.numerics.algebra import combine, dot, padded
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, load, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, Table, virtual
from fastem_kernels.solver.round import Round

REFITS = 3  # of the pilots' sites, which then have the slope that the estimate was found with


class PilotTerm(Table):
    """The samples of the pilots are those that its likelihood has read."""

    pooled: Pooled
    messages: Messages
    gram: Doubles  # SᴴS, each row as planes
    round: Round
    slope: Scratch

    @virtual
    def add(self, slot: Slot, h: Reals, variance: Reals) -> float:
        """Add it to the closed round. Returns its share of the whole precision."""
        pooled, linear, model, errors = (
            self.pooled,
            self.round.linear,
            self.pooled.sites.likelihood,
            slot[self.messages.errors],
        )
        rows, width, data = linear.n_rows, linear.width, slot[self.round.gathered].trace
        for i in range(rows):
            error = max(dot(variance[i * width :], model.adc.live, width) / linear.n_antennas, 1e-30)
            errors[i] = slot[self.messages.variances][i] = error
        pooled.start(slot, h, errors)
        for _ in range(REFITS):
            pooled.update(slot, h, self.messages, 0, slot[self.slope])
        combine(1.0, slot[linear.natural], 1.0, slot[self.slope], slot[linear.natural], 2 * rows * width)
        precision = slot[pooled.pool].precision * model.response.power / linear.n_antennas
        share = 1 / (1 + data / (precision * self.round.trace(self.gram)))
        combine(
            1 - share,
            slot[linear.weights],
            share * linear.n_antennas / model.response.power,
            model.response.powers,
            slot[linear.weights],
            width,
        )
        for i in range(0, 2 * rows * padded(rows), LANES):
            store(slot[linear.gram], i, load(slot[linear.gram], i) + load(self.gram, i) * precision)
        slot.m_flops += rows * (8 * width + 4 * padded(rows) + LANES) + 3 * width
        return share
