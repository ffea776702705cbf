"""The denoiser's side of the solver: when each row chooses its components, and the variance that it sends back."""

import math

from fastem_kernels.denoiser.mixture import SHARPEST, Mixture
from fastem_kernels.linear.base import Messages
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import combine, dot, scale
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch, Table, virtual
from fastem_kernels.solver.gains import Gains

MINOR = 0.05  # of its user's power: a weaker tap that is also faint is taken as white
STALE = 0.15  # a move of z below which even a tie is not worth another choice
TOO_SHARP = 10.0  # e over the noise that a filter was made for, from which steps amplify the rounding of C̄⁻¹h
MOST_SHARE = 0.999  # of e that a row's error may be, which only keeps v finite


class Rows(Table):
    """Row i is √gᵢ times a draw from the mixture. A row of h has C̄⁻¹h behind it, past all rows.

    C̄ changes only in `denoise`, which writes both anew, and by the factor g. So the two cannot drift apart.
    """

    mixture: Mixture
    gains: Gains
    messages: Messages
    revisable: int  # whether the selection can be asked again, with another z
    faint: float  # the gain, over the noise, below which a tap's covariance would explain little of it
    between: DoubleScratch  # the variance between components, over e
    patience: DoubleScratch  # the move up to which each row's choice stands
    residuals: Scratch  # (z − h) / √e when it chose
    single: Scratch

    def begin(self, slot: Slot, z: Reals, scored: int, scores: Doubles, h: Reals) -> None:
        """h ← W̄ z. If `scored`, the one row takes these scores and `slot.component` for its own."""
        if scored:
            self.mixture.adopt(slot, 0, slot.component, scores)
        for i in range(self.mixture.n_rows):
            self.denoise(slot, i, z, not scored, h)
            slot[self.patience][i] = STALE

    def select(self, slot: Slot, i: int, z: Reals) -> None:
        """Components are shapes of about unit power, so they are scored at the row's own."""
        gains, noise, gain = self.gains, slot[self.messages.noises][i], slot[self.gains.rows][i]
        if gain > self.faint * noise or gain > MINOR * gains.user_power(slot, i // gains.n_taps):
            self.mixture.select(slot, i, z[2 * i * self.mixture.width :], noise, slot[gains.powers][i])
        else:
            self.mixture.skip(slot, i)

    @virtual
    def denoise(self, slot: Slot, i: int, z: Reals, choosing: int, h: Reals) -> None:
        """Row i of h ← W̄ z, and its v. If `choosing`, under the components that z selects."""
        noise, gain, size = slot[self.messages.noises][i], slot[self.gains.rows][i], 2 * self.mixture.width
        if choosing:
            self.select(slot, i, z)
        freedom = self.mixture.factor(slot, i, noise / gain)
        slot[self.between][i] = self.mixture.filter(slot, i, gain, z[i * size :], h[i * size :]) / noise
        scale(math.sqrt(noise), h[(self.mixture.n_rows + i) * size :], slot[self.residuals][i * size :], size)
        self.send(slot, i, freedom)
        slot.m_flops += size

    def send(self, slot: Slot, i: int, freedom: float) -> None:
        """The row's error, and 1/v = 1/error − 1/e."""
        noise, messages = slot[self.messages.noises][i], self.messages
        share = min((freedom + slot[self.between][i]) / self.mixture.prior.n_antennas, MOST_SHARE)
        slot[messages.errors][i], slot[messages.variances][i] = noise * share, max(noise * share / (1 - share), 1e-30)

    @virtual
    def precondition(self, slot: Slot, x: Reals, p: Reals) -> None:
        """p ← W̄ e x, the prior's answer to a gradient. Overwrites x."""
        size = 2 * self.mixture.width
        for i in range(self.mixture.n_rows):
            gain = slot[self.gains.rows][i]
            scale(slot[self.mixture.shifts][i] * gain, x[i * size :], x[i * size :], size)
            self.mixture.filter(slot, i, gain, x[i * size :], p[i * size :])
        slot.m_flops += self.mixture.n_rows * size

    def refresh(self, slot: Slot) -> None:
        """Follow e and g with v. The filters stay."""
        for i in range(self.mixture.n_rows):
            self.send(slot, i, self.mixture.freedom(slot, i, slot[self.messages.noises][i] / slot[self.gains.rows][i]))

    def is_too_sharp(self, slot: Slot, i: int) -> bool:
        """Whether a row's filter is far too sharp. Steps then multiply the part of C̄⁻¹h outside the range of C̄."""
        noise, gain = slot[self.messages.noises][i], slot[self.gains.rows][i]
        return noise > TOO_SHARP * gain * slot[self.mixture.shifts][i] and slot[self.mixture.counts][i] > 0

    def is_stale(self, slot: Slot, i: int, h: Reals) -> bool:
        """Whether z has moved past the row's patience: by its mean square over e, plus that of the log of its SNR."""
        size, noise, single = 2 * self.mixture.width, slot[self.messages.noises][i], slot[self.single]
        inverse = h[(self.mixture.n_rows + i) * size :]
        combine(math.sqrt(noise), inverse, -1.0, slot[self.residuals][i * size :], single, size)
        change = math.log(max(noise / slot[self.gains.rows][i], SHARPEST) / slot[self.mixture.shifts][i])
        slot.m_flops += flops.rescale(size)
        return dot(single, single, size) / self.mixture.prior.n_antennas + change * change > slot[self.patience][i]

    def choose_again(self, slot: Slot, i: int, separated: Reals, z: Reals, h: Reals) -> None:
        """On a z half way along the row's own gradient, as all rows move at once. Its patience doubles."""
        size = 2 * self.mixture.width
        self.look(slot, i, h, z)
        combine(1.0, z[i * size :], slot[self.messages.noises][i] / 2, separated[i * size :], z[i * size :], size)
        self.denoise(slot, i, z, self.revisable, h)
        slot[self.patience][i] *= 2
        slot.m_flops += flops.combine(size)

    def look(self, slot: Slot, i: int, h: Reals, z: Reals) -> None:
        """Row i of z ← h + e C̄⁻¹h, which W̄ takes to h."""
        size, noise = 2 * self.mixture.width, slot[self.messages.noises][i]
        combine(1.0, h[i * size :], noise, h[(self.mixture.n_rows + i) * size :], z[i * size :], size)
        slot.m_flops += flops.combine(size)

    @virtual
    def error(self, slot: Slot, h: Reals, z: Reals, out: Reals) -> None:
        """Each antenna's variance if the samples were one look at each row through white noise. Overwrites z."""
        mixture, size = self.mixture, 2 * self.mixture.width
        for i in range(mixture.n_rows):
            gain = slot[self.gains.rows][i]
            self.look(slot, i, h, z)
            mixture.factor(slot, i, slot[self.messages.noises][i] / gain)
            mixture.error(slot, i, slot[mixture.shifts][i] * gain, z[i * size :], out[i * mixture.width :])

    def keep_best(self, slot: Slot, i: int, noise: float) -> None:
        """Leave row i with its best component alone, and with the filter for this noise."""
        mixture = self.mixture
        slot[mixture.counts][i], slot[mixture.weights][i * mixture.keep] = min(slot[mixture.counts][i], 1.0), 1.0
        mixture.factor(slot, i, noise / slot[self.gains.rows][i])
