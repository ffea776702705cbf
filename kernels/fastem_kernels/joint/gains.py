"""The gain of each row: its user's, times its tap's."""

import math

from fastem_kernels.runtime.memory import Doubles, Ints, Reals
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch
from fastem_kernels.solver.gain import AUTO, Gains, posterior

FAINTEST = 1e-12  # of a row's gain, in normalised units; and its inverse is the largest


class RowGains(Gains):
    """log g of user u ~ N(centre, variance) unless it is given, and log of its tap l over that ~ N(tap_centres[l], …).

    The unit is the mean gain of the users. Without taps there is one, with a variance of 0.
    """

    n_users: int
    n_taps: int
    centre: float
    variance: float
    tap_centres: Doubles
    tap_variances: Doubles
    profile: Doubles  # each tap's mean power; they sum to 1
    users: DoubleScratch  # the gains, over `slot.gain`
    rows: DoubleScratch
    moves: DoubleScratch  # how far each row's log-gain last moved
    components: DoubleScratch

    def begin(self, slot: Slot, gains: Doubles, z: Reals) -> int:
        """Start every row at its mean power."""
        mean, slot.stretch = 0.0, 1.0
        for u in range(self.n_users):
            slot[self.users][u] = math.exp(self.centre) if gains[u] == AUTO else gains[u]
            mean += slot[self.users][u] / self.n_users
        for u in range(self.n_users):
            slot[self.users][u] /= mean
            for tap in range(self.n_taps):
                row = u * self.n_taps + tap
                slot[self.rows][row] = max(slot[self.users][u] * self.profile[tap], FAINTEST)
                slot[self.moves][row] = slot[self.components][row] = 0.0
        return self.likelihood.set_gain(slot, mean)

    def is_free(self, slot: Slot, row: int) -> bool:
        """Whether this row's gain is to be inferred."""
        return slot.inferring != 0 or self.tap_variances[row % self.n_taps] > 0

    def read(self, slot: Slot, row: int, energy: float, signal: float, noise: float, dof: float) -> None:
        """Update a row's gain from an energy of `dof` terms, with the mean `signal` (at this gain) plus `noise`."""
        tap, gain = row % self.n_taps, slot[self.rows][row]
        centre, variance = (
            math.log(slot[self.users][row // self.n_taps]) + self.tap_centres[tap],
            self.tap_variances[tap],
        )
        if self.n_taps == 1 and slot.inferring:
            centre, variance = self.centre - math.log(slot.gain), variance + self.variance
        change, _ = posterior(centre - math.log(gain), variance, energy, signal, noise, dof, 1 / dof, 0.0)
        slot[self.moves][row] = change
        slot[self.rows][row] = min(max(gain * math.exp(change), FAINTEST), 1 / FAINTEST)

    def shorten(self, slot: Slot, factor: float) -> None:
        """Take every row as shorter by this factor, by a change of the unit alone. Signs have none."""
        self.likelihood.set_gain(slot, slot.gain * factor * factor)
        slot.least_noise /= factor * factor
        for u in range(self.n_users * (1 - slot.inferring)):
            slot[self.users][u] /= factor * factor
        for row in range(self.n_users * self.n_taps * (not self.is_free(slot, 0))):
            slot[self.rows][row] /= factor * factor

    def gather(self, slot: Slot) -> None:
        """An inferred user's gain is the sum of its taps'."""
        for u in range(self.n_users * slot.inferring):
            slot[self.users][u] = 0.0
            for row in range(u * self.n_taps, (u + 1) * self.n_taps):
                slot[self.users][u] += slot[self.rows][row]

    def report(self, slot: Slot, gains: Doubles, components: Ints) -> None:
        """For each user, and for each row."""
        for u in range(self.n_users):
            gains[u] = slot[self.users][u] * slot.gain * (slot.stretch * slot.stretch if slot.inferring else 1.0)
        for row in range(self.n_users * self.n_taps):
            components[row] = int(slot[self.components][row])
