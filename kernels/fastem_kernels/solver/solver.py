"""Expectation propagation among the samples, the linear map and the denoiser. docs/solver.md has the equations."""

import math

from fastem_kernels.linear.base import Linear, Messages
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import combine, copy, dot, scale
from fastem_kernels.output.likelihood import Likelihood
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, load, maximum, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, State, Table, virtual
from fastem_kernels.solver.descent import Descent
from fastem_kernels.solver.gains import Gains
from fastem_kernels.solver.rows import Rows
from fastem_kernels.solver.scoring import Scoring
from fastem_kernels.solver.soft import SoftModes
from fastem_kernels.solver.start import Start
from fastem_kernels.solver.stop import still_to_come

WIDE = 2.0  # from this τ/σ² on, few samples are in doubt for their noise, and the length is poorly seen


class Outcome(State):
    """Of the last `solve`."""

    exact: int = 0  # whether it took that form of the linear part
    free: int = 0  # whether it moved the gains
    mixed: int = 0  # whether the linear part has mixed the components itself
    stretch: float = 1.0  # the estimate's length over that of the last point
    n_iter: int = 0
    converged: int = 0


class Solver(Table):
    """Solves Aᴴŝ(A h) = C̄⁻¹h for h (rows, N), where the linear part gives ŝ and the denoiser C̄."""

    likelihood: Likelihood
    start: Start
    cheap: Linear
    exact: Linear
    cheap_below: float  # the τ/σ² up to which the cheap form serves
    cheap_above: float  # and the share of free directions from which it does
    free_above: float  # the τ/σ² from which known gains move as well
    settled: float  # the share of the posterior error that counts as no step
    tol: float  # or, if it is not negative, the root of the share of ‖h‖²
    rows: Rows
    gains: Gains
    scoring: Scoring
    descent: Descent
    soft: SoftModes
    messages: Messages
    outcome: Outcome
    point: Scratch  # h, with C̄⁻¹h behind it
    gradient: Scratch
    mixed: Scratch  # the variance from `Linear.mix`

    @virtual
    def solve(self, slot: Slot, z: Reals, scores: Doubles, max_iter: int, out: Reals) -> None:
        """Until h has settled: refit the sites, step, move the gains, and let the rows choose."""
        h, size, own = slot[self.point], self.descent.size, slot[self.outcome]
        linear, first, length = self.begin(slot, z, scores, h), 0.0, 0.0
        while own.n_iter < max_iter and not own.converged:
            copy(h, out, size)
            linear.update(slot, h, self.messages, own.free, slot[self.gradient])
            length, gain, error, own.n_iter = dot(h, h, size), slot.gain, self.total_error(slot), own.n_iter + 1
            goal = self.settled * error if self.tol < 0 else self.tol * self.tol * length
            self.minimise(slot, linear, goal, h)
            change = self.scoring.update(slot, length, h, slot[self.descent.last]) if own.free else 0.0
            change += self.distance(slot, h, math.sqrt(gain / slot.gain), out)
            first = change if own.n_iter == 1 else first
            ahead = change * (still_to_come(first, change, own.n_iter) if self.tol < 0 else 1.0)
            ahead = max(ahead, self.revise(slot, linear, goal, ahead <= goal or change < error, z, h, out))
            own.converged = ahead <= goal
            if not own.converged:
                self.rows.refresh(slot)
        self.finish(slot, linear, length, h, out)
        slot.m_flops += own.n_iter * flops.dot(size)

    def begin(self, slot: Slot, z: Reals, scores: Doubles, h: Reals) -> Linear:
        """h ← W̄ z for the first message. Its τ/σ² settles the form of the linear part, and whether gains move."""
        own, errors, adc, share = slot[self.outcome], slot[self.messages.errors], self.likelihood.adc, 0.0
        scored = self.start.message(slot, z, self.messages)
        self.rows.begin(slot, z, scored, scores, h)
        for i in range(self.cheap.n_rows):
            share += errors[i] / slot[self.messages.noises][i] / self.cheap.n_rows
        width = self.likelihood.peak * self.total_error(slot) / (adc.n_antennas * adc.n_pilots * slot.noise)
        own.exact = width > self.cheap_below and (share < self.cheap_above or width > WIDE)
        own.n_iter = own.converged = 0
        if scored:  # the statistic is noisier than the likelihood is sharp, and narrow cavities would leave flat sites
            factor = max(min(slot.spread / slot.shift, 0.5 / errors[0]), 1.0)
            errors[0], width = errors[0] * factor, width * factor
        own.free = self.gains.are_unknown(slot) or width > self.free_above
        self.scoring.begin(slot)
        self.descent.restart(slot)
        self.linear(slot).start(slot, h, errors)
        return self.linear(slot)

    def linear(self, slot: Slot) -> Linear:
        """The form that `begin` has chosen."""
        return self.exact if slot[self.outcome].exact else self.cheap

    def total_error(self, slot: Slot) -> float:
        """E‖h − ĥ‖², as far as white noise explains it."""
        error = 0.0
        for i in range(self.cheap.n_rows):
            error += slot[self.messages.errors][i]
        return error * self.likelihood.adc.n_antennas

    @virtual
    def minimise(self, slot: Slot, linear: Linear, goal: float, h: Reals) -> None:
        """Move h toward the mean of the Gaussian that the sites and C̄ make, from the slope in `gradient`."""
        for n_steps in range(0 if linear.mean(slot, h) else linear.n_steps):
            if n_steps:
                linear.gradient(slot, h, slot[self.gradient])
            if self.descent.step(slot, linear, slot[self.gradient], h) < goal / 2:
                break

    def distance(self, slot: Slot, h: Reals, factor: float, old: Reals) -> float:
        """‖h − factor·old‖². Overwrites `old`."""
        combine(1.0, h, -factor, old, old, self.descent.size)
        slot.m_flops += flops.rescale(self.descent.size)
        return dot(old, old, self.descent.size)

    def revise(self, slot: Slot, linear: Linear, goal: float, near: bool, z: Reals, h: Reals, room: Reals) -> float:
        """Let the rows whose z has moved choose again, and settle h under the same sites. Returns its squared move."""
        gradient, chosen = slot[self.gradient], False
        for i in range(linear.n_rows):
            if self.rows.is_too_sharp(slot, i) or (near and self.rows.is_stale(slot, i, h)):
                if not chosen:
                    copy(h, room, self.descent.size)
                    linear.gradient(slot, h, gradient)
                    self.descent.separate(slot, linear, h, gradient)
                self.rows.choose_again(slot, i, slot[self.descent.separated], z, h)
                chosen = True
        if not chosen:
            return 0.0
        self.descent.restart(slot)
        linear.jump(slot, h)
        if linear.n_steps > 1:  # else a step costs as much as the next pass
            linear.gradient(slot, h, gradient)
            self.minimise(slot, linear, goal, h)
        return self.distance(slot, h, 1.0, room)

    def finish(self, slot: Slot, linear: Linear, length: float, h: Reals, out: Reals) -> None:
        """out ← h, at the length that the gains' posterior gives it."""
        own, size = slot[self.outcome], self.descent.size // self.gains.n_users
        own.stretch = self.scoring.stretch(slot, length, h) if own.free else 1.0
        own.mixed = linear.mix(slot, out, slot[self.mixed])
        for u in range(self.gains.n_users):
            weight = self.scoring.presence(slot, u, h) if self.gains.inferring(slot) else 1.0
            scale(own.stretch * weight, (out if own.mixed else h)[u * size :], out[u * size :], size)
        slot.m_flops += self.descent.size

    @virtual
    def error(self, slot: Slot, z: Reals, h: Reals, out: Reals) -> None:
        """The denoiser's variance for the last estimate h. That of the gain and of the soft modes lies along h."""
        point, own, width, doubt = slot[self.point], slot[self.outcome], self.cheap.width, self.scoring.doubt(slot)
        if own.mixed:
            copy(slot[self.mixed], out, width)
        else:
            self.rows.error(slot, point, z, out)
            doubt += self.soft.variance(slot, self.linear(slot), point, z, slot[self.gradient])
        for i in range(self.cheap.n_rows):
            for n in range(i * width, (i + 1) * width, LANES):
                re, im = load(h, i * width + n), load(h, (i + 1) * width + n)
                store(out, n, maximum(load(out, n), 0.0) * (own.stretch * own.stretch) + (re * re + im * im) * doubt)
