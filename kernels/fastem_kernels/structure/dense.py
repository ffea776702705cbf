"""Covariances in a stored eigenbasis, which serves every noise level and gain."""

import numpy as np

from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import COLUMN, padded, panel_product, real_panel_product
from fastem_kernels.numerics.special import log
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, Vec, is_double, like, load, shuffle, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch
from fastem_kernels.structure.base import Structure
from fastem_kernels.structure.spectral import wiener_gains

UNSCORED = 0.1  # an eigenvalue this far below the noise and the mean power moves a score by about as much
reverse = shuffle(np.arange(LANES)[::-1])


class Dense(Structure):
    """Any covariance, as C = U diag(λ) Uᴴ with λ falling.

    The state is the gain λ / (λ + shift) of each eigenvector, then their `rank`.
    """

    eigenvalues: Reals
    analysis: Reals  # Uᴴ in panels
    synthesis: Reals  # U in panels
    filters: Reals  # W in panels, for `filter_shift`
    filter_shift: float
    negligible: float  # the squared gains that may be left out, over the largest gain
    coordinates: Scratch

    def enter(self, slot: Slot, x: Reals) -> Reals:
        """x in the coordinates of the stored matrices."""
        return x

    def leave(self, slot: Slot, y: Reals) -> None:
        """Take y back from them."""

    def panel(self, slot: Slot, matrices: Reals, k: int, row: int, columns: int, x: Reals) -> tuple[Vec, Vec]:
        """Sixteen rows of matrix k, cut to its first columns, times x."""
        width = padded(self.n_antennas)
        slot.m_flops += flops.panel(columns, False)
        return panel_product(matrices[2 * width * (k * width + row) :], columns, x, x[width:], 1)

    def factor(self, slot: Slot, k: int, shift: float, state: Reals) -> float:
        """O(N)."""
        width = padded(self.n_antennas)
        determinant = wiener_gains(slot, self.eigenvalues[k * width :], self.n_antennas, shift, state)
        store(state, width, 1.0 * self.rank(state))
        return determinant

    def rank(self, gains: Reals) -> int:
        """How many eigenvectors matter, in fours. Leaving out one of gain g adds g² of the noise to the error."""
        rank, spare = padded(self.n_antennas), self.negligible * gains[0] / 4
        while rank > 4:
            spare -= gains[rank - 4] * gains[rank - 4]
            if spare < 0:
                break
            rank -= 4
        return rank

    def shrink(self, slot: Slot, k: int, shift: float, state: Reals, x: Reals, y: Reals) -> None:
        """Two products with the eigenvectors that matter, or one with the stored filter if that is less."""
        width, x = padded(self.n_antennas), self.enter(slot, x)
        matrices, rank = self.filters, int(state[width])
        if shift == self.filter_shift and padded(rank) + rank >= width:
            rank = width
        else:
            c = slot[self.coordinates]
            for i in range(0, rank, LANES):
                re, im = self.panel(slot, self.analysis, k, i, width, x)
                store(c, i, re * load(state, i))
                store(c, width + i, im * load(state, i))
            matrices, x = self.synthesis, c
            slot.m_flops += 2 * padded(rank)
        for n in range(0, width, LANES):
            re, im = self.panel(slot, matrices, k, n, rank, x)
            store(y, n, re)
            store(y, width + n, im)
        self.leave(slot, y)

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

    def freedom(self, slot: Slot, k: int, shift: float, state: Reals) -> float:
        """The sum of the gains."""
        width, sums = padded(self.n_antennas), like(state, 1e-30)
        for i in range(0, width, LANES):
            sums += load(state, i)
        slot.m_flops += width + LANES
        return total(sums)

    def freedom_at(self, slot: Slot, k: int, shift: float) -> float:
        """From the eigenvalues."""
        width, sums = padded(self.n_antennas), like(self.eigenvalues, 1e-30)
        for i in range(k * width, (k + 1) * width, LANES):
            sums += load(self.eigenvalues, i) / (load(self.eigenvalues, i) + shift)
        slot.m_flops += 3 * width + LANES
        return total(sums)

    def scored(self, slot: Slot, z: Reals) -> Reals:
        """In the stored coordinates."""
        return self.enter(slot, z)

    def score(self, slot: Slot, k: int, shift: float, z: Reals) -> float:
        """Only the eigenvectors that rise above the noise are read."""
        width, sums, x = padded(self.n_antennas), like(z, 0.0), z
        eigenvalues = self.eigenvalues[k * width :]
        for i in range(0, width, LANES):
            if eigenvalues[i] < UNSCORED * min(shift, 1.0):
                break
            re, im = self.panel(slot, self.analysis, k, i, width, x)
            snr = load(eigenvalues, i) * (1 / shift)
            noisy = snr + 1.0
            sums += (re * re + im * im) * (snr * (1 / shift) / noisy) - log(noisy)
            slot.m_flops += flops.scored_panel(is_double(z))
        slot.m_flops += LANES
        return total(sums)


