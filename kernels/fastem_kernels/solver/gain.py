"""The gains: one posterior over the common log-gain t, and each row's gain over that.

The solver holds H = exp(t/2) V, so that t only divides the noise and the thresholds. The cavities predict each sample
without having seen it, so their likelihood is an honest one of t. A user's power is log-normal.
"""

import math

from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import dot, scale
from fastem_kernels.output.likelihood import Likelihood
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Table, virtual
from fastem_kernels.solver.messages import INFORMATION, LENGTH, SHOWN, SLOPE, Messages

AUTO = -1e300  # in place of a gain: infer it. FASTEM_AUTO_GAIN of fastem.h
FAINTEST = 1e-12  # of a row's gain, in normalised units; and its inverse is the largest
GUESS_STEPS = 3  # Newton steps, which come within the doubt that one pass leaves
LONGEST = 1.0  # a step of a log-gain
TAILS = 3.0  # deviations, past which the prior's tails are exponential, so that data in other units can overrule it
MISMATCH = 0.3  # the variance of the log of the factor that a fitted covariance needs, over the channel's true gain


@kernel
def pull(excess: float, variance: float) -> float:
    """Minus the slope of the log-prior of a log-gain."""
    reach = TAILS * math.sqrt(variance)
    return min(max(excess, -reach), reach) / variance


@kernel
def limited(step: float) -> float:
    """A step of a log-gain, cut to LONGEST."""
    return min(max(step, -LONGEST), LONGEST)


@kernel
def white_gain(power: float, noise: float, count: int, centre: float, variance: float) -> float:
    """A start for log g ~ N(centre, variance), from the mean power of `count` terms CN(0, g + noise)."""
    own = max(power - noise, noise / math.sqrt(count), 1e-30)
    information = count * (own / (own + noise)) ** 2
    return math.log(own) - pull(math.log(own) - centre, variance) / (information + 1 / variance)


