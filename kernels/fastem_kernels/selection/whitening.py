"""Gaussian log-densities by triangular whitening: the paper's responsibilities."""

from fastem_kernels.numerics.algebra import COLUMN, WIDE
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, Vec, fused, like, load, total
from fastem_kernels.runtime.table import Table, virtual

GROUP = 4  # vectors that share each load of the matrix


@kernel
def energy(real: Vec, imag: Vec) -> float:
    """The squared norm of 16 complex numbers."""
    return total(fused(real, real, imag * imag))


class Triangles(Table):
    """For each component, L⁻¹ with C = L Lᴴ, as panels that stop at the diagonal.

    ‖L⁻¹x‖² is a sum of squares, so float32 serves where xᴴC⁻¹x would cancel.
    """

    size: int  # padded
    stride: int  # between rows of scores
    panels: Reals
    offsets: Doubles  # log p(k) − log det C_k

    def group_energies(
        self, panel: Reals, columns: int, x: Reals, rows: tuple[int, int, int, int]
    ) -> tuple[float, float, float, float]:
        """Apply one panel to four rows, in the same order of operations as for one."""
        stride = 2 * self.size
        x0, x1, x2, x3 = x[rows[0] * stride :], x[rows[1] * stride :], x[rows[2] * stride :], x[rows[3] * stride :]
        r0 = i0 = r1 = i1 = r2 = i2 = r3 = i3 = like(x, 0.0)
        for j in range(columns):
            re, im = load(panel, j * COLUMN), load(panel, j * COLUMN + LANES)
            r0, i0 = self.accumulate(r0, i0, re, im, x0, j)
            r1, i1 = self.accumulate(r1, i1, re, im, x1, j)
            if WIDE:
                r2, i2 = self.accumulate(r2, i2, re, im, x2, j)
                r3, i3 = self.accumulate(r3, i3, re, im, x3, j)
        for j in range(0 if WIDE else columns):  # narrower registers hold the sums of two rows only
            re, im = load(panel, j * COLUMN), load(panel, j * COLUMN + LANES)
            r2, i2 = self.accumulate(r2, i2, re, im, x2, j)
            r3, i3 = self.accumulate(r3, i3, re, im, x3, j)
        return energy(r0, i0), energy(r1, i1), energy(r2, i2), energy(r3, i3)

    def accumulate(self, real: Vec, imag: Vec, re: Vec, im: Vec, x: Reals, j: int) -> tuple[Vec, Vec]:
        """Add column j times the entry j of an interleaved vector."""
        return self.add_product(real, imag, re, im, like(x, x[2 * j]), like(x, x[2 * j + 1]))

    def add_product(self, real: Vec, imag: Vec, re: Vec, im: Vec, xr: Vec, xi: Vec) -> tuple[Vec, Vec]:
        """Add entries of the matrix times entries of x."""
        return real + re * xr - im * xi, imag + re * xi + im * xr


class Whitening(Triangles):
    """Scores in full."""

    @virtual
    def scores(self, x: Reals, count: int, first: int, last: int, out: Doubles) -> None:
        """out[t, k] ← offsets[k] − ‖L_k⁻¹ x_t‖² for k in [first, last) and interleaved rows x_t."""
        size, stride = self.size, self.stride
        for k in range(first, last):
            for t in range(count):
                out[t * stride + k] = self.offsets[k]
            panel = self.panels[k * size * (size + LANES) :]
            for columns in range(LANES, size + 1, LANES):
                for t in range(0, count - GROUP + 1, GROUP):
                    energies = self.group_energies(panel, columns, x, (t, t + 1, t + 2, t + 3))
                    for i in range(GROUP):
                        out[(t + i) * stride + k] -= energies[i]
                for t in range(count - count % GROUP, count):
                    real = imag = like(x, 0.0)
                    for j in range(columns):
                        re, im = load(panel, j * COLUMN), load(panel, j * COLUMN + LANES)
                        real, imag = self.accumulate(real, imag, re, im, x[2 * size * t :], j)
                    out[t * stride + k] -= energy(real, imag)
                panel = panel[columns * COLUMN :]
