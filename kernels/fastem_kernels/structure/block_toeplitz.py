"""Covariances of planar arrays. No Gohberg–Semencul formula exists in two dimensions."""

from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import combine, copy, dot, fill
from fastem_kernels.numerics.fourier import Grid
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, is_double, load, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch
from fastem_kernels.structure.base import Structure, drowned
from fastem_kernels.structure.spectral import mean_gain, wiener_gains


class BlockToeplitz(Structure):
    """Conjugate gradients to the working precision, with 2-D FFTs for C and its preconditioner.

    The state holds the preconditioner's spectrum, then the gains of C's eigenvectors.
    """

    grid: Grid
    spectra: Reals  # of the embedding of C in a block-circulant matrix, scaled for the FFT pair
    smoothed: Reals  # positive spectra near them
    eigenvalues: Reals
    buffer: Scratch
    vectors: Scratch

    def factor(self, slot: Slot, k: int, shift: float, state: Reals) -> float:
        """O(N): the eigenvalues are stored."""
        size = self.grid.fft.size
        for i in range(0, size, LANES):
            store(state, i, (1 / size) / (load(self.smoothed, k * size + i) + shift))
        slot.m_flops += 2 * size
        return wiener_gains(slot, self.eigenvalues[k * self.grid.width :], self.n_antennas, shift, state[size:])

    def convolve(self, slot: Slot, spectrum: Reals, x: Reals, y: Reals) -> None:
        """y ← the block-Toeplitz matrix of this spectrum times x."""
        grid, size, buffer = self.grid, self.grid.fft.size, slot[self.buffer]
        grid.embed(x, buffer)
        grid.fft.forward(buffer)
        for i in range(0, size, LANES):
            store(buffer, i, load(buffer, i) * load(spectrum, i))
            store(buffer, size + i, load(buffer, size + i) * load(spectrum, i))
        grid.fft.backward(buffer)
        grid.extract(buffer, y)
        slot.m_flops += flops.convolve(size, grid.fft.flops)

    def shrink(self, slot: Slot, k: int, shift: float, state: Reals, x: Reals, y: Reals) -> None:
        """Solve (C + shift·I) u = x, while y follows x − shift·u."""
        size = 2 * self.grid.width
        if drowned(shift, self.eigenvalues[k * self.grid.width + self.n_antennas - 1], x):
            self.convolve(slot, self.spectra[k * self.grid.fft.size :], x, y)
            combine(1 / shift, y, 0.0, y, y, size)
            slot.m_flops += 3 * size
            return
        residual, direction, product = slot[self.vectors], slot[self.vectors][size:], slot[self.vectors][2 * size :]
        copy(x, residual, size)
        copy(x, y, size)
        fill(direction, 0.0, size)
        goal, previous = dot(x, x, size) * (1e-22 if is_double(x) else 1e-12), 1.0
        slot.m_flops += flops.dot(size)
        for _ in range(10 * self.n_antennas + 100):
            slot.m_flops += flops.dot(size)
            if dot(residual, residual, size) <= goal:
                break
            self.convolve(slot, state, residual, product)
            current = dot(residual, product, size)
            combine(1.0, product, current / previous, direction, direction, size)
            self.convolve(slot, self.spectra[k * self.grid.fft.size :], direction, product)
            combine(1.0, product, shift, direction, product, size)
            step, previous = current / dot(direction, product, size), current
            combine(1.0, residual, -step, product, residual, size)
            combine(1.0, y, -step * shift, direction, y, size)
            slot.m_flops += flops.conjugate_step(self.grid.width)

    def diagonal(self, slot: Slot, k: int, shift: float, state: Reals, out: Reals) -> None:
        """The mean of the diagonal, for every antenna."""
        mean_gain(slot, state[self.grid.fft.size :], self.n_antennas, out)
