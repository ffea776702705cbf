"""Gaussian log-densities by triangular whitening: the paper's responsibilities, and fitting's E-step."""

import math

from fastem_kernels.linear import COLUMN
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles, Ints, Reals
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
                    energies = self.group_energies(panel, columns, x, (t, t + 1, t + 2, t + 3))
                    for i in range(GROUP):
                        out[(t + i) * stride + k] -= energies[i]
                for t in range(count - count % GROUP, count):
                    real = imag = like(x, 0.0)
                    for j in range(columns):
                        re, im = load(panel, j * COLUMN), load(panel, j * COLUMN + LANES)
                        real, imag = accumulate(real, imag, re, im, x[2 * size * t :], j)
                    out[t * stride + k] -= energy(real, imag)
                panel = panel[columns * COLUMN :]

    @virtual
    def leading_scores(
        self, x: Reals, count: int, n_components: int, window: float, best: Doubles, alive: Ints, out: Doubles
    ) -> None:
        """As `scores`, but give up on a row once it is `window` below its best component so far.

        Each panel only lowers a score, so one that was given up on is an upper bound, and still
        that far down. `best` and `alive` are working memory for `count` + 4 entries.
        """
        size, stride = self.size, self.stride
        for t in range(count):
            best[t] = -math.inf
        for k in range(n_components):
            for t in range(count):
                out[t * stride + k], alive[t] = self.offsets[k], t
            panel, living = self.panels[k * size * (size + LANES) :], count
            for columns in range(LANES, size + 1, LANES):
                for i in range(GROUP):  # fills the last group
                    alive[living + i] = 0
                kept = 0
                for first in range(0, living, GROUP):
                    rows = alive[first], alive[first + 1], alive[first + 2], alive[first + 3]
                    energies = self.group_energies(panel, columns, x, rows)
                    for i in range(min(GROUP, living - first)):
                        t = rows[i]
                        out[t * stride + k] -= energies[i]
                        alive[kept] = t
                        kept += out[t * stride + k] > best[t] - window
                panel, living = panel[columns * COLUMN :], kept
            for i in range(living):
                best[alive[i]] = max(best[alive[i]], out[alive[i] * stride + k])

    def group_energies(
        self, panel: Reals, columns: int, x: Reals, rows: tuple[int, int, int, int]
    ) -> tuple[float, float, float, float]:
        """Apply one panel to four rows, in the same order of operations as for one."""
        stride = 2 * self.size
        x0, x1, x2, x3 = x[rows[0] * stride :], x[rows[1] * stride :], x[rows[2] * stride :], x[rows[3] * stride :]
        r0 = i0 = r1 = i1 = r2 = i2 = r3 = i3 = like(x, 0.0)
        for j in range(columns):
            re, im = load(panel, j * COLUMN), load(panel, j * COLUMN + LANES)
            r0, i0 = accumulate(r0, i0, re, im, x0, j)
            r1, i1 = accumulate(r1, i1, re, im, x1, j)
            r2, i2 = accumulate(r2, i2, re, im, x2, j)
            r3, i3 = accumulate(r3, i3, re, im, x3, j)
        return energy(r0, i0), energy(r1, i1), energy(r2, i2), energy(r3, i3)
