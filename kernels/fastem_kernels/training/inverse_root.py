"""From a covariance to the triangle that whitens it.

A fit does this between its threaded passes. LAPACK would wake its own workers, which then spin on the same cores.
"""

import math

from fastem_kernels.numerics.algebra import COLUMN, fill, padded, scale, triangle_row
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, like, load, store
from fastem_kernels.runtime.table import Table, virtual


class InverseRoot(Table):
    """C = L Lᴴ and W = L⁻¹ in float64, a panel of rows at a time. `parts` is 2 for a complex C, else 1."""

    n: int
    parts: int

    @virtual
    def form(self, matrix: Doubles, lower: Doubles, panel: Doubles, diagonal: Doubles, out: Reals) -> int:
        """out ← W as a triangle of panels, and diagonal ← that of L. Return 0 if C, (n, n), is not positive definite.

        `lower` is working memory for a triangle of panels, and `panel` for one panel.
        """
        for top in range(0, self.n, LANES):
            start, size = triangle_row(top), (top + LANES) * COLUMN
            fill(lower[start:], 0.0, size)
            if not self.factor(matrix, lower, diagonal, top):
                return 0
            fill(panel, 0.0, size)
            self.invert(lower, diagonal, top, panel)
            for i in range(0, size, LANES):
                store(out, start + i, like(out, load(panel, i)))
        return 1

    def factor(self, matrix: Doubles, lower: Doubles, diagonal: Doubles, top: int) -> bool:
        """L[i, j] = (C[i, j] − Σ_{m<j} L[i, m] L[j, m]*) / L[j, j] for the rows i from `top`."""
        panel, stop = lower[triangle_row(top) :], min(top + LANES, self.n)
        for j in range(stop):
            column, row = panel[j * COLUMN :], lower[triangle_row(j) :]
            for i in range(top, stop):
                for part in range(self.parts):
                    column[part * LANES + i - top] = matrix[(i * self.n + j) * self.parts + part]
            self.subtract(column, panel, j, row, COLUMN, -1.0)
            if j >= top:
                if column[j - top] <= 0:
                    return False
                diagonal[j] = math.sqrt(column[j - top])
            scale(1 / diagonal[j], column, column, COLUMN)
        return True

    def invert(self, lower: Doubles, diagonal: Doubles, top: int, panel: Doubles) -> None:
        """W[i, j] = (I[i, j] − Σ_{m>j} W[i, m] L[m, j]) / L[j, j] for the rows i from `top`."""
        stop = min(top + LANES, self.n)
        for j in range(stop - 1, -1, -1):
            column, m = panel[j * COLUMN :], j + 1
            if j >= top:
                column[j - top] = 1.0
            while m < stop:
                entries, end = lower[triangle_row(m) + j * COLUMN :], min(padded(m + 1), stop)
                self.subtract(column, panel[m * COLUMN :], end - m, entries, 1, 1.0)
                m = end
            scale(1 / diagonal[j], column, column, COLUMN)

    def subtract(self, column: Doubles, panel: Doubles, count: int, x: Doubles, step: int, sign: float) -> None:
        """column −= panel · x, where x[m·step] has its imaginary part, times `sign`, a vector further on."""
        real, imag = load(column, 0), load(column, LANES)
        for m in range(count):
            re, a = load(panel, m * COLUMN), x[m * step]
            real = real - re * a
            if self.parts == 2:
                im, b = load(panel, m * COLUMN + LANES), sign * x[m * step + LANES]
                real, imag = real + im * b, imag - im * a - re * b
        store(column, 0, real)
        store(column, LANES, imag)
