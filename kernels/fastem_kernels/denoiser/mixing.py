"""The moments of a mixture, gathered one component at a time."""

from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, load, store


@kernel
def absorb(share: float, mean: Reals, variance: Reals, mixed_mean: Reals, mixed_variance: Reals, width: int) -> None:
    """Add a component that holds `share` of the weight so far, in 14·width operations."""
    for n in range(0, width, LANES):
        re, im = load(mean, n) - load(mixed_mean, n), load(mean, width + n) - load(mixed_mean, width + n)
        store(mixed_mean, n, load(mixed_mean, n) + re * share)
        store(mixed_mean, width + n, load(mixed_mean, width + n) + im * share)
        between = (re * re + im * im) * share
        store(mixed_variance, n, (load(mixed_variance, n) + between) * (1 - share) + load(variance, n) * share)
