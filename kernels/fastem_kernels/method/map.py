"""The MAP point, with the gain and the component revised on the way."""

import math

from fastem_kernels.method.base import Method, linear_error
from fastem_kernels.method.descent import Descent
from fastem_kernels.method.gain_reading import GainReading
from fastem_kernels.method.length import FIRM, FREE, SHRINKING, latitude, longest, looseness, restore
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import combine, dot
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch
from fastem_kernels.selection.base import Selection
from fastem_kernels.solver.gain import SETTLED
from fastem_kernels.structure.base import SAME_SPREAD

SAME_SHIFT = 2.0  # any shift gives the same optimum, and one this close the same speed
SHARPER = 1.5  # choosing again pays once the likelihood is this much sharper than the statistic
HARD = 4.0  # from there a second step on each pass pays as well, and from here a third
ROUGH = 0.02  # the estimate is good enough to choose from when its steps are this short
FASTEST = 0.01  # the least ratio of two squared steps that is believed
MAX_MOVES, LONGEST_MOVE = 8, 1.5  # of log g
BRIGHTEST = 10**2.5  # the SNR of a sample beyond which signs show no gain at all


class Map(Method):
    """Descends from the linear estimate W z until the next step would be shorter than `tol` times the estimate."""

    descent: Descent
    reading: GainReading
    selection: Selection
    second_look: int  # whether the selection can be asked again, from the running estimate
    pseudo: Scratch  # what the likelihood says near the running estimate, as a statistic
    linear: Scratch

    def solve(self, slot: Slot, z: Reals, scores: Doubles, h: Reals) -> None:
        """Descend at each gain that the last descent asks for."""
        start, slot.n_iter, slot.stretch, gauge = z, 0, 1.0, self.reading.gauge
        for moves in range(MAX_MOVES + 1):
            change = self.descend(slot, z, start, scores, slot.inferring != 0 and moves < MAX_MOVES)
            if not change:
                break
            gauge.move(slot, change, z)
            start, slot.component = slot[self.pseudo], self.selection.choose(slot, z, 0.0, scores)
        inferred, blind = slot.inferring, gauge.ceiling(slot, BRIGHTEST) < 2 * SETTLED if slot.inferring else False
        if inferred:
            shift, slot.inferring = self.descent.prior.nearby(slot.shift, SAME_SHIFT), 0
            self.reading.change(slot, shift, self.state(slot, shift), self.selection.n_components)
        self.write(slot, z, h, blind or not inferred)
        if blind:  # the signs show only that the channel is at least this strong; the prior says how much stronger
            above = gauge.centre - math.log(slot.gain)
            tail = gauge.variance / (1 + max(-above, 0.0) ** 2 / gauge.variance)
            slot.length_variance += min(tail * (1 + 2 * max(above, 0.0)) / 16, 1.0)
            if above > 0:
                gauge.move(slot, above, z)

    def state(self, slot: Slot, shift: float) -> Reals:
        """The filter of the slot's component."""
        return self.descent.prior.prepare(slot, slot.component, shift)[0]

    def descend(self, slot: Slot, z: Reals, start: Reals, scores: Doubles, gauging: bool) -> float:
        """Converge and return 0; or, if `gauging`, return a change of log g as soon as the estimate asks for one."""
        descent, shift = self.descent, self.descent.prior.nearby(slot.shift, SAME_SHIFT)
        undecided, state = self.second_look != 0 and slot.spread > SHARPER * slot.shift, self.state(slot, shift)
        descent.restart(slot, shift, state, start)
        n_steps = 1 + (slot.spread > SHARPER * slot.shift) + (slot.spread > HARD * slot.shift)
        slot.converged, last = 0, 0.0
        while slot.n_iter < self.max_iter and not slot.converged:
            step, slot.n_iter = descent.iterate(slot, shift, state, n_steps), slot.n_iter + 1
            # Steps shrink at a steady rate, so the next one need not be taken to know that it is short enough.
            following, last = step * (max(step / last, FASTEST) if step < last < 1 else 1.0), step
            slot.converged = int(following <= self.tol * self.tol and not (gauging and step > ROUGH * ROUGH))
            if step > ROUGH * ROUGH or slot.n_iter == self.max_iter:
                continue
            if gauging:
                move = self.reading.change(slot, shift, state, self.selection.n_components)
                move = min(move, LONGEST_MOVE, self.reading.gauge.ceiling(slot, BRIGHTEST))
                if abs(move) > SETTLED:
                    descent.unfilter(slot, shift * math.exp(-move), math.exp(-move / 2), slot[self.pseudo])
                    return move
            if undecided:
                changed, undecided = self.choose_again(slot, z, shift, scores), False
                state = self.state(slot, shift)  # scoring may have used its room
                if changed:
                    descent.restart(slot, shift, state, slot[self.pseudo])
                    slot.converged, last = 0, 0.0
        return 0.0

    def choose_again(self, slot: Slot, z: Reals, shift: float, scores: Doubles) -> bool:
        """Select from h + shift·C⁻¹h. Returns whether the component changed."""
        size, pseudo, before, spent = 2 * self.descent.width, slot[self.pseudo], slot.component, slot.m_flops
        self.descent.unfilter(slot, shift, 1.0, pseudo)
        # A component that does not fit shortens the estimate, which must not count in its favour.
        length = math.sqrt(dot(z, z, size) / (1 + slot.spread) / max(dot(pseudo, pseudo, size), 1e-30))
        combine(length, pseudo, 0.0, pseudo, pseudo, size)
        slot.component = self.selection.choose(slot, pseudo, 0.0, scores)
        slot.selection_flops += slot.m_flops - spent + flops.dot(size) + flops.rescale(size)
        slot.m_flops = spent
        return slot.component != before

    def write(self, slot: Slot, z: Reals, h: Reals, mending: bool) -> None:
        """h ← the MAP point: stretched, or if `mending` restored by the rule of `length` where it has shrunk."""
        adc, prior, size, point = (
            self.likelihood.adc,
            self.descent.prior,
            2 * self.descent.width,
            slot[self.descent.point],
        )
        length = max(math.sqrt(dot(point, point, size)), 1e-30)
        linear, wanted, share, pull, limit = point, length, 0.0, 0.0, longest(adc, slot)
        if mending and latitude(adc, slot) < FREE and slot.spread >= SHRINKING * slot.shift:
            hold = math.sqrt(self.descent.hold(slot) * self.descent.penalty(slot))
            if hold < FIRM * adc.n_antennas:
                spread = prior.nearby(slot.spread, SAME_SPREAD)
                state = self.state(slot, spread)
                loose = looseness(hold / prior.freedom(slot, slot.component, spread, state))
                if loose:
                    linear = slot[self.linear]
                    prior.shrink(slot, slot.component, spread, state, z, linear)
                    reference = math.sqrt(dot(linear, linear, size))
                    wanted, share, pull = restore(min(limit, math.sqrt(adc.n_antennas)), loose, length, reference)
                    slot.m_flops += flops.dot(size)
        combine((1 - share) * min(wanted, limit) / length if mending else slot.stretch, point, pull, linear, h, size)
        slot.m_flops += flops.rescale(size)

    def error(self, slot: Slot, z: Reals, h: Reals, out: Reals) -> None:
        """The linear estimate's error variance."""
        linear_error(self.descent.prior, slot, z, h, slot[self.linear], 0.0, out)