class Mirrored(Dense):
    """A covariance that equals its conjugate with the antennas reversed, as Toeplitz and circulant ones do.

    With J the reversal, Q = (I + jJ)/√2 is unitary and QᴴCQ is real: half the bytes and half the work.
    """

    mirrored: Scratch
    entered: Scratch

    def mix(self, slot: Slot, x: Reals, sign: float, y: Reals) -> None:
        """y ← (x + sign·jJx)/√2. They may be the same."""
        n, width, mirrored, half = self.n_antennas, padded(self.n_antennas), slot[self.mirrored], 0.5**0.5
        if n & (COLUMN - 1):
            for plane in range(0, 2 * width, width):
                self.reflect(x[plane:], mirrored[plane:])
            for i in range(0, width, LANES):
                store(y, i, load(x, i) * half - load(mirrored, width + i) * (sign * half))
                store(y, width + i, load(x, width + i) * half + load(mirrored, i) * (sign * half))
        else:  # vectors pair up with their mirror images
            for i in range(0, n >> 1, LANES):
                j = n - LANES - i
                ar, ai, br, bi = load(x, i), load(x, n + i), load(x, j), load(x, n + j)
                store(y, i, ar * half - reverse(bi, bi) * (sign * half))
                store(y, n + i, ai * half + reverse(br, br) * (sign * half))
                store(y, j, br * half - reverse(ai, ai) * (sign * half))
                store(y, n + j, bi * half + reverse(ar, ar) * (sign * half))
        slot.m_flops += flops.mirror(width)

    def reflect(self, x: Reals, y: Reals) -> None:
        """y ← J x, for one plane."""
        n = self.n_antennas
        for i in range(0, n & -LANES, LANES):
            last = load(x, n - LANES - i)
            store(y, i, reverse(last, last))
        for i in range(n & -LANES, padded(n)):
            y[i] = x[n - 1 - i] if i < n else 0.0

    def enter(self, slot: Slot, x: Reals) -> Reals:
        """Qᴴx."""
        self.mix(slot, x, -1.0, slot[self.entered])
        return slot[self.entered]

    def leave(self, slot: Slot, y: Reals) -> None:
        """y ← Q y."""
        self.mix(slot, y, 1.0, y)

    def panel(self, slot: Slot, matrices: Reals, k: int, row: int, columns: int, x: Reals) -> tuple[Vec, Vec]:
        """The matrices are real."""
        width = padded(self.n_antennas)
        slot.m_flops += flops.panel(columns, True)
        return real_panel_product(matrices[width * (k * width + row) :], columns, x, x[width:])

    def diagonal(self, slot: Slot, k: int, shift: float, state: Reals, out: Reals) -> None:
        """The mean of the real filter's diagonal and its reverse."""
        width, mirrored = padded(self.n_antennas), slot[self.mirrored]
        for n in range(0, width, LANES):
            panel, sums = self.synthesis[width * (k * width + n) :], like(out, 0.0)
            for i in range(self.n_antennas):
                sums += load(panel, i * LANES) * load(panel, i * LANES) * state[i]
            store(out, n, sums * 0.5)
        self.reflect(out, mirrored)
        for n in range(0, width, LANES):
            store(out, n, load(out, n) + load(mirrored, n))
        slot.m_flops += width * (3 * self.n_antennas + 2)
