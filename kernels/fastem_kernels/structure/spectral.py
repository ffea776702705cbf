"""Covariances in their eigenbasis: a stored one, or the DFT."""

from fastem_kernels import flops
from fastem_kernels.fourier import Dft
from fastem_kernels.linear import COLUMN, copy, fill, padded, panel_product
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, is_double, like, load, store, total
from fastem_kernels.runtime.table import Scratch
from fastem_kernels.slot import Slot
from fastem_kernels.special import log
from fastem_kernels.structure.base import Structure

NEGLIGIBLE = 0.01  # an eigenvalue this far below the noise moves a score by about as much


@kernel
def wiener_gains(slot: Slot, eigenvalues: Reals, n: int, shift: float, gains: Reals) -> float:
    """gains ← λ / (λ + shift). Returns Σ log(1 + λ / shift)."""
    logarithms = like(gains, 0.0)
    for i in range(0, padded(n), LANES):
        value = load(eigenvalues, i)
        noisy = value + shift
        store(gains, i, value / noisy)
        logarithms += log(noisy * (1 / shift))
    slot.m_flops += padded(n) * (4 + flops.log(is_double(gains))) + LANES
    return total(logarithms)


@kernel
def mean_gain(slot: Slot, gains: Reals, n: int, out: Reals) -> None:
    """Fill `out` with tr W / N."""
    sums = like(out, 0.0)
    for i in range(0, padded(n), LANES):
        sums += load(gains, i)
    fill(out, total(sums) / n, padded(n))
    slot.m_flops += padded(n) + LANES


class Dense(Structure):
    """Any covariance, as C = U diag(λ) Uᴴ with λ falling."""

    eigenvalues: Reals
    analysis: Reals  # Uᴴ in panels
    synthesis: Reals  # U in panels
    filter_shift: float
    filters: Reals  # W in panels, for `filter_shift`: half the work of going through U
    coordinates: Scratch

    def factor(self, slot: Slot, k: int, shift: float, state: Reals) -> float:
        """The state is the gain of each eigenvector."""
        return wiener_gains(slot, self.eigenvalues[k * padded(self.n_antennas) :], self.n_antennas, shift, state)

    def product(self, matrices: Reals, k: int, x: Reals, y: Reals) -> None:
        """y ← matrix k times x."""
        width = padded(self.n_antennas)
        for n in range(0, width, LANES):
            re, im = panel_product(matrices[2 * width * (k * width + n) :], width, x, x[width:], 1)
            store(y, n, re)
            store(y, width + n, im)

    def shrink(self, slot: Slot, k: int, shift: float, state: Reals, x: Reals, y: Reals) -> None:
        """One product with the stored filter, or two with the eigenvectors."""
        width, c = padded(self.n_antennas), slot[self.coordinates]
        if shift == self.filter_shift:
            self.product(self.filters, k, x, y)
            slot.m_flops += width // LANES * flops.panel(width)
            return
        self.product(self.analysis, k, x, c)
        for i in range(0, width, LANES):
            store(c, i, load(c, i) * load(state, i))
            store(c, width + i, load(c, width + i) * load(state, i))
        self.product(self.synthesis, k, c, y)
        slot.m_flops += 2 * width // LANES * flops.panel(width) + 2 * width

    def diagonal(self, slot: Slot, k: int, shift: float, state: Reals, out: Reals) -> None:
        """Σᵢ gainᵢ |U[n, i]|²."""
        width = padded(self.n_antennas)
        for n in range(0, width, LANES):
            panel, sums = self.synthesis[2 * width * (k * width + n) :], like(out, 0.0)
            for i in range(self.n_antennas):
                re, im = load(panel, i * COLUMN), load(panel, i * COLUMN + LANES)
                sums += (re * re + im * im) * state[i]
            store(out, n, sums)
        slot.m_flops += 5 * width * self.n_antennas

    def score(self, slot: Slot, k: int, shift: float, z: Reals) -> float:
        """Only the eigenvectors that rise above the noise are read."""
        width, sums = padded(self.n_antennas), like(z, 0.0)
        eigenvalues = self.eigenvalues[k * width :]
        for i in range(0, width, LANES):
            if eigenvalues[i] < NEGLIGIBLE * shift:
                break
            re, im = panel_product(self.analysis[2 * width * (k * width + i) :], width, z, z[width:], 1)
            snr = load(eigenvalues, i) * (1 / shift)
            noisy = snr + 1.0
            sums += (re * re + im * im) * (snr * (1 / shift) / noisy) - log(noisy)
            slot.m_flops += flops.panel(width) + LANES * (10 + flops.log(is_double(z)))
        slot.m_flops += LANES
        return total(sums)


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
        slot.m_flops += 2 * self.dft.flops + 3 * width

    def diagonal(self, slot: Slot, k: int, shift: float, state: Reals, out: Reals) -> None:
        """The mean gain."""
        mean_gain(slot, state, self.n_antennas, out)
