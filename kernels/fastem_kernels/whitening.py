"""Gaussian log-densities by triangular whitening: the paper's responsibilities, and fitting's E-step."""

import math

from fastem_kernels.linear import COLUMN, WIDE
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles, Ints, Reals, address_of, as_reals
from fastem_kernels.runtime.simd import LANES, Vec, fused, like, load, store, total
from fastem_kernels.runtime.table import Table, virtual
from fastem_kernels.selection.base import argmax

HEADS = (COLUMN + 1) * LANES
GROUP = 4  # vectors that share each load of the matrix


@kernel
def accumulate(real: Vec, imag: Vec, re: Vec, im: Vec, x: Reals, j: int) -> tuple[Vec, Vec]:
    """Add column j times the entry j of an interleaved vector."""
    return real + re * x[2 * j] - im * x[2 * j + 1], imag + re * x[2 * j + 1] + im * x[2 * j]


@kernel
def energy(real: Vec, imag: Vec) -> float:
    """The squared norm of 16 complex numbers."""
    return total(fused(real, real, imag * imag))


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
        that far down. The first panels give each row a favourite, which is finished first.
        `best` is working memory for `count` + `HEADS` entries, and `alive` for 2·`count` + 4.
        """
        favourites = alive[count + GROUP :]
        self.first_panels(x, count, n_components, as_reals(address_of(best), self), out)
        for t in range(count):
            best[t], favourites[t] = -math.inf, argmax(out[t * self.stride :], n_components)
        for turn in range(2 * n_components):
            k, living = turn % n_components, 0
            for t in range(count):
                alive[living] = t
                living += (favourites[t] == k) == (turn < n_components)
            for columns in range(2 * LANES, self.size + 1, LANES):
                before, living = living, 0
                for i in range(before):
                    alive[living] = alive[i]
                    living += out[alive[i] * self.stride + k] > best[alive[i]] - window
                self.lower(x, k, columns, living, alive, out)
            for i in range(living):
                best[alive[i]] = max(best[alive[i]], out[alive[i] * self.stride + k])

    def first_panels(self, x: Reals, count: int, n_components: int, heads: Reals, out: Doubles) -> None:
        """Score the first 16 entries of every row under every component, with a row in each lane.

        No lane is summed, and the empty triangle is skipped.
        """
        size = self.size
        for start in range(0, count, LANES):
            for t in range(LANES):
                for j in range(COLUMN):
                    heads[j * LANES + t] = x[2 * size * min(start + t, count - 1) + j]
            for k in range(n_components):
                panel, energies = self.panels[k * size * (size + LANES) :], like(x, 0.0)
                for i in range(0, LANES, 2):
                    r0 = i0 = r1 = i1 = like(x, 0.0)
                    for j in range(0, (i + 2) * COLUMN, COLUMN):
                        re, im, entry = load(heads, j), load(heads, j + LANES), panel[j + i :]
                        r0, i0 = r0 + re * entry[0] - im * entry[LANES], i0 + re * entry[LANES] + im * entry[0]
                        r1, i1 = r1 + re * entry[1] - im * entry[LANES + 1], i1 + re * entry[LANES + 1] + im * entry[1]
                    energies += (r0 * r0 + i0 * i0) + (r1 * r1 + i1 * i1)
                store(heads, COLUMN * LANES, energies)
                for t in range(min(LANES, count - start)):
                    out[(start + t) * self.stride + k] = self.offsets[k] - heads[COLUMN * LANES + t]

    @virtual
    def lower(self, x: Reals, k: int, columns: int, living: int, alive: Ints, out: Doubles) -> None:
        """Subtract the energy under component k's panel of so many columns, for the first rows in `alive`."""
        panel = self.panels[k * self.size * (self.size + LANES) + columns * (columns - LANES) :]
        for i in range(GROUP):  # fills the last group
            alive[living + i] = 0
        for first in range(0, living, GROUP):
            rows = alive[first], alive[first + 1], alive[first + 2], alive[first + 3]
            energies = self.group_energies(panel, columns, x, rows)
            for i in range(min(GROUP, living - first)):
                out[alive[first + i] * self.stride + k] -= energies[i]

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
            if WIDE:
                r2, i2 = accumulate(r2, i2, re, im, x2, j)
                r3, i3 = accumulate(r3, i3, re, im, x3, j)
        for j in range(0 if WIDE else columns):  # narrower registers hold the sums of two rows only
            re, im = load(panel, j * COLUMN), load(panel, j * COLUMN + LANES)
            r2, i2 = accumulate(r2, i2, re, im, x2, j)
            r3, i3 = accumulate(r3, i3, re, im, x3, j)
        return energy(r0, i0), energy(r1, i1), energy(r2, i2), energy(r3, i3)
