"""The solver's first message, z = h + white noise, and the gains that its power suggests."""

import math

from fastem_kernels.linear.base import Linear, Messages
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import dot, fill, scale
from fastem_kernels.output.statistic import Statistic
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, Table, virtual
from fastem_kernels.solver.gains import Gains, bounded, pull

SEARCH_STEPS = 8
SETTLED = 0.25  # a change of log g that is left to the solver: 1 dB
VISIBLE = 10.0  # the SNR of a sample up to which the statistic alone shows the power of signs


@kernel
def white_gain(power: float, noise: float, count: int, centre: float, variance: float) -> float:
    """A start for log g ~ N(centre, variance), from the mean power of `count` terms CN(0, g + noise)."""
    own = max(power - noise, noise / math.sqrt(count), 1e-30)
    information = count * (own / (own + noise)) ** 2
    return math.log(own) - pull(math.log(own) - centre, variance) / (information + 1 / variance)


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
        if gains.inferring(slot) and self.ceiling(slot, 1.0) < 0:
            gains.likelihood.move_gain(slot, math.exp(self.ceiling(slot, 1.0)))
        self.statistic.gather(slot)
        self.statistic.form(slot, z)
        for _ in range(SEARCH_STEPS * gains.inferring(slot)):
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
        model = self.gains.likelihood
        if model.adc.level:
            return math.inf
        noise = slot.noise_var + model.adc.offset * model.adc.offset
        return math.log(snr * model.adc.n_pilots * noise / slot.gain) - 2 * math.log(model.unit)

    def message(self, slot: Slot, z: Reals, messages: Messages) -> int:
        """z is there already."""
        slot[messages.noises][0] = slot.shift
        return 1


class FromPrior(Start):
    """Several rows: one pass from h = 0, which is Bussgang's estimate with its prior divided out."""

    linear: Linear
    gradient: Scratch

    def message(self, slot: Slot, z: Reals, messages: Messages) -> int:
        """Unknown gains then start from the power of each row."""
        linear, gains, noises, size = self.linear, self.gains, slot[messages.noises], 2 * self.linear.width
        fill(z, 0.0, linear.n_rows * size)
        linear.start(slot, z, slot[gains.rows])
        for i in range(linear.n_rows):
            slot[messages.variances][i] = slot[gains.rows][i]
        linear.update(slot, z, messages, 0, slot[self.gradient])
        linear.separate(slot, slot[self.gradient], z)
        for i in range(linear.n_rows):
            scale(noises[i], z[i * size :], z[i * size :], size)
        slot.m_flops += linear.n_rows * size
        for u in range(gains.n_users * gains.are_unknown(slot)):
            self.guess(slot, u, z, messages)
        return 0

    def guess(self, slot: Slot, u: int, z: Reals, messages: Messages) -> None:
        """Start a user's rows at the mode of their gains, given only the power of z."""
        gains, size, count = self.gains, 2 * self.linear.width, self.gains.likelihood.adc.n_antennas
        level = math.log(slot[gains.users][u] / slot.gain)
        for tap in range(gains.n_taps):
            i, variance = u * gains.n_taps + tap, gains.tap_variances[tap] + gains.variance * gains.inferring(slot)
            power, centre = dot(z[i * size :], z[i * size :], size) / count, level + gains.tap_centres[tap]
            gain = math.exp(white_gain(power, slot[messages.noises][i], count, centre, variance))
            slot[gains.rows][i] = slot[gains.powers][i] = bounded(gain)
        if gains.inferring(slot):
            slot[gains.users][u] = gains.user_power(slot, u) * slot.gain
        slot.m_flops += gains.n_taps * flops.dot(size)
