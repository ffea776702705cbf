"""The fast path: one row's MAP point under its best component, by Newton steps of O(N) and a filter each."""

import math

from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import combine, copy, dot, fill
from fastem_kernels.numerics.pairs import along, apply
from fastem_kernels.numerics.span import LONGEST_STEP, advance, solve_three
from fastem_kernels.output.likelihood import Likelihood
from fastem_kernels.output.slope import Slope
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, Vec, like, load, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, State, Table, virtual
from fastem_kernels.solver.stop import SETTLED, SLOWEST, still_to_come
from fastem_kernels.structure.base import SAME_SPREAD, Structure

NARROW = 0.1  # the τ/σ² below which the MAP point is within 0.2 dB of the posterior mean
CLEAR = 2.0  # ‖h‖² over its error, from which the best component alone is as good as the mixture
LINEAR = 0.2  # the SNR of a sample up to which the statistic is the channel plus white noise, to 0.03 dB
SUFFICIENT = 2.0  # and up to which the matched filter loses under 0.1 dB against the samples
CURVED = 8.0  # and at which the curvature varies so much that a first step leaves as much as it takes
MAX_STEPS = 8  # between two passes


class Steps(State):
    """The course of the last estimate."""

    n_iter: int = 0  # passes over the samples
    n_steps: int = 0
    converged: int = 0


