"""The gains of one estimate, and their prior: a user's power is log-normal, and so is each tap's share of it."""

import math

from fastem_kernels.output.likelihood import Likelihood
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, State, Table, virtual

AUTO = -1e300  # in place of a gain: infer it. FASTEM_AUTO_GAIN of fastem.h
FAINTEST = 1e-12  # of a row's gain, in normalised units; and its inverse is the largest
TAILS = 3.0  # deviations, past which the prior's tails are exponential, so that data in other units can overrule it
MISMATCH = 0.3  # the variance of the log of the factor that a fitted covariance needs, over the channel's true gain


@kernel
def pull(excess: float, variance: float) -> float:
    """Minus the slope of the log-prior of a log-gain."""
    reach = TAILS * math.sqrt(variance)
    return min(max(excess, -reach), reach) / variance


@kernel
def bounded(gain: float) -> float:
    """A row's gain, within what float32 can work with."""
    return min(max(gain, FAINTEST), 1 / FAINTEST)


class Given(State):
    """What the caller said of the gains."""

    inferring: int = 0


class Gains(Table):
    """A user's log-power ~ N(centre, variance) unless its gain is given, and tap l's over that ~ N(tap_centres[l], …).

    `slot.gain` is exp(t). `rows` and `powers` are over it.
    """

    likelihood: Likelihood
    n_users: int
    n_taps: int
    centre: float
    variance: float
    fading: float  # the variance of a user's log-power at a known gain
    tap_centres: Doubles
    tap_variances: Doubles  # 0 for a tap that has its user's gain
    profile: Doubles  # each tap's mean power; they sum to 1
    given: Given
    users: DoubleScratch  # the gains, as given or as found
    rows: DoubleScratch  # g: the factor on each row's covariance
    powers: DoubleScratch  # E‖h‖²/N of each row

    @virtual
    def begin(self, slot: Slot, noise_var: float, gains: Doubles) -> None:
        """Start every row at its mean power."""
        mean, slot[self.given].inferring = 0.0, gains[0] == AUTO
        for u in range(self.n_users):
            slot[self.users][u] = math.exp(self.centre) if self.inferring(slot) else gains[u]
            mean += slot[self.users][u] / self.n_users
        for u in range(self.n_users):
            for tap in range(self.n_taps):
                gain = bounded(slot[self.users][u] / mean * self.profile[tap])
                slot[self.rows][u * self.n_taps + tap] = slot[self.powers][u * self.n_taps + tap] = gain
        self.likelihood.normalise(slot, noise_var, mean)

    def inferring(self, slot: Slot) -> int:
        """Whether the users' gains are to be found."""
        return slot[self.given].inferring

    def are_unknown(self, slot: Slot) -> bool:
        """Whether any row's gain is."""
        return self.inferring(slot) != 0 or self.tap_variances[0] > 0

    def user_power(self, slot: Slot, u: int) -> float:
        """The sum over a user's taps."""
        power = 0.0
        for row in range(u * self.n_taps, (u + 1) * self.n_taps):
            power += slot[self.powers][row]
        return power

    def user_pull(self, slot: Slot, u: int) -> tuple[float, float]:
        """The prior's pull on a user's log-power, and its precision."""
        level = math.log(self.user_power(slot, u) * slot.gain)
        if self.inferring(slot):
            return pull(level - self.centre, self.variance), 1 / self.variance
        return pull(level - math.log(slot[self.users][u]) + self.fading / 2, self.fading), 1 / self.fading

    def row_pull(self, slot: Slot, row: int) -> tuple[float, float]:
        """The prior's pull on a row's log-gain, and its precision. A tap's is a share of its user's own power."""
        u, tap = row // self.n_taps, row % self.n_taps
        power = self.user_power(slot, u) if self.n_taps > 1 else slot[self.users][u] / slot.gain
        own, variance = slot[self.rows][row] / power, self.tap_variances[tap]
        return pull(math.log(own) - self.tap_centres[tap], variance + MISMATCH), 1 / (variance + MISMATCH)
