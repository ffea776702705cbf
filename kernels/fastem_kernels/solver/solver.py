"""Expectation propagation among the samples, the linear map and the denoiser. docs/solver.md has the equations."""

import math

from fastem_kernels.denoiser.rows import Rows
from fastem_kernels.linear.base import Linear
from fastem_kernels.method.base import Method
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import combine, copy, dot, scale
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, load, maximum, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch
from fastem_kernels.solver.descent import LONGEST_STEP, Descent
from fastem_kernels.solver.gain import Gains
from fastem_kernels.solver.messages import INFORMATION, LENGTH, Messages
from fastem_kernels.solver.soft import SoftModes
from fastem_kernels.solver.start import Start

SETTLED = 0.005  # of the posterior error: a squared step that costs 0.02 dB if it is not taken
SATURATED = 25.0  # the SNR of a sample from which a short step may hide a long way along the soft modes
WIDE = 2.0  # from this τ/σ² on, few samples are in doubt for their noise, and the length is poorly seen
FASTEST, SLOWEST = 0.01, 0.6  # the ratios of two squared steps that are believed
NEAR = 0.5  # of the posterior error: rows choose again only after a shorter squared step
FAR = 4.0  # posterior errors: a squared leap of two deviations
MISFIT = 0.3  # of the missing power, taken for noise: 0.1 lets some estimates shrink, and 1 slows them all
MAX_CHOICES = 6


