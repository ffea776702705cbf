"""The solver's first message: z = h + white noise, before any row has a component."""

import math

from fastem_kernels.linear.base import Linear
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import combine, dot, fill, scale
from fastem_kernels.output.statistic import Statistic
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, Table, virtual
from fastem_kernels.solver.gain import Gains, white_gain
from fastem_kernels.solver.messages import Messages

SEARCH_STEPS = 8
SETTLED = 0.25  # a change of log g that is left to the solver: 1 dB
VISIBLE = 10.0  # the SNR of a sample up to which the statistic alone shows the power of signs


class Start(Table):
    """`prepare` runs before the pipeline's selection, and `message` after it."""

    gains: Gains

    @virtual
    def prepare(self, slot: Slot, z: Reals) -> None:
        """Write what the pipeline's selection sees."""

    @virtual
    def message(self, slot: Slot, z: Reals, messages: Messages) -> int:
        """Write z and each row's noise. Returns whether the pipeline has scored the components on them."""
        raise NotImplementedError


class FromStatistic(Start):
    """One row has a statistic, which every method selects from."""

    statistic: Statistic

    def prepare(self, slot: Slot, z: Reals) -> None:
        """An unknown gain starts where it matches the statistic's power. Signs saturate, so it comes from below."""
        gains, count, size = self.gains, self.gains.likelihood.adc.n_antennas, 2 * self.gains.likelihood.pilots.width
        if slot.inferring and self.ceiling(slot, 1.0) < 0:
            gains.likelihood.move_gain(slot, math.exp(self.ceiling(slot, 1.0)))
        self.statistic.form(slot, z)
        for _ in range(SEARCH_STEPS * slot.inferring):
            centre = gains.centre - math.log(slot.gain)
            change = white_gain(dot(z, z, size) / count, slot.spread, count, centre, gains.variance)
            change, slot.e_flops = min(change, self.ceiling(slot, VISIBLE)), slot.e_flops + flops.dot(size)
            if abs(change) < SETTLED:
                break
            gains.likelihood.move_gain(slot, math.exp(change))
            self.statistic.form(slot, z)
        slot[gains.users][0] = slot.gain

    def ceiling(self, slot: Slot, snr: float) -> float:
        """The change of log g that brings a sample to this SNR; infinite if known thresholds show the length."""
        adc = self.gains.likelihood.adc
        if adc.level:
            return math.inf
        return math.log(snr * adc.n_pilots * (slot.noise_var + adc.offset * adc.offset)) - 2 * math.log(slot.unit)

    def message(self, slot: Slot, z: Reals, messages: Messages) -> int:
        """z is there already."""
        slot[messages.noises][0] = slot.shift
        return 1


class FromPrior(Start):
    """Several rows: one pass from h = 0, which is Bussgang's estimate with its prior divided out."""

    linear: Linear
    gradient: Scratch

    def message(self, slot: Slot, z: Reals, messages: Messages) -> int:
        """Unknown gains then start from the power of each row.

        Signs have one power, so what a weak signal lacks looks like an excess in all rows. Then the pass is made again.
        """
        gains, power = self.gains, 1.0
        for again in range(SEARCH_STEPS if slot.inferring else 1):
            if again:
                gains.likelihood.move_gain(slot, power)
                for i in range(self.linear.n_rows):
                    slot[gains.rows][i] /= power
            self.look(slot, z, messages)
            power = 0.0
            for u in range(gains.n_users):
                power += gains.user_power(slot, u) / gains.n_users
            if math.log(power) > -2 * SETTLED:
                break
        return 0

    def look(self, slot: Slot, z: Reals, messages: Messages) -> None:
        """One pass at the present gains, and new gains from it."""
        linear, gains, noises, size = self.linear, self.gains, slot[messages.noises], 2 * self.linear.width
        fill(z, 0.0, linear.n_rows * size)
        linear.start(slot, z, slot[gains.rows])
        for i in range(linear.n_rows):
            slot[messages.variances][i] = slot[gains.rows][i]
        linear.update(slot, z, messages, slot[self.gradient])
        linear.separate(slot, slot[self.gradient], z)
        for i in range(linear.n_rows):
            scale(noises[i], z[i * size :], z[i * size :], size)
        slot.m_flops += linear.n_rows * size
        gains.guess(slot, z, noises)


class FromEstimate(Start):
    """Go on from where the solver ended, with another linear part."""

    linear: Linear
    estimate: Scratch
    gradient: Scratch

    def message(self, slot: Slot, z: Reals, messages: Messages) -> int:
        """z = h + e Aᴴŝ. The gains and the rows' variances stay."""
        linear, h, size = self.linear, slot[self.estimate], 2 * self.linear.width
        slot.length_variance = 0.0
        linear.start(slot, h, slot[messages.errors])
        linear.update(slot, h, messages, slot[self.gradient])
        linear.separate(slot, slot[self.gradient], z)
        for i in range(linear.n_rows):
            combine(1.0, h[i * size :], slot[messages.noises][i], z[i * size :], z[i * size :], size)
        slot.m_flops += linear.n_rows * flops.combine(size)
        return 0
