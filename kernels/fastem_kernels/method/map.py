"""The MAP point by Newton steps in a subspace."""

import math

from fastem_kernels.gain import SETTLED, Gauge, posterior
from fastem_kernels.likelihood import Derivatives
from fastem_kernels.linear import combine, dot, fill
from fastem_kernels.method.base import Method, linear_error
from fastem_kernels.method.length import FIRM, FREE, SHRINKING, latitude, longest, looseness, restore
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, Vec, like, load, store, total
from fastem_kernels.runtime.table import Scratch
from fastem_kernels.selection.base import Selection
from fastem_kernels.slot import Slot
from fastem_kernels.structure.base import SAME_SPREAD, Structure
from fastem_kernels.subspace import solve_three

SAME_SHIFT = 2.0  # any shift gives the same optimum, and one this close the same speed
SHARPER = 1.5  # choosing again pays once the likelihood is this much sharper than the statistic
ROUGH = 0.02  # the estimate is good enough to choose from when its steps are this short
MAX_MOVES, LONGEST_MOVE = 8, 1.5  # of log g
BRIGHTEST = 10**2.5  # the SNR of a sample beyond which signs show no gain at all
OVERSHOOT = 0.5  # a step is taken back if it ends on this share of its first slope, uphill


@kernel
def curve(hessian: Reals, x: Reals, width: int, n: int) -> tuple[Vec, Vec, Vec, Vec]:
    """Return x and (H + C⁻¹) x for 16 antennas. C⁻¹x is stored behind x."""
    re, im, ri = load(x, n), load(x, width + n), load(hessian, width + n)
    return (
        re,
        im,
        load(x, 2 * width + n) + load(hessian, n) * re + ri * im,
        load(x, 3 * width + n) + ri * re + load(hessian, 2 * width + n) * im,
    )


@kernel
def subspace_newton(
    gradient: Reals, hessian: Reals, p: Reals, h: Reals, d: Reals, width: int
) -> tuple[float, float, float, float]:
    """The Newton step within span{p, h, d}: three coefficients, and the slope along it."""
    pp = ph = pd = hh = hd = dd = gp = gh = gd = like(h, 0.0)
    for n in range(0, width, LANES):
        gr, gi = load(gradient, n), load(gradient, width + n)
        pr, pi, qr, qi = curve(hessian, p, width, n)
        hr, hi, ur, ui = curve(hessian, h, width, n)
        dr, di, er, ei = curve(hessian, d, width, n)
        pp, ph, pd = pp + pr * qr + pi * qi, ph + pr * ur + pi * ui, pd + pr * er + pi * ei
        hh, hd, dd = hh + hr * ur + hi * ui, hd + dr * ur + di * ui, dd + dr * er + di * ei
        gp, gh, gd = gp + gr * pr + gi * pi, gh + gr * hr + gi * hi, gd + gr * dr + gi * di
    return solve_three(
        total(pp), total(ph), total(pd), total(hh), total(hd), total(dd), total(gp), total(gh), total(gd)
    )


