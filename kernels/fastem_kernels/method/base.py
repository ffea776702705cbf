"""What the pipeline needs from a method."""

from fastem_kernels.numerics.algebra import padded
from fastem_kernels.output.likelihood import Likelihood
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, load, maximum, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Table, virtual
from fastem_kernels.structure.base import SAME_SPREAD, Structure


class Method(Table):
    """Runs after the selection has set `slot.component`."""

    likelihood: Likelihood
    window: float  # how far below the best score a component still matters
    tol: float
    max_iter: int

    @virtual
    def solve(self, slot: Slot, z: Reals, scores: Doubles, h: Reals) -> None:
        """Write the estimate, and `report` its course."""
        raise NotImplementedError

    @virtual
    def error(self, slot: Slot, z: Reals, h: Reals, out: Reals) -> None:
        """Write the error variance of the estimate that `solve` has just made."""
        raise NotImplementedError

    def report(self, slot: Slot, n_iter: int, converged: int) -> None:
        """The passes over the samples, and whether the stopping rule was met."""
        slot.n_iter, slot.converged = n_iter, converged


@kernel
def linear_error(prior: Structure, slot: Slot, z: Reals, h: Reals, mean: Reals, out: Reals) -> None:
    """The error of h if z were the channel plus white noise: v·diag W + |h − W z|²."""
    width, k, spread = padded(prior.n_antennas), slot.component, prior.nearby(slot.spread, SAME_SPREAD)
    state, _ = prior.prepare(slot, k, spread)
    prior.diagonal(slot, k, spread, state, out)
    prior.shrink(slot, k, spread, state, z, mean)
    for n in range(0, width, LANES):
        store(out, n, maximum(load(out, n), 0.0) * spread)
    add_distance(h, 1.0, mean, width, out)


@kernel
def add_distance(h: Reals, factor: float, other: Reals, width: int, out: Reals) -> None:
    """out ← out + |h − factor·other|², for one row."""
    for n in range(0, width, LANES):
        re, im = load(h, n) - load(other, n) * factor, load(h, width + n) - load(other, width + n) * factor
        store(out, n, load(out, n) + re * re + im * im)
