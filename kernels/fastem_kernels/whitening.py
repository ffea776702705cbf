"""Gaussian log-densities by triangular whitening: the paper's responsibilities, and fitting's E-step."""

from fastem_kernels.linear import COLUMN
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, Vec, like, load, total
from fastem_kernels.runtime.table import Table, virtual

GROUP = 4  # vectors that share each load of the matrix


@kernel
def accumulate(real: Vec, imag: Vec, re: Vec, im: Vec, x: Reals, j: int) -> tuple[Vec, Vec]:
    """Add column j times the entry j of an interleaved vector."""
    return real + re * x[2 * j] - im * x[2 * j + 1], imag + re * x[2 * j + 1] + im * x[2 * j]


@kernel
def energy(real: Vec, imag: Vec) -> float:
    """The squared norm of 16 complex numbers."""
    return total(real * real + imag * imag)


class Whitening(Table):
    """For each component, L⁻¹ with C = L Lᴴ, as panels that stop at the diagonal.

    ‖L⁻¹x‖² is a sum of squares, so float32 serves where xᴴC⁻¹x would cancel.
    """

    size: int  # padded
    stride: int  # between rows of scores
    panels: Reals
    offsets: Doubles  # log p(k) − log det C_k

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
                    self.subtract_group(panel, columns, x[2 * size * t :], out[t * stride + k :])
                for t in range(count - count % GROUP, count):
                    real = imag = like(x, 0.0)
                    for j in range(columns):
                        re, im = load(panel, j * COLUMN), load(panel, j * COLUMN + LANES)
                        real, imag = accumulate(real, imag, re, im, x[2 * size * t :], j)
                    out[t * stride + k] -= energy(real, imag)
                panel = panel[columns * COLUMN :]

    def subtract_group(self, panel: Reals, columns: int, x: Reals, out: Doubles) -> None:
        """Apply one panel to four rows, in the same order of operations as for one."""
        row, stride = 2 * self.size, self.stride
        r0 = i0 = r1 = i1 = r2 = i2 = r3 = i3 = like(x, 0.0)
        for j in range(columns):
            re, im = load(panel, j * COLUMN), load(panel, j * COLUMN + LANES)
            r0, i0 = accumulate(r0, i0, re, im, x, j)
            r1, i1 = accumulate(r1, i1, re, im, x[row:], j)
            r2, i2 = accumulate(r2, i2, re, im, x[2 * row :], j)
            r3, i3 = accumulate(r3, i3, re, im, x[3 * row :], j)
        out[0] -= energy(r0, i0)
        out[stride] -= energy(r1, i1)
        out[2 * stride] -= energy(r2, i2)
        out[3 * stride] -= energy(r3, i3)
