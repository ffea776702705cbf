"""Covariances that the DFT diagonalises, and the gains of any eigenbasis."""

from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import copy, fill, padded
from fastem_kernels.numerics.fourier import Dft
from fastem_kernels.numerics.special import log
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, is_double, like, load, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.structure.base import Structure


@kernel
def wiener_gains(slot: Slot, eigenvalues: Reals, n: int, shift: float, gains: Reals) -> float:
    """gains ← λ / (λ + shift). Returns Σ log(1 + λ / shift)."""
    logarithms = like(gains, 0.0)
    for i in range(0, padded(n), LANES):
        value = load(eigenvalues, i)
        noisy = value + shift
        store(gains, i, value / noisy)
        logarithms += log(noisy * (1 / shift))
    slot.m_flops += flops.gains(padded(n), is_double(gains))
    return total(logarithms)


@kernel
def mean_gain(slot: Slot, gains: Reals, n: int, out: Reals) -> None:
    """Fill `out` with tr W / N."""
    sums = like(out, 0.0)
    for i in range(0, padded(n), LANES):
        sums += load(gains, i)
    fill(out, total(sums) / n, padded(n))
    slot.m_flops += padded(n) + LANES


class Circulant(Structure):
    """A circulant or block-circulant covariance, which the DFT diagonalises."""

    eigenvalues: Reals  # in the order of the DFT's bins
    dft: Dft

    def factor(self, slot: Slot, k: int, shift: float, state: Reals) -> float:
        """The state is the gain of each bin."""
        return wiener_gains(slot, self.eigenvalues[k * padded(self.n_antennas) :], self.n_antennas, shift, state)

    def shrink(self, slot: Slot, k: int, shift: float, state: Reals, x: Reals, y: Reals) -> None:
        """Two transforms."""
        width = padded(self.n_antennas)
        copy(x, y, 2 * width)
        self.dft.transform(slot, y, 0)
        for i in range(0, width, LANES):
            gain = load(state, i) * (1 / self.n_antennas)
            store(y, i, load(y, i) * gain)
            store(y, width + i, load(y, width + i) * gain)
        self.dft.transform(slot, y, 1)
        slot.m_flops += flops.circulant_shrink(width, self.dft.flops)

    def diagonal(self, slot: Slot, k: int, shift: float, state: Reals, out: Reals) -> None:
        """The mean gain."""
        mean_gain(slot, state, self.n_antennas, out)
