"""All rows at once: expectation propagation among the quantizer, the pilots and the mixture."""

import math

from fastem_kernels.joint.coupling import Coupling
from fastem_kernels.joint.length import audible_gain, stretch, wobble
from fastem_kernels.joint.rows import Rows
from fastem_kernels.joint.sites import Sites
from fastem_kernels.method.base import Method
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import combine, fill, scale
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, like, load, maximum, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch
from fastem_kernels.solver.subspace import advance, solve_three

# These were tuned on simulated sites of 4 to 12 users, from −5 to 30 dB.
DRIFT = 0.1  # the change of the rows' log SNR that is worth choosing again
ROUGH = 0.1  # they choose only after a step shorter than this, relative to the estimate
MAX_CHOICES = 12
LONGEST_STEP = 0.5  # relative to the estimate
DAMPING = 0.5  # the share of the gradient that is left after a step, which z takes up


@kernel
def trusted_newton(sums: Doubles, g: Reals, p: Reals, h: Reals, d: Reals, size: int) -> tuple[float, float, float]:
    """The coefficients of p, h and d, given the likelihood's curvatures along them. Far away those mislead."""
    pp = ph = pd = hh = hd = dd = gp = gh = gd = norm = length = like(h, 0.0)
    for i in range(0, size, LANES):
        x, y, w, u, v, slope = load(p, i), load(h, i), load(d, i), load(h, size + i), load(d, size + i), load(g, i)
        pp, ph, pd, hh, hd, dd = pp + x * load(p, size + i), ph + x * u, pd + x * v, hh + y * u, hd + y * v, dd + w * v
        gp, gh, gd, norm = gp + slope * x, gh + slope * y, gd + slope * w, norm + y * y
    a, b, c, _ = solve_three(
        sums[0] + total(pp), sums[1] + total(ph), sums[2] + total(pd), sums[3] + total(hh), sums[4] + total(hd),
        sums[5] + total(dd), total(gp), total(gh), total(gd),
    )  # fmt: skip
    for i in range(0, size, LANES):
        step = load(p, i) * a + load(h, i) * b + load(d, i) * c
        length += step * step
    trust = min(LONGEST_STEP * math.sqrt(total(norm) / max(total(length), 1e-300)), 1.0)
    return trust * a, trust * b, trust * c