class Map(Method):
    """Minimises the paper's objective, −log p(r | h) + hᴴC⁻¹h.

    Each step is Newton's within the span of the preconditioned gradient, h itself (the length,
    which EM finds slowly) and the last step. Every vector x travels with C⁻¹x, which the filter
    gives for free: x = W y implies C⁻¹x = (y − x) / shift.
    """

    derivatives: Derivatives
    prior: Structure
    selection: Selection
    gauge: Gauge
    second_look: int  # whether the selection can be asked again, from the running estimate
    adaptive: int  # whether the selection makes a covariance to suit the observation's power
    step_flops: int  # beside the pass and the filter
    point: Scratch  # these three are vectors with C⁻¹x behind them
    direction: Scratch
    step: Scratch
    pseudo: Scratch
    linear: Scratch
    gradient: Scratch
    hessian: Scratch

    def solve(self, slot: Slot, z: Reals, scores: Doubles, h: Reals) -> None:
        """Descend from the linear estimate, changing the gain and the component on the way if better ones show."""
        start, slot.n_iter = z, 0
        for moves in range(MAX_MOVES + 1):
            change = self.descend(slot, z, start, scores, slot.inferring != 0 and moves < MAX_MOVES)
            if not change:
                break
            self.gauge.move(slot, change, z)
            start, slot.component = slot[self.pseudo], self.selection.choose(slot, z, 0.0, scores)
        if slot.inferring:
            self.conclude_gain(slot, z, h)
        else:
            self.mend_length(slot, z, h)

    def descend(self, slot: Slot, z: Reals, start: Reals, scores: Doubles, gauging: bool) -> float:
        """Iterate until a step is shorter than `tol` times the estimate, and return 0.

        If `gauging`, stop instead as soon as the estimate asks for another gain, and return the change of log g.
        """
        width, shift = self.likelihood.pilots.width, self.prior.nearby(slot.shift, SAME_SHIFT)
        h, p, d = slot[self.point], slot[self.direction], slot[self.step]
        gradient, hessian = slot[self.gradient], slot[self.hessian]
        undecided = self.second_look and slot.spread > SHARPER * slot.shift
        state = self.restart(slot, shift, start)
        promised, slot.converged = 0.0, 0
        while slot.n_iter < self.max_iter and not slot.converged:
            slot.n_iter += 1
            self.derivatives.at(slot, h, gradient, hessian)
            slope = self.subtract_prior(gradient, h, d)
            if slope < -OVERSHOOT * promised:
                promised *= self.retreat(slot, promised, slope)
                continue
            self.precondition(slot, shift, state, gradient, p)
            a, b, c, promised = subspace_newton(gradient, hessian, p, h, d, width)
            change, norm = self.advance(h, p, d, a, b, c)
            slot.converged = int(change <= self.tol * self.tol * norm)
            slot.m_flops += self.step_flops
            if (gauging or undecided) and change <= ROUGH * ROUGH * norm and slot.n_iter < self.max_iter:
                move = self.gain_change(slot, shift, state) if gauging else 0.0
                if abs(move) > SETTLED:
                    self.write_pseudo(slot, shift * math.exp(-move), math.exp(-move / 2))
                    return move
                if undecided and self.choose_again(slot, z, shift, scores):
                    state, promised, slot.converged = self.restart(slot, shift, slot[self.pseudo]), 0.0, 0
                elif undecided:
                    state, _ = self.prior.prepare(slot, slot.component, shift)  # scoring may have used its room
                gauging, undecided = gauging and not slot.converged, False
        return 0.0

    def restart(self, slot: Slot, shift: float, start: Reals) -> Reals:
        """Begin at W·start with no last step. Returns the filter's state."""
        state, _ = self.prior.prepare(slot, slot.component, shift)
        self.precondition(slot, shift, state, start, slot[self.point])
        fill(slot[self.step], 0.0, 4 * self.likelihood.pilots.width)
        return state

    def retreat(self, slot: Slot, promised: float, slope: float) -> float:
        """Take back part of the last step, and return the share that is kept.

        The objective is convex, so the slopes at both ends bracket its minimum.
        """
        size, h, d = 4 * self.likelihood.pilots.width, slot[self.point], slot[self.step]
        keep = max(promised / (promised - slope), 0.25)
        combine(1.0, h, keep - 1, d, h, size)
        combine(keep, d, 0.0, d, d, size)
        slot.m_flops += 15 * size // 2 + LANES
        return keep

    def holds(self, slot: Slot) -> tuple[float, float]:
        """What holds the point's length: the likelihood's curvature along h, and the prior's, hᴴC⁻¹h."""
        width, h = self.likelihood.pilots.width, slot[self.point]
        curvatures = like(h, 0.0)
        for n in range(0, width, LANES):
            re, im, qr, qi = curve(slot[self.hessian], h, width, n)
            curvatures += re * qr + im * qi
        penalty = max(dot(h, h[2 * width :], 2 * width), 1e-30)
        slot.m_flops += 16 * width + 2 * LANES
        return max(total(curvatures) - penalty, 0.0), penalty

    def gain_posterior(self, slot: Slot, shift: float, state: Reals) -> tuple[float, float, float]:
        """The change of log g and its variance, from the energy zᴴWz of z = h + shift·C⁻¹h; and the stretch of h.

        Where the quantizer saturates, a longer channel has a flatter likelihood and so more room. That
        stretches the posterior mean beyond the MAP point. There the length also follows the assumed
        gain in part, and only the rest of a change of gain shows in the energy.
        """
        size, h, count = 2 * self.likelihood.pilots.width, slot[self.point], self.prior.n_antennas
        freedom, power = self.prior.freedom(slot, slot.component, shift, state), self.prior.power(slot, slot.component)
        curvature, penalty = self.holds(slot)
        saturation = max(1 - (slot.noise * math.pi / 2 / slot.shift) ** 2, 0.0)
        stretch = math.exp(saturation * min(freedom / (curvature + penalty), 1.0) / 2)
        shown = max(1 - 2 * saturation * penalty / (curvature + penalty), 0.25)
        energy = (dot(h, h, size) + shift * penalty) * stretch * stretch
        signal = max(count * power - shift * freedom, shift * freedom * freedom / count)  # tr WC
        signal /= power if self.adaptive else 1.0
        centre, variance = self.gauge.centre - math.log(slot.gain), self.gauge.variance
        doubt = 1e-3 + 2 * saturation / (curvature + penalty)
        slot.m_flops += 2 * size + LANES
        # The best of K components finds about log K more in pure noise than any one does.
        noise = shift * (freedom + min(freedom, 1.0) * math.log(self.selection.n_components))
        change, variance = posterior(
            centre * shown, variance * shown * shown, energy, signal, noise, max(freedom, 1.0), doubt
        )
        # A channel below the noise's own scatter goes unseen, whatever its gain is taken to be.
        unseen = noise / signal / math.sqrt(max(freedom, 1.0)) * (noise / (signal * math.exp(change) + noise)) ** 3 / 4
        slot.unseen = min(unseen, math.exp(centre + self.gauge.variance / 2))
        return change / shown, variance / (shown * shown), stretch

    def gain_change(self, slot: Slot, shift: float, state: Reals) -> float:
        """The change of log g that the running estimate asks for."""
        change = self.gain_posterior(slot, shift, state)[0]
        return min(change, LONGEST_MOVE, self.gauge.ceiling(slot, BRIGHTEST))

    def conclude_gain(self, slot: Slot, z: Reals, h: Reals) -> None:
        """Write the estimate to h, and settle the gain and what its uncertainty adds to the error.

        Where noise has flipped too few signs, they show only that the channel is at least this strong.
        The prior then says how much stronger.
        """
        shift, size = self.prior.nearby(slot.shift, SAME_SHIFT), 2 * self.likelihood.pilots.width
        _, variance, stretch = self.gain_posterior(slot, shift, self.prior.prepare(slot, slot.component, shift)[0])
        curvature, penalty = self.holds(slot)
        slot.length_variance, slot.inferring = variance * (penalty / (curvature + penalty)) ** 2, 0
        combine(stretch, slot[self.point], 0.0, slot[self.point], h, size)
        slot.m_flops += 3 * size
        if self.gauge.ceiling(slot, BRIGHTEST) < 2 * SETTLED:
            above, variance = self.gauge.centre - math.log(slot.gain), self.gauge.variance
            tail = variance / (1 + max(-above, 0.0) ** 2 / variance)
            slot.length_variance += min(tail * (1 + 2 * max(above, 0.0)) / 16, 1.0)
            self.mend_length(slot, z, h)
            if above > 0:
                self.gauge.move(slot, above, z)

    def mend_length(self, slot: Slot, z: Reals, h: Reals) -> None:
        """Write the MAP point to h, restored by the rule of `length` if it has shrunk."""
        adc, size, point = self.likelihood.adc, 2 * self.likelihood.pilots.width, slot[self.point]
        length = max(math.sqrt(dot(point, point, size)), 1e-30)
        linear, wanted, share, pull = point, length, 0.0, 0.0
        if latitude(adc, slot) < FREE and slot.spread >= SHRINKING * slot.shift:
            curvature, penalty = self.holds(slot)
            hold = math.sqrt(curvature * penalty)
            if hold < FIRM * adc.n_antennas:
                k, spread = slot.component, self.prior.nearby(slot.spread, SAME_SPREAD)
                state, _ = self.prior.prepare(slot, k, spread)
                loose = looseness(hold / self.prior.freedom(slot, k, spread, state))
                if loose:
                    linear = slot[self.linear]
                    self.prior.shrink(slot, k, spread, state, z, linear)
                    wanted, share, pull = restore(
                        min(longest(adc, slot), math.sqrt(adc.n_antennas)),
                        loose,
                        length,
                        math.sqrt(dot(linear, linear, size)),
                    )
                    slot.m_flops += 2 * size + LANES
        combine((1 - share) * min(wanted, longest(adc, slot)) / length, point, pull, linear, h, size)
        slot.m_flops += 5 * size + LANES

    def write_pseudo(self, slot: Slot, shift: float, scale: float) -> None:
        """pseudo ← scale·(h + shift·C⁻¹h), which the filter of this shift takes back to scale·h."""
        size, h = 2 * self.likelihood.pilots.width, slot[self.point]
        combine(scale, h, scale * shift, h[size:], slot[self.pseudo], size)
        slot.m_flops += 3 * size

    def choose_again(self, slot: Slot, z: Reals, shift: float, scores: Doubles) -> bool:
        """Select from what the likelihood says near the running estimate, h + shift·C⁻¹h. Return whether k changed."""
        size, pseudo = 2 * self.likelihood.pilots.width, slot[self.pseudo]
        before, spent = slot.component, slot.m_flops
        self.write_pseudo(slot, shift, 1.0)
        # A component that does not fit shortens the estimate, which must not count in its favour.
        length = math.sqrt(dot(z, z, size) / (1 + slot.spread) / max(dot(pseudo, pseudo, size), 1e-30))
        combine(length, pseudo, 0.0, pseudo, pseudo, size)
        slot.component = self.selection.choose(slot, pseudo, 0.0, scores)
        slot.selection_flops += slot.m_flops - spent + 7 * size + 2 * LANES
        slot.m_flops = spent
        return slot.component != before

    def precondition(self, slot: Slot, shift: float, state: Reals, y: Reals, x: Reals) -> None:
        """x ← W y, with C⁻¹x behind it."""
        size = 2 * self.likelihood.pilots.width
        self.prior.shrink(slot, slot.component, shift, state, y, x)
        combine(1 / shift, y, -1 / shift, x, x[size:], size)
        slot.m_flops += 3 * size

    def subtract_prior(self, gradient: Reals, h: Reals, d: Reals) -> float:
        """gradient ← gradient − C⁻¹h. Returns the slope along the last step."""
        size, slope = 2 * self.likelihood.pilots.width, like(h, 0.0)
        for i in range(0, size, LANES):
            g = load(gradient, i) - load(h, size + i)
            store(gradient, i, g)
            slope += g * load(d, i)
        return total(slope)

    def advance(self, h: Reals, p: Reals, d: Reals, a: float, b: float, c: float) -> tuple[float, float]:
        """d ← a p + b h + c d, then h ← h + d. Returns ‖d‖² and ‖h‖²."""
        size = 2 * self.likelihood.pilots.width
        change = norm = like(h, 0.0)
        for i in range(0, 2 * size, LANES):
            step = load(p, i) * a + load(h, i) * b + load(d, i) * c
            moved = load(h, i) + step
            store(d, i, step)
            store(h, i, moved)
            if i < size:
                change, norm = change + step * step, norm + moved * moved
        return total(change), total(norm)

    def error(self, slot: Slot, z: Reals, h: Reals, out: Reals) -> None:
        """The linear estimate's error variance."""
        linear_error(self.prior, slot, z, h, slot[self.linear], 0.0, out)
