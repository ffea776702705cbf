"""Expectation propagation with one variance for all samples, where that is as good."""

from fastem_kernels.joint.length import wobble
from fastem_kernels.method.base import Method
from fastem_kernels.method.joint import Joint
from fastem_kernels.method.length import SHRINKING
from fastem_kernels.numerics.algebra import copy
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch
from fastem_kernels.selection.base import Selection

NOISY = 0.1  # of a sample's power. With less noise, the samples that clip say far less than the others.


class PooledEp(Method):
    """Where the likelihood is nearly Gaussian, all antennas have about one precision.

    The posterior then needs a filter for each component and no factorisation, which is `Joint` with one row.
    """

    full: Method
    pooled: Joint
    selection: Selection
    gain: DoubleScratch
    statistic: Scratch  # the pooled method's own

    def solve(self, slot: Slot, z: Reals, scores: Doubles, h: Reals) -> None:
        """The statistic's noise tells: it exceeds the likelihood's as the quantizer saturates."""
        noisy, length_variance = slot.noise * self.likelihood.adc.n_pilots > NOISY, slot.length_variance
        slot.pooled = int(noisy and slot.spread < SHRINKING * slot.shift)
        if not slot.pooled:
            slot.component = self.selection.choose(slot, z, self.full.window, scores)
            self.full.solve(slot, z, scores, h)
            return
        slot[self.gain][0] = slot.gain
        self.pooled.rows.gains.begin(slot, slot[self.gain], z)
        self.pooled.solve(slot, slot[self.statistic], scores, h)
        copy(slot[self.pooled.point], h, 2 * self.likelihood.pilots.width)  # the noise shows the length
        slot.component, slot.length_variance = int(slot[self.pooled.rows.gains.components][0]), length_variance

    def error(self, slot: Slot, z: Reals, h: Reals, out: Reals) -> None:
        """That of the one that ran."""
        if slot.pooled:
            slot.length_variance += wobble(self.pooled.rows, slot, h, slot[self.pooled.products][3])
            self.pooled.rows.error(slot, 0, slot[self.statistic], out)
        else:
            self.full.error(slot, z, h, out)
