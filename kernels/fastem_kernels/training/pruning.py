"""Fitting's E-step: whitening that gives up on components which cannot win."""

import math

from fastem_kernels.numerics.algebra import COLUMN
from fastem_kernels.runtime.memory import Doubles, Ints, Reals, address_of, as_reals
from fastem_kernels.runtime.simd import LANES, Vec, like, load, store
from fastem_kernels.runtime.table import virtual
from fastem_kernels.selection.whitening import GROUP, Triangles

HEADS = (COLUMN + 1) * LANES


class Pruning(Triangles):
    """Scores many rows, a panel at a time."""

    rests: Doubles  # the part of log det C_k that lies beyond the first panel

    @virtual
    def leading_scores(
        self, x: Reals, count: int, n_components: int, window: float, best: Doubles, alive: Ints, out: Doubles
    ) -> None:
        """As `Whitening.scores`, but give up on a row once it is `window` below its best component so far.

        Each panel only lowers a score, so one that was given up on is an upper bound, and still
        that far down. The likeliest component of a row's first 16 entries is finished first.
        `best` is working memory for `count` + `HEADS` entries, and `alive` for 2·`count` + 4.
        """
        favourites = alive[count + GROUP :]
        self.first_panels(x, count, n_components, as_reals(address_of(best), self), out)
        for t in range(count):
            best[t], favourites[t], top = -math.inf, 0, -math.inf
            for k in range(n_components):
                marginal = out[t * self.stride + k] + self.rests[k]
                if marginal > top:
                    favourites[t], top = k, marginal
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
                        r0, i0 = self.add_product(r0, i0, like(x, entry[0]), like(x, entry[LANES]), re, im)
                        r1, i1 = self.add_product(r1, i1, like(x, entry[1]), like(x, entry[LANES + 1]), re, im)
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


class RealPruning(Pruning):
    """For real covariances: the imaginary parts of the panels are never read."""

    def add_product(self, real: Vec, imag: Vec, re: Vec, im: Vec, xr: Vec, xi: Vec) -> tuple[Vec, Vec]:
        """Half the work."""
        return real + re * xr, imag + re * xi
