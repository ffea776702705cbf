"""What the pilots leave of each row's information, once the others are accounted for."""

from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import copy, mix_rows, padded
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, load, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch, Table, virtual


@kernel
def couple(
    gram: Doubles, rows: int, precision: float, variances: Doubles, a: Doubles, separator: Reals, noises: Doubles
) -> float:
    """`Coupling.solve` for any G, each of whose rows is planes. Writes Σ to a, and the matrix of `separate`.

    Gauss–Jordan elimination in place, which needs no pivoting for a definite matrix.
    """
    plane, explained = padded(rows), 0.0
    for i in range(0, 2 * rows * plane, LANES):
        store(a, i, load(gram, i) * precision)
    for i in range(rows):
        a[2 * i * plane + i] += 1 / variances[i]
    for k in range(rows):
        pivot = a[2 * k * plane :]
        inverse, pivot[k], pivot[plane + k] = 1 / pivot[k], 1.0, 0.0
        for j in range(0, 2 * plane, LANES):
            store(pivot, j, load(pivot, j) * inverse)
        for i in range(rows):
            row = a[2 * i * plane :]
            if i != k and (row[k] or row[plane + k]):
                fr, fi, row[k], row[plane + k] = row[k], row[plane + k], 0.0, 0.0
                for j in range(0, plane, LANES):
                    re, im = load(pivot, j), load(pivot, plane + j)
                    store(row, j, load(row, j) - re * fr + im * fi)
                    store(row, plane + j, load(row, plane + j) - re * fi - im * fr)
    for i in range(rows):
        row, out = a[2 * i * plane :], separator[2 * i * rows :]
        share = max(1 - row[i] / variances[i], 1e-14)
        # Rounding hides the share of a very weak row; it can have no less noise than it would have alone.
        noises[i], explained = (
            max(row[i] / share, 1 / (precision * max(gram[2 * i * plane + i], 1e-300))),
            explained + share,
        )
        for j in range(rows):
            out[2 * j], out[2 * j + 1] = row[j] / row[i], row[plane + j] / row[i]
    return explained


class Coupling(Table):
    """For orthogonal pilots. With G = SᴴS and a variance v for each row, all antennas share Σ = (γG + diag 1/v)⁻¹."""

    n_rows: int
    width: int
    orthogonal: int
    energies: Doubles  # diag G

    @virtual
    def solve(self, slot: Slot, precision: float, variances: Doubles, noises: Doubles) -> float:
        """Write each row's noise e, from 1/e = 1/Σᵢᵢ − 1/v. Returns γ tr ΣG."""
        explained = 0.0
        for i in range(self.n_rows):
            noises[i] = 1 / (precision * self.energies[i])
            explained += variances[i] / (variances[i] + noises[i])
        return explained

    @virtual
    def sample_variance(self, slot: Slot, errors: Doubles) -> float:
        """tr G·diag(errors)."""
        sums = 0.0
        for i in range(self.n_rows):
            sums += errors[i] * self.energies[i]
        return sums

    @virtual
    def separate(self, slot: Slot, x: Reals, y: Reals) -> None:
        """y ← diag(1/Σᵢᵢ) Σ x. Each row of a gradient x then stands alone."""
        copy(x, y, 2 * self.n_rows * self.width)

    @virtual
    def gram(self, slot: Slot, x: Reals, y: Reals) -> None:
        """y ← G x."""
        for i in range(self.n_rows):
            for n in range(2 * i * self.width, 2 * (i + 1) * self.width, LANES):
                store(y, n, load(x, n) * self.energies[i])
        slot.m_flops += 2 * self.n_rows * self.width


class Coupled(Coupling):
    """For any pilots. Σ is found in float64, as G may be singular."""

    planes: Doubles  # G, each row as planes
    values: Reals  # G, interleaved
    inverse: DoubleScratch
    separator: Scratch

    def solve(self, slot: Slot, precision: float, variances: Doubles, noises: Doubles) -> float:
        """In rows³ operations."""
        slot.m_flops += flops.inversion(self.n_rows, padded(self.n_rows))
        return couple(self.planes, self.n_rows, precision, variances, slot[self.inverse], slot[self.separator], noises)

    def separate(self, slot: Slot, x: Reals, y: Reals) -> None:
        """rows² products for each antenna."""
        self.times(slot, slot[self.separator], x, y)

    def gram(self, slot: Slot, x: Reals, y: Reals) -> None:
        """y ← G x, in rows² products for each antenna."""
        self.times(slot, self.values, x, y)

    def times(self, slot: Slot, matrix: Reals, x: Reals, y: Reals) -> None:
        """y ← matrix · x."""
        for n in range(0, self.width, LANES):
            mix_rows(matrix, self.n_rows, self.n_rows, x[n:], self.width, y[n:], self.width)
        slot.m_flops += self.width * flops.mix_rows(self.n_rows, self.n_rows)
