"""Weighted scatter matrices: the sums that fitting's M-step needs."""

import math

import numpy as np

from fastem_kernels.numerics.algebra import COLUMN, fill, padded, triangle_row
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, like, load, shuffle, store
from fastem_kernels.runtime.table import Table, virtual

MEMBERS = 32  # rows that share each pass over the sums
evens, odds = shuffle(np.arange(0, COLUMN, 2)), shuffle(np.arange(1, COLUMN, 2))


class Scatter(Table):
    """Sums in float64, as float32 would lose definiteness. Most weights are zero, and their rows are never read."""

    n: int

    @virtual
    def form(self, x: Reals, count: int, weights: Doubles, block: Doubles, sums: Doubles, out: Doubles) -> None:
        """out ← Σ_t weights[t] x_t x_tᴴ, complex (n, n), for padded interleaved rows x_t.

        `block` is working memory for `MEMBERS` rows, and `sums` for a triangle of panels.
        """
        size, held = padded(self.n), 0
        fill(sums, 0.0, size * (size + LANES))
        for t in range(count):
            if weights[t] > 0:
                root = math.sqrt(weights[t])
                for i in range(0, 2 * size, COLUMN):
                    first, second = load(x, 2 * size * t + i), load(x, 2 * size * t + i + LANES)
                    store(block, i * MEMBERS + held * COLUMN, like(block, evens(first, second)) * root)
                    store(block, i * MEMBERS + held * COLUMN + LANES, like(block, odds(first, second)) * root)
                held += 1
            if held == MEMBERS or t == count - 1:
                self.add(block, held, sums)
                held = 0
        for i in range(self.n):
            row = sums[triangle_row(i) :]
            for j in range(i + 1):
                lower, upper, imag = 2 * (i * self.n + j), 2 * (j * self.n + i), row[j * COLUMN + LANES] * (j < i)
                out[lower] = out[upper] = row[j * COLUMN]
                out[lower + 1], out[upper + 1] = imag, -imag

    def add(self, block: Doubles, held: int, sums: Doubles) -> None:
        """sums += B Bᴴ, where B holds a row x_t in each column of its panels."""
        for i in range(0, padded(self.n), LANES):
            panel = block[2 * i * MEMBERS :]
            for j in range(min(i + LANES, self.n)):
                entries = block[2 * (j & -LANES) * MEMBERS + (j & (LANES - 1)) :]
                column = sums[triangle_row(i) + j * COLUMN :]
                real, imag = load(column, 0), load(column, LANES)
                for m in range(0, held * COLUMN, COLUMN):
                    re, im = load(panel, m), load(panel, m + LANES)
                    real = real + re * entries[m] + im * entries[m + LANES]
                    imag = imag + im * entries[m] - re * entries[m + LANES]
                store(column, 0, real)
                store(column, LANES, imag)