class Joint(Method):
    """Solves Aᴴŝ(A h) = C̄⁻¹h for h (rows, N), where `Sites` gives ŝ and `Rows` gives C̄.

    While C̄ and the cavity's variance τ stay fixed, that is the minimum of a convex function, and the steps are those
    of `Descent`; plain message passing diverges at high SNR. Now and then each row chooses its gain and components
    again, from z = h + e·C̄⁻¹h. Its error then sets its variance v, and all v set τ and the noises e.
    """

    sites: Sites
    coupling: Coupling
    rows: Rows
    fading: float  # the variance of a user's log-power at a known gain
    floor: float  # the noise that is assumed at least, over the received power
    point: Scratch  # h; it and the next two have C̄⁻¹x behind them
    direction: Scratch
    step: Scratch
    gradient: Scratch
    separated: Scratch
    variances: DoubleScratch  # v
    noises: DoubleScratch  # e
    products: DoubleScratch  # of `Sites.project`

    def solve(self, slot: Slot, z: Reals, scores: Doubles, h: Reals) -> None:
        """Step until a step is shorter than `tol` times the estimate, and choose once more."""
        size, precision = 2 * self.coupling.n_rows * self.coupling.width, self.start(slot, z)
        if slot.inferring:
            lower = audible_gain(self.rows, slot, z, slot[self.noises])
            if lower < 0.5:
                self.likelihood.set_gain(slot, slot.gain * lower)
                precision = self.start(slot, z)
        slot.n_iter, slot.converged, choices, choosing = 1, 0, 0, True
        while True:
            if choosing:
                self.choose(slot, z, int(choices == 0))
                choices += 1
                if slot.converged or slot.n_iter >= self.max_iter:
                    break
                if choices > 1 and self.coupling.n_rows > 1:
                    self.anchor(slot)
                self.sites.jump(slot, slot[self.point])
                fill(slot[self.step], 0.0, 2 * size)
            precision = self.listen(slot, self.cavity(slot, precision))
            step = self.descend(slot)
            slot.n_iter, slot.converged = slot.n_iter + 1, int(step <= self.tol * self.tol)
            drifted = (
                step < ROUGH * ROUGH and choices < MAX_CHOICES and self.rows.drift(slot, slot[self.noises]) > DRIFT
            )
            choosing = drifted or slot.converged != 0 or slot.n_iter >= self.max_iter
            if choosing:
                self.unfilter(slot, z)
        slot.stretch = stretch(self.rows, slot, slot[self.point], slot[self.products][3], self.fading)
        scale(slot.stretch, slot[self.point], h, size)
        slot.m_flops += size

    def start(self, slot: Slot, z: Reals) -> float:
        """From h = 0 and the prior's variances: z ← Bussgang's estimate, with the prior divided out. Returns γ."""
        cavity, size = 0.0, 2 * self.coupling.width
        for i in range(self.coupling.n_rows):
            slot[self.variances][i] = slot[self.rows.gains.rows][i]
            cavity += slot[self.variances][i] * self.coupling.energies[i] / self.likelihood.adc.n_pilots
        slot.least_noise = self.floor * cavity
        self.sites.reset(slot)
        precision, slot[self.products][3] = self.listen(slot, cavity), 0.0
        self.coupling.separate(slot, slot[self.gradient], z)
        for i in range(self.coupling.n_rows):
            scale(slot[self.noises][i], z[i * size :], z[i * size :], size)
        slot.m_flops += self.coupling.n_rows * size
        return precision

    def anchor(self, slot: Slot) -> None:
        """Keep the length from drifting away from the gains. Only noise may shorten users whose gains are inferred."""
        factor = stretch(self.rows, slot, slot[self.point], slot[self.products][3], self.fading)
        free = self.rows.gains.is_free(slot, 0)
        if factor < (1 if free else 0.8) or (factor > 1 and free and not slot.inferring):
            self.rows.gains.shorten(slot, factor)

    def cavity(self, slot: Slot, precision: float) -> float:
        """τ: a sample's posterior variance, with its own precision γ taken out."""
        share = (
            self.coupling.solve(slot, precision, slot[self.variances], slot[self.noises]) / self.likelihood.adc.n_pilots
        )
        return share / (precision * max(1 - share, 1e-3))

    def listen(self, slot: Slot, cavity: float) -> float:
        """gradient ← Aᴴŝ, and e for each row. Returns γ."""
        slot.cavity = cavity
        precision = self.sites.update(slot, slot[self.gradient])
        self.coupling.solve(slot, precision, slot[self.variances], slot[self.noises])
        return precision

    def separate(self, slot: Slot) -> None:
        """Complete the gradient with the prior's part, and take the other rows out of each row's."""
        size, gradient = 2 * self.coupling.n_rows * self.coupling.width, slot[self.gradient]
        combine(1.0, gradient, -1.0, slot[self.point][size:], gradient, size)
        self.coupling.separate(slot, gradient, slot[self.separated])
        slot.m_flops += flops.combine(size)

    def descend(self, slot: Slot) -> float:
        """Newton's step within span{p, h, d}, for p = W̄ e·separated. Returns ‖d‖² / ‖h‖²."""
        width, size, sums = 2 * self.coupling.width, 2 * self.coupling.n_rows * self.coupling.width, slot[self.products]
        h, p, d, y = slot[self.point], slot[self.direction], slot[self.step], slot[self.separated]
        self.separate(slot)
        for i in range(self.coupling.n_rows):
            scale(slot[self.rows.noises][i], y[i * width :], y[i * width :], width)
            self.rows.filter(slot, i, y[i * width :], p[i * width :])
        self.sites.project(slot, p, sums)
        a, b, c = trusted_newton(sums, slot[self.gradient], p, h, d, size)
        self.sites.advance(slot, a, b, c)
        change, norm = advance(h, p, d, a, b, c, size)
        slot.m_flops += flops.joint_step(size)
        return change / max(norm, 1e-300)

    def unfilter(self, slot: Slot, z: Reals) -> None:
        """z ← h + e·(C̄⁻¹h + a share of what the gradient still holds)."""
        width, size = 2 * self.coupling.width, 2 * self.coupling.n_rows * self.coupling.width
        self.sites.pull(slot, slot[self.gradient])
        self.separate(slot)
        combine(1.0, slot[self.point][size:], DAMPING, slot[self.separated], z, size)
        for i in range(self.coupling.n_rows):
            combine(1.0, slot[self.point][i * width :], slot[self.noises][i], z[i * width :], z[i * width :], width)
        slot.m_flops += 2 * flops.combine(size)

    def choose(self, slot: Slot, z: Reals, first: int) -> None:
        """Give each row its gain, its components, h = W̄ z and its variance v."""
        rows, size, h = self.rows, 2 * self.coupling.width, slot[self.point]
        for i in range(self.coupling.n_rows):
            noise = slot[self.noises][i]
            rows.gauge(slot, i, z[i * size :], h[i * size :], noise, first)
            rows.choose(slot, i, z[i * size :], noise, noise, rows.keep)
            error = rows.filter(slot, i, z[i * size :], h[i * size :]) + slot[rows.noises][i] * slot[rows.freedoms][i]
            share = min(error / (rows.prior.n_antennas * noise), 0.95)
            slot[self.variances][i] = max(noise * share / (1 - share), 1e-30)
        rows.gains.gather(slot)

    def error(self, slot: Slot, z: Reals, h: Reals, out: Reals) -> None:
        """Each row's own."""
        width = self.coupling.width
        slot.length_variance += wobble(self.rows, slot, slot[self.point], slot[self.products][3])
        for i in range(self.coupling.n_rows):
            self.rows.error(slot, i, z[2 * i * width :], out[i * width :])
        for i in range(0, self.coupling.n_rows * width, LANES):
            store(out, i, maximum(load(out, i), 0.0) * (slot.stretch * slot.stretch))
