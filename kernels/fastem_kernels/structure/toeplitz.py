"""Toeplitz covariances, solved exactly by the Gohberg–Semencul formula."""

import math

from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import combine, fill, padded
from fastem_kernels.numerics.fourier import Grid, multiply, times
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, first_lanes, like, load, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch, Table
from fastem_kernels.structure.base import Structure, drowned


class Columns(Table):
    """First columns of Toeplitz matrices, as float64 planes with one spare vector each."""

    plane: int
    n_stored: int  # 0 if the selection writes the columns to `own`
    stored: Doubles
    own: DoubleScratch

    def of(self, slot: Slot, k: int) -> Doubles:
        """The column of component k."""
        return (self.stored if self.n_stored else slot[self.own])[2 * k * self.plane :]


@kernel
def levinson(column: Doubles, n: int, shift: float, a: Doubles, b: Doubles) -> tuple[float, float]:
    """Solve (T + shift·I) a = ρ e₀ with a₀ = 1; b is a reversed and conjugated.

    Returns ρ and log det(I + T / shift). All planes are one vector longer than `padded(n)`.
    Float32 would lose the small eigenvalues, so this runs in float64 at either precision.
    """
    plane = padded(n) + LANES
    fill(a, 0.0, 2 * plane)
    fill(b, 0.0, 2 * plane)
    a[0] = b[n - 1] = 1.0  # b grows leftward, which is its shift by one in every step
    error = column[0] + shift
    determinant = math.log(error / shift)
    for m in range(1, n):
        real = imag = like(a, 0.0)
        for j in range(0, m, LANES):
            i = n - m + j
            re, im = times(load(column, j + 1), load(column, plane + j + 1), load(b, i), -load(b, plane + i))
            real, imag = real + re, imag + im
        kr, ki = -total(real) / error, -total(imag) / error
        for j in range(0, m + 1, LANES):
            i = n - m - 1 + j
            ar, ai, br, bi = load(a, j), load(a, plane + j), load(b, i), load(b, plane + i)
            store(a, j, ar + br * kr - bi * ki)
            store(a, plane + j, ai + br * ki + bi * kr)
            store(b, i, br + ar * kr + ai * ki)
            store(b, plane + i, bi + ai * kr - ar * ki)
        error = max(error * (1 - kr * kr - ki * ki), shift)
        determinant += math.log(error / shift)
    return error, determinant


class Toeplitz(Structure):
    """shift·(C + shift·I)⁻¹ = L(a) L(a)ᴴ − L(b) L(b)ᴴ, with L(·) lower triangular Toeplitz.

    The state holds the spectra of a and b, then diag W, then whether the component is `drowned`.
    """

    columns: Columns
    grid: Grid
    levinson_flops: int
    predictor: DoubleScratch
    reversed: DoubleScratch
    first: Scratch
    second: Scratch

    def factor(self, slot: Slot, k: int, shift: float, state: Reals) -> float:
        """Levinson's recursion, in O(N²)."""
        n, fft, size, plane = self.n_antennas, self.grid.fft, self.grid.fft.size, self.columns.plane
        a, b = slot[self.predictor], slot[self.reversed]
        error, determinant = levinson(self.columns.of(slot, k), n, shift, a, b)
        weight, remaining, sign = shift / error, 1.0, -1.0
        # The strongest eigenvalue lies between 1 and N times the power.
        if drowned(shift, self.power(slot, k) * math.sqrt(n), state):
            # C has the same form, with a its first column and b that without its first entry.
            column = self.columns.of(slot, k)
            weight, remaining, sign = 1 / max(column[0] * shift, 1e-30), 0.0, 1.0
            for i in range(n):
                a[i], a[plane + i], b[i], b[plane + i] = (
                    column[i],
                    column[plane + i],
                    column[i + 1],
                    column[plane + i + 1],
                )
        scale = math.sqrt(weight) / size  # each filter also undoes its own pair of FFTs
        fill(state, 0.0, 4 * size + padded(n))
        for i in range(n):
            br, bi = (b[i - 1], b[plane + i - 1]) if i else (0.0, 0.0)
            state[i], state[size + i] = a[i] * scale, a[plane + i] * scale
            state[2 * size + i], state[3 * size + i] = br * scale, bi * scale
            remaining += sign * weight * (a[i] * a[i] + a[plane + i] * a[plane + i] - br * br - bi * bi)
            state[4 * size + i] = remaining
        state[4 * size + padded(n)] = sign
        fft.forward(state)
        fft.forward(state[2 * size :])
        slot.m_flops += self.levinson_flops + 2 * fft.flops
        return determinant

    def power(self, slot: Slot, k: int) -> float:
        """Lag zero, also of a column that came with the observation."""
        return self.columns.of(slot, k)[0]

    def project(self, spectrum: Reals, x: Reals, y: Reals) -> None:
        """y ← the spectrum of L(·)ᴴ x, given the spectrum of x."""
        fft, size, n = self.grid.fft, self.grid.fft.size, self.n_antennas
        multiply(spectrum, x, y, size, True)
        fft.backward(y)
        for i in range(n & -LANES, size, LANES):
            store(y, i, first_lanes(load(y, i), n - i))
            store(y, size + i, first_lanes(load(y, size + i), n - i))
        fft.forward(y)

    def shrink(self, slot: Slot, k: int, shift: float, state: Reals, x: Reals, y: Reals) -> None:
        """Six FFTs of at least 2N − 1 points."""
        grid, size, p, q = self.grid, self.grid.fft.size, slot[self.first], slot[self.second]
        grid.embed(x, q)
        grid.fft.forward(q)
        self.project(state, q, p)
        self.project(state[2 * size :], q, q)
        for i in range(0, size, LANES):
            pr, pi = times(load(state, i), load(state, size + i), load(p, i), load(p, size + i))
            qr, qi = times(load(state, 2 * size + i), load(state, 3 * size + i), load(q, i), load(q, size + i))
            store(p, i, pr - qr)
            store(p, size + i, pi - qi)
        grid.fft.backward(p)
        grid.extract(p, y)
        direct = state[4 * size + grid.width] > 0
        combine(0.0 if direct else 1.0, x, 1.0 if direct else -1.0, y, y, 2 * grid.width)
        slot.m_flops += flops.toeplitz_shrink(grid.width, size, grid.fft.flops)

    def diagonal(self, slot: Slot, k: int, shift: float, state: Reals, out: Reals) -> None:
        """`factor` has summed it up."""
        for i in range(0, self.grid.width, LANES):
            store(out, i, load(state, 4 * self.grid.fft.size + i))