class Solver(Method):
    """Solves Aᴴŝ(A h) = C̄⁻¹h for h (rows, N), where the linear part gives ŝ and the denoiser C̄.

    A negative `tol` asks for the stop that follows from the posterior error.
    """

    start: Start
    cheap: Linear
    exact: Linear
    cheap_below: float  # the τ/σ² up to which the cheap form serves
    cheap_above: float  # and the share of free directions from which it does
    free_above: float  # the τ/σ² from which known gains move as well
    settled: float  # SETTLED, or less
    lenience: float  # the most that it may grow by as the SNR falls below SATURATED
    confusable: int  # whether the pilots leave it to the prior to tell the rows apart
    rows: Rows
    gains: Gains
    descent: Descent
    soft: SoftModes
    messages: Messages
    point: Scratch  # h, with C̄⁻¹h behind it
    gradient: Scratch
    mixed: Scratch  # the variance from `Linear.mix`

    def solve(self, slot: Slot, z: Reals, scores: Doubles, out: Reals) -> None:
        """Until h has settled: refit the sites, step, move the gains, and let the rows choose."""
        h, gradient, messages, size = slot[self.point], slot[self.gradient], self.messages, self.descent.size
        linear = self.begin(slot, z, scores, h)
        while slot.n_iter < self.max_iter and not slot.converged:
            copy(h, out, size)
            linear.update(slot, h, messages, gradient)
            goal, gain, slot.n_iter = self.goal(slot, h), slot.gain, slot.n_iter + 1
            self.minimise(slot, linear, goal, gradient, h)
            change = self.gains.update(slot, messages, h, slot[self.descent.last]) if slot.free else 0.0
            change += self.distance(slot, h, math.sqrt(gain / slot.gain), out)
            slot.converged = int(self.remaining(slot, linear, change) <= goal)
            self.revise(slot, linear, change, goal, z, h, out)
            linear = self.reform(slot, linear, h)
            if self.confusable and not slot.free:
                self.count_misfit(slot, h)
        self.finish(slot, linear, h, out)

    def begin(self, slot: Slot, z: Reals, scores: Doubles, h: Reals) -> Linear:
        """h ← W̄ z for the first message. Returns the form of the linear part."""
        slot.n_iter = slot.converged = slot.n_choices = slot.free = slot.wide = 0
        scored = self.start.message(slot, z, self.messages)
        slot.gain_step, slot.secant, slot.firmness = 0.0, 1.0, 1.0
        slot.free, slot.cheap = int(self.gains.are_free(slot)), 1
        slot.stored = self.cheap.quadratic != 0 and not slot.free
        self.rows.begin(slot, z, scored, scores, self.rows.mixture.keep if self.window or not scored else 1, h)
        self.descent.restart(slot)
        linear = self.reform(slot, self.cheap, h)
        if slot.cheap:
            linear.start(slot, h, slot[self.messages.errors])
        return linear

    def reform(self, slot: Slot, linear: Linear, h: Reals) -> Linear:
        """Leave the cheap form for good once the cavities are too wide for it. Likewise free the gains."""
        messages, count, share = self.messages, self.likelihood.adc.n_antennas, 0.0
        for i in range(linear.n_rows):
            share += slot[messages.errors][i] / slot[messages.noises][i] / linear.n_rows
        width = self.likelihood.peak * self.total_error(slot) / (count * self.likelihood.adc.n_pilots * slot.noise)
        if slot.converged or slot.n_iter == self.max_iter:
            return linear
        slot.free, slot.wide = slot.free | (width > self.free_above), width > WIDE
        if width < self.cheap_below or (share > self.cheap_above and width < WIDE):
            return linear
        if slot.cheap:
            slot.cheap = slot.stored = 0
            self.exact.start(slot, h, slot[messages.errors])
            self.descent.restart(slot)
        return self.exact

    def count_misfit(self, slot: Slot, h: Reals) -> None:
        """Raise the noise as h falls over a deviation of fading below its known gains.

        While users are taken for each other, many signs contradict h. Without noise it would shrink to nothing, and
        be sure of that.
        """
        model, users = self.likelihood, self.gains.n_users
        power = (dot(h, h, self.descent.size) + self.total_error(slot)) / model.adc.n_antennas
        missing = users * math.exp(-math.sqrt(self.gains.fading / users)) - power
        model.normalise(slot, slot.gain)
        if not model.adc.level and not model.adc.offset and users > SATURATED * model.adc.n_pilots * slot.noise:
            slot.noise = max(slot.noise, MISFIT * missing / model.adc.n_pilots)
        slot.m_flops += flops.dot(self.descent.size)

    def total_error(self, slot: Slot) -> float:
        """E‖h − ĥ‖², as far as white noise explains it."""
        error = 0.0
        for i in range(self.cheap.n_rows):
            error += slot[self.messages.errors][i]
        return error * self.likelihood.adc.n_antennas

    def goal(self, slot: Slot, h: Reals) -> float:
        """The squared step that counts as none: a small share of the posterior error, or of ‖h‖² by `tol`."""
        gain, error = slot[self.messages.gain], self.total_error(slot)
        length = gain[LENGTH] = dot(h, h, self.descent.size)
        slot.m_flops += flops.dot(self.descent.size)
        if self.tol >= 0:
            return self.tol * self.tol * length
        if self.cheap.quadratic and not slot.cheap and not slot.inferring:
            # Some of one row's directions are lengths, which the samples show only as well as they show the gain.
            error = max(error, slot[self.messages.freedoms][0] / 4 / (1 + 2 * gain[INFORMATION] / max(length, 1e-30)))
        snr = self.gains.n_users / (self.likelihood.adc.n_pilots * slot.noise)
        return self.settled * min(max(SATURATED / snr, 1.0), self.lenience) * (error + slot.length_variance * length)

    def minimise(self, slot: Slot, linear: Linear, goal: float, gradient: Reals, h: Reals) -> None:
        """Move h toward the mean of the Gaussian that the sites and C̄ make, as far as the sites may still hold."""
        if linear.mean(slot, h):
            return
        change = self.descent.step(slot, linear, gradient, h)
        for _ in range(1, linear.n_steps):
            if not goal / 2 <= change < LONGEST_STEP**2 / 2 * slot[self.messages.gain][LENGTH]:
                break
            linear.gradient(slot, h, gradient)
            change = self.descent.step(slot, linear, gradient, h)

    def distance(self, slot: Slot, h: Reals, factor: float, old: Reals) -> float:
        """‖h − factor·old‖². Overwrites `old`."""
        combine(1.0, h, -factor, old, old, self.descent.size)
        slot.m_flops += flops.rescale(self.descent.size)
        return dot(old, old, self.descent.size)

    def remaining(self, slot: Slot, linear: Linear, change: float) -> float:
        """The squared sum of the steps still to come, if they shrink as they have since the first.

        Newton's first step misses by about the square of how far it moved a sample, in deviations of the noise.
        A caller's `tol` is for the last step alone, and steps that turn back do not add up.
        """
        if slot.n_iter == 1:
            samples = self.likelihood.adc.n_antennas * self.likelihood.adc.n_pilots
            slot.first_change = max(change, 1e-300)
            return change * (min(change / (samples * slot.noise), 1.0) if linear.quadratic and not slot.free else 1.0)
        rate = min(max(math.exp(math.log(change / slot.first_change + 1e-300) / (slot.n_iter - 1)), FASTEST), SLOWEST)
        factor = rate / (1 - math.sqrt(rate)) ** 2
        return change * (
            min(factor, 1.0) if self.tol >= 0 or slot.secant < 1 else factor if linear.quadratic else max(factor, 0.5)
        )

    def revise(self, slot: Slot, linear: Linear, change: float, goal: float, z: Reals, h: Reals, room: Reals) -> None:
        """Let the rows whose z has moved choose again, once h is near its end. The others follow e and g."""
        error, chosen, rows = self.total_error(slot), False, self.rows
        ready = rows.revisable and slot.n_choices < MAX_CHOICES and (change < NEAR * error or slot.converged != 0)
        for i in range(linear.n_rows):
            weight = min(slot[self.messages.errors][i] * self.likelihood.adc.n_antennas * linear.n_rows / error, 1.0)
            if (ready and rows.staleness(slot, i, h) * weight > rows.patience(slot, i)) or rows.has_drifted(slot, i, h):
                if not chosen:
                    copy(h, room, self.descent.size)
                    linear.gradient(slot, h, slot[self.gradient])
                    self.descent.separate(slot, linear, h, slot[self.gradient])
                chosen = True
                keep = 1 if slot.stored or slot.n_choices >= 2 * MAX_CHOICES else rows.mixture.keep
                rows.choose(slot, i, slot[self.descent.separated], keep, z, h)
        leap = self.distance(slot, h, 1.0, room) if chosen else 0.0
        if chosen:
            slot.n_choices += 1
            slot.converged &= int(leap <= goal)
            self.descent.restart(slot)
        if chosen and not slot.converged:
            self.land(slot, linear, leap, error, h)
        if not slot.converged:
            rows.refresh(slot)

    def land(self, slot: Slot, linear: Linear, leap: float, error: float, h: Reals) -> None:
        """Follow a new choice. After a leap far beyond the error, the sites hold no more and h keeps its length."""
        if linear.mean(slot, h):  # the next pass finds the new component's own mean
            return
        size, length, errors = self.descent.size, slot[self.messages.gain][LENGTH], slot[self.messages.errors]
        if slot.cheap or leap < FAR * error or leap < LONGEST_STEP**2 * length:
            linear.jump(slot, h)
            return
        scale(min(math.sqrt(length / max(dot(h, h, size), 1e-30)), 1.0), h, h, 2 * size)
        for i in range(linear.n_rows):
            errors[i] *= min(leap, length) / error
        linear.start(slot, h, errors)
        slot.m_flops += flops.dot(size) + 2 * size

    def finish(self, slot: Slot, linear: Linear, h: Reals, out: Reals) -> None:
        """out ← h, at the length that the gain's posterior gives it."""
        slot.stretch = self.gains.stretch(slot, self.messages, h) if slot.free or slot.wide else 1.0
        slot.mixed = linear.mix(slot, out, slot[self.mixed])
        size, source = 2 * linear.width * self.gains.n_taps, out if slot.mixed else h
        for u in range(self.gains.n_users):
            scale(slot.stretch * slot[self.gains.seen][u], source[u * size :], out[u * size :], size)
        slot.m_flops += self.descent.size

    def error(self, slot: Slot, z: Reals, h: Reals, out: Reals) -> None:
        """The denoiser's variance. That of the soft modes lies along h, as the gain's does."""
        point, size = slot[self.point], self.descent.size >> 1
        if slot.mixed:
            copy(slot[self.mixed], out, size)
        else:
            self.rows.error(slot, point, z, out)
            linear = self.cheap if slot.cheap else self.exact
            slot.length_variance += self.soft.variance(slot, linear, point, z, slot[self.gradient])
        for i in range(0, size, LANES):
            store(out, i, maximum(load(out, i), 0.0) * (slot.stretch * slot.stretch))
