"""The methods "map" and "ep"."""

import math

from fastem_kernels.method.base import Method, add_distance
from fastem_kernels.numerics.algebra import combine, scale
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, State
from fastem_kernels.solver.newton import Newton
from fastem_kernels.solver.solver import Solver

MEASURED = 4.0  # the SNR of a sample up to which the power of the statistic is the gain, to within 0.05 dB of NMSE


class Posterior(Method):
    """The general solver."""

    solver: Solver

    def solve(self, slot: Slot, z: Reals, scores: Doubles, h: Reals) -> None:
        """To its own stop."""
        self.propagate(slot, z, scores, 0, h)

    def propagate(self, slot: Slot, z: Reals, scores: Doubles, spent: int, h: Reals) -> None:
        """Run it on the passes that are not yet spent, and report."""
        self.solver.solve(slot, z, scores, self.max_iter - spent, h)
        self.report(slot, spent + slot[self.solver.outcome].n_iter, slot[self.solver.outcome].converged)

    def error(self, slot: Slot, z: Reals, h: Reals, out: Reals) -> None:
        """Its own variance."""
        self.solver.error(slot, z, h, out)


class Path(State):
    """Which one the last estimate took."""

    fast: int = 0


class OneRowPosterior(Posterior):
    """The fast path where the MAP point is the posterior mean, and else the general solver."""

    newton: Newton
    path: Path
    reference: Scratch

    def solve(self, slot: Slot, z: Reals, scores: Doubles, h: Reals) -> None:
        """The general solver starts afresh if the fast path declines."""
        solver, newton, tried = self.solver, self.newton, self.knows_gain(slot)
        slot[self.path].fast = tried and newton.solve(slot, z, h) != 0
        if slot[self.path].fast:
            slot[solver.rows.mixture.chosen][0] = slot.component
            self.report(slot, slot[newton.steps].n_iter, slot[newton.steps].converged)
        else:
            self.propagate(slot, z, scores, slot[newton.steps].n_iter if tried else 0, h)

    def knows_gain(self, slot: Slot) -> bool:
        """Whether it is given; or shown by a statistic that stands above its noise, and is not saturated."""
        unsaturated = self.likelihood.adc.level != 0 or self.newton.energy < MEASURED * slot.noise
        return not self.solver.gains.are_unknown(slot) or (slot.spread < 1 and unsaturated)

    def error(self, slot: Slot, z: Reals, h: Reals, out: Reals) -> None:
        """After the fast path, the solver goes on from there, to the posterior's variance and its mean."""
        solver, width, reference, gain = self.solver, self.likelihood.pilots.width, slot[self.reference], slot.gain
        if not slot[self.path].fast:
            solver.error(slot, z, h, out)
            return
        mixture, point = solver.rows.mixture, slot[self.newton.point]
        combine(1.0, point, slot.shift, point[2 * width :], z, 2 * width)
        if solver.rows.revisable:
            mixture.selection.choose(slot, 0, z, slot.shift, slot.shift, mixture.window, slot[mixture.scores])
        solver.solve(slot, z, slot[mixture.scores], self.max_iter, reference)
        solver.error(slot, z, reference, out)
        scale(slot.gain / gain, out, out, width)
        add_distance(h, math.sqrt(slot.gain / gain), reference, width, out)
        self.likelihood.normalise(slot, slot.noise_var, gain)
