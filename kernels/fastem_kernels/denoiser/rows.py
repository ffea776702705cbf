"""The denoiser's side of the solver: when each row chooses its components, and the variance that it sends back."""

import math

from fastem_kernels.denoiser.mixture import Mixture
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import combine, dot, scale
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch, Table, virtual
from fastem_kernels.solver.gain import Gains
from fastem_kernels.solver.messages import Messages

MINOR = 0.05  # of its user's power: a weaker tap that is also faint is taken as white
SAME_FILTER = 2.0  # a stored filter within this ratio of the shift serves: any shift gives the same optimum
SAME_SHIFT = 1.03  # and within this one tr W stays as it is
STALE = 0.15  # a `staleness` below which even a tie is not worth another choice
DRIFTED = 3.0  # a ratio of shifts from which the filters of a mixture belong to another Gaussian
SPIKY = 10.0  # times e: a power of z − h that white noise cannot have
MOST_SHARE = 0.95  # of e that a row's error may be, which keeps v finite


class Rows(Table):
    """Row i is √gᵢ times a draw from the mixture. A row of h has C̄⁻¹h behind it, past all rows."""

    mixture: Mixture
    gains: Gains
    messages: Messages
    revisable: int  # whether the selection can be asked again, with another z
    adaptive: int  # whether it makes a covariance, which does not outlast the next row's
    heeds_leads: int  # whether a clear choice may stand. Coupled rows move z toward each other's components.
    faint: float  # the gain, over the noise, below which a tap's covariance would explain little of it
    between: DoubleScratch  # the variance between components, over e
    chosen_at: DoubleScratch  # the shift at which each row chose
    residuals: Scratch  # and (z − h) / √e there
    single: Scratch

    @virtual
    def begin(self, slot: Slot, z: Reals, scored: int, scores: Doubles, keep: int, h: Reals) -> None:
        """h ← W̄ z. If `scored`, the one row takes these scores and `slot.component` for its own."""
        spread = slot.spread
        if scored:
            self.mixture.adopt(slot, 0, slot.component, scores, keep)
        for i in range(self.mixture.n_rows):
            if not scored:
                self.select(slot, i, z[2 * i * self.mixture.width :], keep)
            self.denoise(slot, i, z, h)
        if scored:
            slot[self.chosen_at][0] = spread

    def select(self, slot: Slot, i: int, row: Reals, keep: int) -> None:
        """Components are shapes of about unit power, so they are scored at the row's own."""
        gains, noise, gain = self.gains, slot[self.messages.noises][i], slot[self.gains.rows][i]
        if gain > self.faint * noise or gain > MINOR * gains.user_power(slot, i // gains.n_taps):
            self.mixture.select(slot, i, row, noise, slot[gains.powers][i], keep)
        else:
            self.mixture.skip(slot, i)

    @virtual
    def denoise(self, slot: Slot, i: int, z: Reals, h: Reals) -> None:
        """Row i of h ← W̄ z, and its v."""
        noise, gain, size = slot[self.messages.noises][i], slot[self.gains.rows][i], 2 * self.mixture.width
        shift = self.mixture.prior.nearby(noise / gain, SAME_FILTER) if slot.stored else noise / gain
        freedom = self.mixture.factor(slot, i, shift)
        slot[self.between][i] = self.mixture.filter(slot, i, gain, z[i * size :], h[i * size :]) / noise
        slot[self.chosen_at][i] = noise / gain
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

    @virtual
    def refresh(self, slot: Slot) -> None:
        """Follow e and g with the filters and with v. The components stay, and so does h."""
        for i in range(self.mixture.n_rows * (not self.adaptive and not slot.stored)):
            shift = slot[self.messages.noises][i] / slot[self.gains.rows][i]
            if not 1 / SAME_SHIFT < shift / slot[self.mixture.shifts][i] < SAME_SHIFT:
                self.send(slot, i, self.mixture.factor(slot, i, shift))

    @virtual
    def staleness(self, slot: Slot, i: int, h: Reals) -> float:
        """How far z and its SNR have moved since the row chose: the mean square in units of e, plus that of the log."""
        size, noise, single = 2 * self.mixture.width, slot[self.messages.noises][i], slot[self.single]
        inverse = h[(self.mixture.n_rows + i) * size :]
        combine(math.sqrt(noise), inverse, -1.0, slot[self.residuals][i * size :], single, size)
        change = math.log(noise / slot[self.gains.rows][i] / slot[self.chosen_at][i])
        slot.m_flops += flops.rescale(size)
        return dot(single, single, size) / self.mixture.prior.n_antennas + change * change

    def patience(self, slot: Slot, i: int) -> float:
        """The staleness s up to which a row's choice stands.

        A lead G in the scores moves by about √(2sG), so three deviations reach it from s = G/18. At s = 1, z is new.
        That takes its moves for white, as only the cheap form does.
        """
        return STALE + min(slot[self.mixture.leads][i] / 18, 1.0) * self.heeds_leads * slot.cheap

    def has_drifted(self, slot: Slot, i: int, h: Reals) -> bool:
        """Whether C̄⁻¹h no longer belongs to h: a mixture's C̄ depends on the shift, and long steps amplify rounding."""
        size = 2 * self.mixture.width
        if slot.wide:
            slot.m_flops += flops.dot(size)
            if self.revisable and dot(h[i * size :], h[(self.mixture.n_rows + i) * size :], size) < 0:
                return True
        ratio = slot[self.messages.noises][i] / slot[self.gains.rows][i] / slot[self.chosen_at][i]
        return self.revisable != 0 and slot[self.mixture.counts][i] > 1 and not 1 / DRIFTED < ratio < DRIFTED

    @virtual
    def choose(self, slot: Slot, i: int, separated: Reals, keep: int, z: Reals, h: Reals) -> None:
        """Select and filter again, from z = h + e·(C̄⁻¹h + half of what the gradient still holds).

        z − h should have the power e. A few signs that a covariance of low rank cannot meet put spikes into it, which
        suit any component; then h is the better guide.
        """
        size, own = 2 * self.mixture.width, h[2 * i * self.mixture.width :]
        row, noise = z[i * size :], slot[self.messages.noises][i]
        if slot.stored:
            noise = self.mixture.prior.nearby(noise, SAME_FILTER)
        combine(1.0, h[(self.mixture.n_rows + i) * size :], 0.5, separated[i * size :], row, size)
        spiky = noise * dot(row, row, size) > SPIKY * self.mixture.prior.n_antennas
        combine(1.0, own, noise, row, row, size)
        self.select(slot, i, own if spiky else row, keep)
        self.denoise(slot, i, z, h)
        slot.m_flops += 2 * flops.combine(size) + flops.dot(size)

    @virtual
    def error(self, slot: Slot, h: Reals, z: Reals, out: Reals) -> None:
        """Each antenna's variance if the samples were one look at each row through white noise. Overwrites z."""
        mixture, size = self.mixture, 2 * self.mixture.width
        for i in range(mixture.n_rows):
            noise, gain = slot[self.messages.noises][i], slot[self.gains.rows][i]
            combine(1.0, h[i * size :], noise, h[(mixture.n_rows + i) * size :], z[i * size :], size)
            widened = slot.stored != 0 and self.revisable != 0 and mixture.keep > 1
            if widened:  # h rests on one component, but its error on all that are likely
                self.select(slot, i, z[i * size :], mixture.keep)
            if not self.adaptive or mixture.n_rows == 1:
                mixture.factor(slot, i, noise / gain)
            mixture.error(slot, i, slot[mixture.shifts][i] * gain, z[i * size :], out[i * mixture.width :])
            if widened:
                mixture.add_bias(slot, h[i * size :], out[i * mixture.width :])

    def keep_best(self, slot: Slot, i: int, z: Reals, noise: float) -> None:
        """Leave row i with its best component alone, and with the filter for this noise."""
        mixture = self.mixture
        if self.adaptive:
            self.select(slot, i, z[2 * i * mixture.width :], 1)
        slot[mixture.counts][i], slot[mixture.weights][i * mixture.keep] = min(slot[mixture.counts][i], 1.0), 1.0
        slot[mixture.whites][i] = 1 - slot[mixture.counts][i]
        mixture.factor(slot, i, noise / slot[self.gains.rows][i])