@kernel
def white_look(power: float, noise: float, count: int, at: float, variance: float) -> tuple[float, float]:
    """That likelihood as a Gaussian in log g, near `at`: its mean, and its precision with `variance` added."""
    gain = math.exp(at)
    share = gain / (gain + noise)
    slope = count * share * (power / (gain + noise) - 1)
    information = count * share * share + abs(slope) + 1e-30
    return at + slope / information, information / (1 + information * variance)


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
    seen: DoubleScratch  # the weight of each user's estimate, against none
    users: DoubleScratch  # the gains, as given or as found
    rows: DoubleScratch  # g: the factor on each row's covariance
    powers: DoubleScratch  # E‖h‖²/N of each row

    @virtual
    def begin(self, slot: Slot, gains: Doubles) -> int:
        """Start every row at its mean power. Returns whether the samples are outputs of the quantizer."""
        mean = 0.0
        for u in range(self.n_users):
            slot[self.users][u] = math.exp(self.centre) if slot.inferring else gains[u]
            slot[self.seen][u] = 1.0
            mean += slot[self.users][u] / self.n_users
        for u in range(self.n_users):
            for tap in range(self.n_taps):
                gain = max(slot[self.users][u] / mean * self.profile[tap], FAINTEST)
                slot[self.rows][u * self.n_taps + tap] = slot[self.powers][u * self.n_taps + tap] = gain
        return self.likelihood.set_gain(slot, mean)

    def are_free(self, slot: Slot) -> bool:
        """Whether the rows' gains are to be inferred."""
        return slot.inferring != 0 or self.tap_variances[0] > 0

    def guess(self, slot: Slot, z: Reals, noises: Doubles) -> None:
        """Start at the mode of each user's gain and its taps', given only the power of z = h + white noise."""
        size, count = 2 * self.likelihood.pilots.width, self.likelihood.adc.n_antennas
        rows, powers = slot[self.rows], slot[self.powers]
        for u in range(self.n_users * self.are_free(slot)):
            first, level = u * self.n_taps, math.log(slot[self.users][u] / slot.gain)
            for i in range(first, first + self.n_taps):
                powers[i] = dot(z[i * size :], z[i * size :], size) / count
                variance = self.tap_variances[i - first] + self.variance * slot.inferring
                rows[i] = white_gain(powers[i], noises[i], count, level + self.tap_centres[i - first], variance)
            for _ in range(GUESS_STEPS):
                level = self.guess_step(slot, first, level, noises)
            for i in range(first, first + self.n_taps):
                rows[i] = powers[i] = min(max(math.exp(rows[i]), FAINTEST), 1 / FAINTEST)
            if slot.inferring:
                slot[self.users][u] = math.exp(level) * slot.gain
            slot.m_flops += self.n_taps * flops.dot(size)

    def guess_step(self, slot: Slot, first: int, level: float, noises: Doubles) -> float:
        """Newton's step on a user's log-gain, which it returns, and on those of its taps, which `rows` holds."""
        logs, powers, count = slot[self.rows][first:], slot[self.powers][first:], self.likelihood.adc.n_antennas
        slope, precision = -pull(level + math.log(slot.gain) - self.centre, self.variance), 1 / self.variance
        for tap in range(self.n_taps * slot.inferring):
            seen, weight = white_look(powers[tap], noises[first + tap], count, logs[tap], self.tap_variances[tap])
            slope, precision = slope + weight * (seen - level - self.tap_centres[tap]), precision + weight
        level += slot.inferring * slope / precision
        for tap in range(self.n_taps):
            seen, weight = white_look(powers[tap], noises[first + tap], count, logs[tap], self.tap_variances[tap])
            centre = level + self.tap_centres[tap]
            logs[tap] = centre + weight * self.tap_variances[tap] * (seen - centre)
        return level

    def user_power(self, slot: Slot, u: int) -> float:
        """The sum over a user's taps."""
        power = 0.0
        for row in range(u * self.n_taps, (u + 1) * self.n_taps):
            power += slot[self.powers][row]
        return power

    def user_pull(self, slot: Slot, u: int) -> tuple[float, float]:
        """The prior's pull on a user's log-power, and its precision."""
        level = math.log(self.user_power(slot, u) * slot.gain)
        if slot.inferring:
            return pull(level - self.centre, self.variance), 1 / self.variance
        return pull(level - math.log(slot[self.users][u]) + self.fading / 2, self.fading), 1 / self.fading

    def row_pull(self, slot: Slot, row: int) -> tuple[float, float]:
        """The prior's pull on a row's log-gain, and its precision."""
        tap = row % self.n_taps
        own, variance = slot[self.rows][row] * slot.gain / slot[self.users][row // self.n_taps], self.tap_variances[tap]
        return pull(math.log(own) - self.tap_centres[tap], variance + MISMATCH), 1 / (variance + MISMATCH)

    def common_step(self, slot: Slot, h: Reals, messages: Messages) -> tuple[float, float]:
        """One Fisher-scoring step on t, and the variance of t. Also measures the rows' powers."""
        size, gain, errors = 2 * self.likelihood.pilots.width, slot[messages.gain], slot[messages.errors]
        length = error = power = 1e-300
        for i in range(self.n_users * self.n_taps):
            energy = dot(h[i * size :], h[i * size :], size)
            slot[self.powers][i] = energy / self.likelihood.adc.n_antennas + errors[i]
            length, error, power = length + energy, error + errors[i], power + slot[self.powers][i]
        shown = gain[SHOWN]
        precision = gain[INFORMATION] * shown * shown
        slope = gain[SLOPE] * shown - precision * math.log(length / max(gain[LENGTH], 1e-300))
        # Where noise hides the channel, its mean grows as the gain and not as the root, which curves the evidence more.
        hidden = error / power * (precision + abs(gain[SLOPE] * shown))
        for u in range(self.n_users):
            own, firmness = self.user_pull(slot, u)
            slope, precision = slope - own, precision + firmness
        for i in range(self.n_users * self.n_taps * (not slot.inferring)):
            own, firmness = self.row_pull(slot, i)
            slope, precision = slope - own, precision + firmness
        slot.m_flops += self.n_users * self.n_taps * flops.dot(size)
        step = limited(slope / (precision + hidden))
        # After a step that overshot, the secant says where the slope is zero.
        slot.secant = slot.gain_step / (slot.gain_step - step) if step * slot.gain_step < 0 else 1.0
        return step * slot.secant, 1 / precision

    @virtual
    def update(self, slot: Slot, messages: Messages, h: Reals, d: Reals) -> float:
        """Move t, then each row's gain by MacKay's rule: hᴴC⁻¹h must equal tr W, but for the prior's pull.

        C⁻¹h and C⁻¹d, behind h and d, follow. Returns about how far the new gains will move h, squared.
        """
        size, rows, change = 2 * self.likelihood.pilots.width, self.n_users * self.n_taps, 0.0
        step, variance = self.common_step(slot, h, messages)
        self.likelihood.move_gain(slot, math.exp(step))
        slot.gain_step, slot.length_variance = step, variance / 4
        for u in range(self.n_users):
            (own, firmness), power = self.user_pull(slot, u), self.user_power(slot, u)
            if slot.inferring:
                slot[self.users][u] = power * slot.gain
            for i in range(u * self.n_taps, (u + 1) * self.n_taps):
                share, behind, old = slot[self.powers][i] / power, (rows + i) * size, slot[self.rows][i]
                penalty, freedom = max(dot(h[i * size :], h[behind:], size), 0.0), slot[messages.freedoms][i]
                slope, precision = self.row_pull(slot, i)
                energy = (slot[self.powers][i] - slot[messages.errors][i]) * self.likelihood.adc.n_antennas
                passed = energy / (energy + slot[messages.noises][i] * freedom + 1e-300)  # tr W² / tr W
                precision += passed * (penalty + freedom) / 2 + (1 - passed) * abs(penalty - freedom)
                precision += share * share * firmness
                move = slot.secant * limited((penalty - freedom - share * own - slope) / precision)
                slot[self.rows][i] = min(max(old * math.exp(move), FAINTEST), 1 / FAINTEST)
                scale(old / slot[self.rows][i], h[behind:], h[behind:], size)
                scale(old / slot[self.rows][i], d[behind:], d[behind:], size)
                change += min(move * move, (move + step) ** 2) * slot[messages.errors][i]
        slot.m_flops += rows * (flops.dot(size) + 2 * size)
        return change * self.likelihood.adc.n_antennas / 4  # a filter's gain w moves by w(1 − w) for each unit

    @virtual
    def stretch(self, slot: Slot, messages: Messages, h: Reals) -> float:
        """The factor that takes h to the mean of exp(t/2) V; for an inferred gain, with each t weighed by 1/power."""
        step, variance = self.common_step(slot, h, messages)
        slot.length_variance = math.exp(variance / 4) - 1
        for u in range(self.n_users * slot.inferring):
            level = math.log(self.user_power(slot, u) * slot.gain) + step
            slot[self.seen][u] = self.detection(slot, messages, h, u, level - self.centre)
            slot[self.users][u] = math.exp(level) * slot[self.seen][u]
        return math.exp(step / 2 + variance * (-3 / 8 if slot.inferring else 1 / 8))

    def detection(self, slot: Slot, messages: Messages, h: Reals, u: int, excess: float) -> float:
        """The weight of a user's estimate, whose log-power is `excess` over the centre, against a hidden channel.

        Noise alone sometimes looks like a weak channel. All far weaker ones explain it equally well, and weighed by
        1/power they may count for more. The likelihood ratio takes each row's directions as equally strong.
        """
        size, ratio = 2 * self.likelihood.pilots.width, 0.0
        for i in range(u * self.n_taps, (u + 1) * self.n_taps):
            energy, own = (
                (slot[self.powers][i] - slot[messages.errors][i]) * self.likelihood.adc.n_antennas,
                slot[messages.freedoms][i],
            )
            snr = max(energy / slot[messages.noises][i] / own, 1e-9)
            penalty = dot(h[i * size :], h[(self.n_users * self.n_taps + i) * size :], size)
            ratio += snr * own + penalty - own * (1 + snr) / snr * math.log(1 + snr)
        slot.m_flops += self.n_taps * flops.dot(size)
        x = (excess + self.variance) / math.sqrt(self.variance)
        below = (
            math.erfc((1 / math.sqrt(self.variance) - x) / math.sqrt(2)) / 2
        )  # the weighed prior's mass, e times down
        odds = x * x / 2 + math.log(below * math.sqrt(self.variance) + 1e-300) - ratio
        return 1 / (1 + math.exp(min(odds, 12.0)))
