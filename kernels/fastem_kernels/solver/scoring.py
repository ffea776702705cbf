"""Fisher scoring of the gains: one posterior over the common log-gain t, and each row's gain over that.

The solver holds H = exp(t/2) V, so that t only divides the noise and the thresholds. Each cavity leaves its own sample
out, so their product is a leave-one-out likelihood of t.
"""

import math

from fastem_kernels.linear.base import Messages
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import dot, scale
from fastem_kernels.output.sites import Evidence, caution
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import State, Table, virtual
from fastem_kernels.solver.gains import Gains, bounded

LONGEST = 1.0  # a step of a log-gain


@kernel
def limited(step: float) -> float:
    """A step of a log-gain, cut to LONGEST."""
    return min(max(step, -LONGEST), LONGEST)


class Course(State):
    """Of t."""

    step: float = 0.0  # the last one
    secant: float = 1.0  # the share of it that was taken: under 1 if it turned back
    variance: float = 0.0
    n_steps: int = 0


class Scoring(Table):
    """`length` is ‖h‖² at the pass that gathered the evidence."""

    gains: Gains
    messages: Messages
    evidence: Evidence
    gauged: int  # whether the linear part gathers that. If not, t stays
    course: Course

    def begin(self, slot: Slot) -> None:
        """t is taken as known until it has moved."""
        slot[self.course].step, slot[self.course].secant, slot[self.course].variance = 0.0, 1.0, 0.0
        slot[self.course].n_steps = 0

    @virtual
    def presence(self, slot: Slot, u: int, h: Reals) -> float:
        """The weight of a user's estimate against none, if its gain is inferred.

        Noise alone sometimes looks like a weak channel. All far weaker ones explain it equally well, and weighed by
        1/power they may count for more. The likelihood ratio takes each row's directions as equally strong.
        """
        gains, messages, size, ratio = self.gains, self.messages, 2 * self.gains.likelihood.pilots.width, 0.0
        for i in range(u * gains.n_taps, (u + 1) * gains.n_taps):
            energy = (slot[gains.powers][i] - slot[messages.errors][i]) * gains.likelihood.adc.n_antennas
            freedom = slot[messages.freedoms][i]
            snr = max(energy / slot[messages.noises][i] / freedom, 1e-9)
            penalty = dot(h[i * size :], h[(gains.n_users * gains.n_taps + i) * size :], size)
            ratio += snr * freedom + penalty - freedom * (1 + snr) / snr * math.log(1 + snr)
        slot.m_flops += gains.n_taps * flops.dot(size)
        deviation = math.sqrt(gains.variance)
        x = (math.log(slot[gains.users][u]) - gains.centre) / deviation + deviation  # under the weighed prior
        below = math.erfc((1 / deviation - x) / math.sqrt(2)) / 2  # its mass from e times weaker on
        odds = x * x / 2 + math.log(below * deviation + 1e-300) - ratio
        weight = 1 / (1 + math.exp(min(odds, 12.0)))
        slot[gains.users][u] *= weight
        return weight

    @virtual
    def common_step(self, slot: Slot, h: Reals, length: float) -> float:
        """One step on t. Also finds the variance of t, and measures the rows' powers."""
        gains, evidence, course, errors = self.gains, slot[self.evidence], slot[self.course], slot[self.messages.errors]
        size, rows = 2 * gains.likelihood.pilots.width, gains.n_users * gains.n_taps
        now = error = power = 1e-300
        for i in range(rows):
            energy = dot(h[i * size :], h[i * size :], size)
            slot[gains.powers][i] = energy / gains.likelihood.adc.n_antennas + errors[i]
            now, error, power = now + energy, error + errors[i], power + slot[gains.powers][i]
        slot.m_flops += rows * flops.dot(size)
        if not self.gauged:
            return 0.0
        precision = evidence.information * evidence.shown * evidence.shown
        slope = evidence.slope * evidence.shown - precision * math.log(now / max(length, 1e-300))
        trust = 1 / (1 + precision * evidence.bias * evidence.bias)
        slope, precision = slope * trust, precision * trust
        # Where noise hides the channel, its mean grows as the gain and not as the root, which curves the evidence more.
        hidden = error / power * (precision + abs(slope))
        for u in range(gains.n_users):
            own, firmness = gains.user_pull(slot, u)
            slope, precision = slope - own, precision + firmness
        for i in range(rows * (gains.n_taps == 1 and not gains.inferring(slot))):
            own, firmness = gains.row_pull(slot, i)
            slope, precision = slope - own, precision + firmness
        step = limited(slope / (precision + hidden))
        # After a step that overshot, the secant says where the slope is zero.
        course.secant = course.step / (course.step - step) if step * course.step < 0 else 1.0
        course.step, course.variance = step * course.secant, 1 / precision
        return course.step

    @virtual
    def update(self, slot: Slot, length: float, h: Reals, d: Reals) -> float:
        """Move t, then each row's gain by MacKay's rule: hᴴC⁻¹h must equal tr W, but for the prior's pull.

        C⁻¹h and C⁻¹d, behind h and d, follow. Returns about how far the new gains will move h, squared.
        """
        gains, messages, count, change = self.gains, self.messages, self.gains.likelihood.adc.n_antennas, 0.0
        size, rows = 2 * gains.likelihood.pilots.width, gains.n_users * gains.n_taps
        step = self.common_step(slot, h, length)
        gains.likelihood.move_gain(slot, math.exp(step))
        slot[self.course].n_steps += 1
        taken = slot[self.course].secant * caution(slot[self.course].n_steps)
        for u in range(gains.n_users):
            (own, firmness), power = gains.user_pull(slot, u), gains.user_power(slot, u)
            if gains.inferring(slot):
                slot[gains.users][u] = power * slot.gain
            for i in range(u * gains.n_taps, (u + 1) * gains.n_taps):
                share, behind, old = slot[gains.powers][i] / power, (rows + i) * size, slot[gains.rows][i]
                penalty, freedom = max(dot(h[i * size :], h[behind:], size), 0.0), slot[messages.freedoms][i]
                slope, precision = gains.row_pull(slot, i)
                energy = (slot[gains.powers][i] - slot[messages.errors][i]) * count
                passed = energy / (energy + slot[messages.noises][i] * freedom + 1e-300)  # tr W² / tr W
                precision += passed * (penalty + freedom) / 2 + (1 - passed) * abs(penalty - freedom)
                precision += share * share * firmness
                move = taken * limited((penalty - freedom - share * own - slope) / precision)
                slot[gains.rows][i] = bounded(old * math.exp(move))
                scale(old / slot[gains.rows][i], h[behind:], h[behind:], size)
                scale(old / slot[gains.rows][i], d[behind:], d[behind:], size)
                change += min(move * move, (move + step) ** 2) * slot[messages.errors][i]
        slot.m_flops += rows * (flops.dot(size) + 2 * size)
        return change * count / 4  # a filter's gain w moves by w(1 − w) for each unit

    def stretch(self, slot: Slot, length: float, h: Reals) -> float:
        """The factor to the median of exp(t/2) V; for an inferred gain, to its mean with t weighed by 1/power."""
        gains, step = self.gains, self.common_step(slot, h, length)
        for u in range(gains.n_users * gains.inferring(slot)):
            slot[gains.users][u] = gains.user_power(slot, u) * slot.gain * math.exp(step)
        return math.exp(step / 2 - 3 / 8 * slot[self.course].variance * gains.inferring(slot))

    def doubt(self, slot: Slot) -> float:
        """The variance of the estimate's length, over its square."""
        return math.exp(slot[self.course].variance / 4) - 1
