"""For several rows: the paper's iteration with A = S ⊗ I, and the linear estimators."""

import math

from fastem_kernels.linear.coupling import Coupling
from fastem_kernels.method.base import Method, add_distance
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import combine, copy, dot, fill, mix_rows, scale, settle
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, first_lanes, load, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch
from fastem_kernels.solver.solver import Solver
from fastem_kernels.structure.base import Structure

INNER_TOL = 0.03  # of the M-step, over that of EM
MAX_INNER = 200
SOLVER_ITER = 100


class RowsLeastSquares(Method):
    """S†r, at the prior's amplitude for one bit."""

    solver: Solver
    inverse: Reals  # S† (rows, P), interleaved
    start_scale: float  # for signs

    def start(self, slot: Slot, h: Reals) -> None:
        """h ← the matrix times the samples."""
        adc, width, rows = self.likelihood.adc, self.likelihood.pilots.width, self.likelihood.pilots.n_rows
        for n in range(0, width, LANES):
            adc.values(slot, n, slot[adc.row])
            mix_rows(self.inverse, rows, adc.n_pilots, slot[adc.row], LANES, h[n:], width)
            for i in range(n, 2 * rows * width, width):
                store(
                    h,
                    i,
                    first_lanes(
                        load(h, i) * (slot[adc.units].level if adc.level else self.start_scale), adc.n_antennas - n
                    ),
                )
        slot.e_flops += width * (flops.mix_rows(rows, adc.n_pilots) + 2 * rows)

    def solve(self, slot: Slot, z: Reals, scores: Doubles, h: Reals) -> None:
        """No iteration."""
        self.start(slot, h)
        self.report(slot, 0, 1)

    def error(self, slot: Slot, z: Reals, h: Reals, out: Reals) -> None:
        """The distance from Bussgang's estimate under a white prior, plus that one's error."""
        width = self.likelihood.pilots.width
        self.solver.start.message(slot, z, self.solver.messages)
        for i in range(self.likelihood.pilots.n_rows):
            noise, gain = slot[self.solver.messages.noises][i], slot[self.solver.gains.rows][i]
            fill(out[i * width :], noise * gain / (noise + gain), width)
            add_distance(h[2 * i * width :], gain / (noise + gain), z[2 * i * width :], width, out[i * width :])


