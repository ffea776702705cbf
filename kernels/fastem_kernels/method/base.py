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
        """Write the estimate, and set `slot.n_iter` and `slot.converged`."""
        raise NotImplementedError

    @virtual
    def error(self, slot: Slot, z: Reals, h: Reals, out: Reals) -> None:
        """Write the error variance of the estimate that `solve` has just made."""
        raise NotImplementedError


@kernel
def linear_error(prior: Structure, slot: Slot, z: Reals, h: Reals, mean: Reals, distrust: float, out: Reals) -> None:
    """The error of h if z were the channel plus white noise: v·diag W + distrust·|h − W z|²."""
    width, k, spread = padded(prior.n_antennas), slot.component, prior.nearby(slot.spread, SAME_SPREAD)
    state, _ = prior.prepare(slot, k, spread)
    prior.diagonal(slot, k, spread, state, out)
    prior.shrink(slot, k, spread, state, z, mean)
    for n in range(0, width, LANES):
        re, im = load(h, n) - load(mean, n), load(h, width + n) - load(mean, width + n)
        store(out, n, maximum(load(out, n), 0.0) * spread + (re * re + im * im) * distrust)