class Newton(Table):
    """Solves slope(h) = C⁻¹h. The point, the direction and the last step each have C⁻¹x behind them."""

    likelihood: Likelihood
    prior: Structure
    slope: Slope
    energy: float  # of a typical pilot at the strongest antenna
    tol: float
    max_iter: int
    steps: Steps
    point: Scratch
    direction: Scratch
    last: Scratch
    gradient: Scratch
    scaled: Scratch
    before: Scratch

    @virtual
    def solve(self, slot: Slot, z: Reals, out: Reals) -> int:
        """Write the MAP point and return 1; or return 0 if it would not be the posterior mean, or is not found."""
        size, h, own = 2 * self.likelihood.pilots.width, slot[self.point], slot[self.steps]
        shift = self.prior.nearby(slot.shift, SAME_SPREAD)
        state, _ = self.prior.prepare(slot, slot.component, shift)
        self.filter(slot, shift, state, z, h)
        length, error = dot(h, h, size), shift * self.prior.freedom(slot, slot.component, shift, state)
        slot.m_flops += flops.dot(size)
        to_snr = self.energy / (self.likelihood.adc.n_antennas * slot.noise)  # from a sum over antennas to a sample
        snr, own.n_iter, own.n_steps, own.converged = length * to_snr, 0, 0, 0
        if error * to_snr > NARROW or length < CLEAR * error:
            return 0
        goal = SETTLED * error if self.tol < 0 else self.tol * self.tol * length
        if self.slope.matched and self.tol < 0 and snr < LINEAR:
            own.converged = 1
        else:
            fill(slot[self.last], 0.0, 2 * size)
            self.slope.begin(slot, snr)
            if self.slope.matched:
                self.slope.at(slot, h, slot[self.gradient])
                settled = self.descend(slot, shift, state, goal, min((snr / CURVED) ** 2, 1.0))
                own.converged = settled and self.tol < 0 and snr < SUFFICIENT
            if not self.refine(slot, shift, state, goal, SETTLED * error, to_snr, out):
                return 0
        copy(h, out, size)
        return 1

    def refine(
        self, slot: Slot, shift: float, state: Reals, goal: float, small: float, to_snr: float, room: Reals
    ) -> int:
        """Pass over the samples and descend, until h has settled. Returns 0 if moves above `small` do not shrink.

        They do not where saturated signs hide the length of h, whose curvature the slope's model then gets wrong.
        The first pass misses by about the square of how far it moved a sample, in deviations of the noise.
        """
        size, h, own, first = 2 * self.likelihood.pilots.width, slot[self.point], slot[self.steps], 0.0
        change = 1e300
        while own.n_iter < self.max_iter and not own.converged:
            copy(h, room, size)
            self.slope.measure(slot, h, slot[self.gradient])
            self.descend(slot, shift, state, goal, 1.0)
            combine(1.0, h, -1.0, room, room, size)
            previous, change, own.n_iter = change, dot(room, room, size), own.n_iter + 1
            slot.m_flops += flops.rescale(size)
            if change > max(SLOWEST * previous, small) and own.n_iter < self.max_iter:
                return 0
            first = change if own.n_iter == 1 else first
            ahead = still_to_come(first, change, own.n_iter) if own.n_iter > 1 else min(change * to_snr, 1.0)
            own.converged = change * (ahead if self.tol < 0 else 1.0) <= goal
        return 1

    def filter(self, slot: Slot, shift: float, state: Reals, x: Reals, y: Reals) -> None:
        """y ← W x, with C⁻¹y behind it."""
        size = 2 * self.likelihood.pilots.width
        self.prior.shrink(slot, slot.component, shift, state, x, y)
        combine(1 / shift, x, -1 / shift, y, y[size:], size)
        slot.m_flops += flops.combine(size)

    @virtual
    def descend(self, slot: Slot, shift: float, state: Reals, goal: float, first_leaves: float) -> int:
        """Step from the slope in `gradient`, until the steps to come are below the goal. Returns whether they are.

        The first step is taken to leave this share of itself.
        """
        h, p, first = slot[self.point], slot[self.direction], 0.0
        for n_steps in range(1, MAX_STEPS + 1):
            if n_steps > 1:
                self.slope.at(slot, h, slot[self.gradient])
            self.precondition(slot, shift)
            self.filter(slot, shift, state, slot[self.scaled], p)
            a, b, c = self.coefficients(slot)
            change = advance(h, p, slot[self.last], a, b, c, 2 * self.likelihood.pilots.width)
            slot[self.steps].n_steps += 1
            slot.m_flops += flops.fast_step(self.likelihood.pilots.width)
            first = change if n_steps == 1 else first
            if change * (still_to_come(first, change, n_steps) if n_steps > 1 else first_leaves) <= goal:
                return 1
        return 0

    def precondition(self, slot: Slot, shift: float) -> None:
        """Subtract C⁻¹h from the gradient, and divide it by each antenna's curvature, averaged with the mean one."""
        width, h, gradient, hessian = (
            self.likelihood.pilots.width,
            slot[self.point],
            slot[self.gradient],
            slot[self.slope.hessian],
        )
        k = 1 / shift
        for n in range(0, width, LANES):
            re, im = load(gradient, n) - load(h, 2 * width + n), load(gradient, width + n) - load(h, 3 * width + n)
            store(gradient, n, re)
            store(gradient, width + n, im)
            rr, ri, ii = load(hessian, n) + k, load(hessian, width + n), load(hessian, 2 * width + n) + k
            inverse = 1.0 / (rr * ii - ri * ri)
            store(slot[self.scaled], n, (ii * re - ri * im) * inverse)
            store(slot[self.scaled], width + n, (rr * im - ri * re) * inverse)

    def curved(self, slot: Slot, x: Reals, n: int) -> tuple[Vec, Vec]:
        """(H + C⁻¹) x, for antennas n…n+15."""
        width = self.likelihood.pilots.width
        re, im = apply(slot[self.slope.hessian], x, width, n)
        return re + load(x, 2 * width + n), im + load(x, 3 * width + n)

    def coefficients(self, slot: Slot) -> tuple[float, float, float]:
        """Newton's step in the span of p, h and d. Each loop's sums fit the registers."""
        width, p, h, d, g = (
            self.likelihood.pilots.width,
            slot[self.direction],
            slot[self.point],
            slot[self.last],
            slot[self.gradient],
        )
        pp = ph = pd = hh = hd = dd = gp = gh = gd = like(h, 0.0)
        for n in range(0, width, LANES):
            re, im = self.curved(slot, p, n)
            pp, ph, pd = along(pp, p, width, n, re, im), along(ph, h, width, n, re, im), along(pd, d, width, n, re, im)
        a00, a01, a02 = total(pp), total(ph), total(pd)
        for n in range(0, width, LANES):
            re, im = self.curved(slot, h, n)
            hh, hd = along(hh, h, width, n, re, im), along(hd, d, width, n, re, im)
            re, im = self.curved(slot, d, n)
            dd = along(dd, d, width, n, re, im)
        a11, a12, a22 = total(hh), total(hd), total(dd)
        for i in range(0, 2 * width, LANES):
            gp, gh, gd = gp + load(g, i) * load(p, i), gh + load(g, i) * load(h, i), gd + load(g, i) * load(d, i)
        b0, b1, b2 = total(gp), total(gh), total(gd)
        a, b, c, gain = solve_three(a00, a01, a02, a11, a12, a22, b0, b1, b2)
        trust = min(LONGEST_STEP * math.sqrt(max(a11, 0.0) / max(gain, 1e-300)), 1.0)
        return trust * a, trust * b, trust * c