class RowsEm(RowsLeastSquares):
    """The solver finds each row's gain and component. The M-step then solves (G + s C⁻¹) h = Aᴴy for all rows.

    That takes one filter for each row if the pilots are orthogonal, and conjugate gradients if not.
    """

    coupling: Coupling
    reference: Scratch  # the solver's estimate
    target: Scratch
    product: Scratch

    def solve(self, slot: Slot, z: Reals, scores: Doubles, h: Reals) -> None:
        """Lines 3 to 10 of Algorithm 1."""
        model, solver, target, width = self.likelihood, self.solver, slot[self.target], self.likelihood.pilots.width
        solver.solve(slot, z, scores, SOLVER_ITER, slot[self.reference])
        size, noise = 2 * model.pilots.n_rows * width, slot.noise / model.peak  # at the gain that the solver has found
        for i in range(model.pilots.n_rows):
            solver.rows.keep_best(slot, i, noise / self.coupling.energies[i])
        slot.selection_flops += slot.e_flops + slot.m_flops
        slot.e_flops = slot.m_flops = 0
        if model.ideal and not model.adc.offset:
            self.start(slot, h)
        else:  # A†r would hold the offset
            copy(slot[self.reference], h, size)
        fill(slot[solver.point], 0.0, 2 * size)
        n_iter, converged = 0, False
        while n_iter < self.max_iter and not converged:
            model.e_step(slot, h, target)
            combine(1.0, h, -1.0, slot[solver.point], slot[self.product], size)
            self.coupling.gram(slot, slot[self.product], slot[solver.gradient])
            combine(1.0, target, 1.0, slot[solver.gradient], target, size)
            combine(1.0, target, -noise, slot[solver.point][size:], target, size)
            self.m_step(slot, noise, target)
            change, norm = settle(slot[solver.point], h, size)
            n_iter, converged = n_iter + 1, change <= self.tol * self.tol * norm
            slot.m_flops += flops.rows_em(size)[0]
        self.report(slot, n_iter, converged)

    def m_step(self, slot: Slot, noise: float, residual: Reals) -> None:
        """Move the last M-step's solution x, whose residual Aᴴy − (G + s C⁻¹) x this is."""
        solver, width, rows = self.solver, 2 * self.likelihood.pilots.width, self.likelihood.pilots.n_rows
        x, p, d, q, size, previous = (
            slot[solver.point],
            slot[solver.descent.direction],
            slot[solver.descent.last],
            slot[self.product],
            rows * width,
            1.0,
        )
        fill(d, 0.0, 2 * size)
        for _ in range(1 if self.coupling.orthogonal else MAX_INNER):
            for i in range(rows):
                scale(1 / self.coupling.energies[i], residual[i * width :], q, width)
                solver.rows.mixture.filter(slot, i, slot[solver.gains.rows][i], q, p[i * width :])
            current = dot(residual, p, size)
            combine(1.0, p, current / previous, d, d, 2 * size)
            self.coupling.gram(slot, d, q)
            combine(1.0, q, noise, d[size:], q, size)
            step, previous = current / max(dot(d, q, size), 1e-300), max(current, 1e-300)
            combine(1.0, x, step, d, x, 2 * size)
            combine(1.0, residual, -step, q, residual, size)
            slot.m_flops += flops.rows_em(size)[1]
            if step * step * dot(d, d, size) <= (INNER_TOL * self.tol) ** 2 * dot(x, x, size):
                break

    def error(self, slot: Slot, z: Reals, h: Reals, out: Reals) -> None:
        """The distance from the solver's estimate, plus that one's mean error."""
        width, count = self.likelihood.pilots.width, self.likelihood.pilots.n_rows
        for i in range(count):
            noise, variance = slot[self.solver.messages.noises][i], slot[self.solver.messages.variances][i]
            fill(out[i * width :], noise * variance / (noise + variance), width)
            add_distance(h[2 * i * width :], 1.0, slot[self.reference][2 * i * width :], width, out[i * width :])
            add_distance(
                h[2 * i * width :],
                1 - math.sqrt(self.solver.scoring.doubt(slot)),
                h[2 * i * width :],
                width,
                out[i * width :],
            )


class RowsBlmmse(RowsLeastSquares):
    """Bussgang's estimator under one Gaussian, with the distortion taken as uncorrelated between antennas.

    The matrix of the base class then makes the rows independent, each the channel plus white noise.
    """

    prior: Structure
    shifts: Doubles  # that noise
    mixing: Reals  # (rows, rows), which takes them back
    shares: Doubles  # its squared magnitudes
    filtered: Scratch

    def solve(self, slot: Slot, z: Reals, scores: Doubles, h: Reals) -> None:
        """A filter between two matrices."""
        width, rows, filtered = self.likelihood.pilots.width, self.likelihood.pilots.n_rows, slot[self.filtered]
        self.start(slot, z)
        for i in range(rows):
            state, _ = self.prior.prepare(slot, 0, self.shifts[i])
            self.prior.shrink(slot, 0, self.shifts[i], state, z[2 * i * width :], filtered[2 * i * width :])
        for n in range(0, width, LANES):
            mix_rows(self.mixing, rows, rows, filtered[n:], width, h[n:], width)
        self.report(slot, 0, 1)
        slot.m_flops += width * flops.mix_rows(rows, rows)

    def error(self, slot: Slot, z: Reals, h: Reals, out: Reals) -> None:
        """The independent rows' errors, mixed."""
        width, rows, gains = self.likelihood.pilots.width, self.likelihood.pilots.n_rows, slot[self.filtered]
        fill(out, 0.0, rows * width)
        for j in range(rows):
            self.prior.diagonal(slot, 0, self.shifts[j], self.prior.prepare(slot, 0, self.shifts[j])[0], gains)
            for i in range(rows):
                combine(
                    1.0, out[i * width :], self.shifts[j] * self.shares[i * rows + j], gains, out[i * width :], width
                )
