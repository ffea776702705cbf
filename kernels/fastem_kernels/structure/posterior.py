"""The Gaussian posterior of a low-rank-plus-diagonal prior, given a 2×2 precision for each antenna.

In real coordinates h = B w + e, with w ~ N(0, I) and e independent between antennas. Folding e
into the precisions Λ leaves M = (I + DΛ)⁻¹ and a problem of the size of w. With
I + BᵀΛMB = L Lᵀ and V = L⁻¹Bᵀ, the posterior covariance is M VᵀV Mᵀ + M D.
"""

import math

from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import TILE, combine, dot, fill, padded, update_tile
from fastem_kernels.numerics.special import log
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, is_double, like, load, maximum, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, Table, virtual
from fastem_kernels.structure.root import Root

ROOT_HALF = math.sqrt(0.5)


class Posterior(Table):
    """`rank` counts real unknowns, two for each complex column. 2×2 blocks are planes rr, ri, ii.

    A *state* holds M (three planes), D (one plane), then the rows of V.
    """

    root: Root
    columns: Scratch
    rest: Scratch
    basis: Scratch  # B, (2·width, rank)
    weighted: Scratch  # ΛMB
    folded: Scratch  # ΛM
    gram: Scratch
    pulled: Scratch

    @virtual
    def load_prior(self, slot: Slot, k: int, tolerance: float) -> int:
        """Take component k as the prior, and return the rank."""
        width, columns, basis = padded(self.root.n_antennas), slot[self.columns], slot[self.basis]
        rank = 2 * self.root.columns(slot, k, tolerance, columns, slot[self.rest])
        for n in range(width):
            for i in range(0, rank, 2):
                re, im = columns[i * width + n] * ROOT_HALF, columns[(i + 1) * width + n] * ROOT_HALF
                basis[n * rank + i], basis[n * rank + i + 1] = re, -im
                basis[(width + n) * rank + i], basis[(width + n) * rank + i + 1] = im, re
        return rank

    @virtual
    def condition(self, slot: Slot, rank: int, precision: Reals, state: Reals) -> float:
        """Fill `state` and return log det(I + CΛ) in real coordinates."""
        width = padded(self.root.n_antennas)
        determinant = self.fold(slot, precision, state)
        self.form_gram(slot, rank)
        rows, columns = state[4 * width :], slot[self.columns]
        for i in range(0, rank, 2):
            for n in range(0, width, LANES):
                re, im = load(columns, i * width + n) * ROOT_HALF, load(columns, (i + 1) * width + n) * ROOT_HALF
                store(rows, 2 * i * width + n, re)
                store(rows, (2 * i + 1) * width + n, im)
                store(rows, (2 * i + 2) * width + n, -im)
                store(rows, (2 * i + 3) * width + n, re)
        slot.m_flops += flops.condition(width, rank, is_double(state))
        return determinant + self.eliminate(slot, rank, rows)

    def fold(self, slot: Slot, precision: Reals, state: Reals) -> float:
        """Compute M and ΛM; return log det(I + DΛ)."""
        width, folded, logarithms = padded(self.root.n_antennas), slot[self.folded], like(state, 0.0)
        for n in range(0, width, LANES):
            rr, ri, ii = load(precision, n), load(precision, width + n), load(precision, 2 * width + n)
            d = load(slot[self.rest], n) * 0.5
            cross = d * maximum(rr * ii - ri * ri, 0.0)
            determinant = 1.0 + d * (rr + ii + cross)
            inverse = 1.0 / determinant
            store(state, n, (1.0 + d * ii) * inverse)
            store(state, width + n, -(d * ri * inverse))
            store(state, 2 * width + n, (1.0 + d * rr) * inverse)
            store(state, 3 * width + n, d)
            store(folded, n, (rr + cross) * inverse)
            store(folded, width + n, ri * inverse)
            store(folded, 2 * width + n, (ii + cross) * inverse)
            logarithms += log(determinant)
        return total(logarithms)

    def form_gram(self, slot: Slot, rank: int) -> None:
        """The upper triangle of I + BᵀΛMB."""
        width, folded = padded(self.root.n_antennas), slot[self.folded]
        basis, weighted, gram = slot[self.basis], slot[self.weighted], slot[self.gram]
        for n in range(width):
            rr, ri, ii = folded[n], folded[width + n], folded[2 * width + n]
            for i in range(n * rank, (n + 1) * rank, LANES):
                re, im = load(basis, i), load(basis, width * rank + i)
                store(weighted, i, re * rr + im * ri)
                store(weighted, width * rank + i, re * ri + im * ii)
        fill(gram, 0.0, rank * rank)
        for i in range(rank):
            gram[i * rank + i] = 1.0
        for i in range(0, rank, TILE):
            for j in range(i & -LANES, rank, LANES):
                update_tile(gram[i * rank + j :], rank, basis[i:], weighted[j:], rank, rank, 2 * width, False)

    def eliminate(self, slot: Slot, rank: int, rows: Reals) -> float:
        """Cholesky by blocks of rows, with the same operations on `rows`; return the log-determinant."""
        size, gram, determinant = 2 * padded(self.root.n_antennas), slot[self.gram], 0.0
        for block in range(0, rank, TILE):
            start, product = block & -LANES, 1.0
            for j in range(start, rank, LANES):
                update_tile(gram[block * rank + j :], rank, gram[block:], gram[j:], rank, rank, block, True)
            for j in range(0, size, LANES):
                update_tile(rows[block * size + j :], size, gram[block:], rows[j:], rank, size, block, True)
            for i in range(block, block + TILE):
                pivot = float(gram[i * rank + i])
                for j in range(block, i):
                    pivot -= gram[j * rank + i] * gram[j * rank + i]
                pivot = max(pivot, 1.0)  # true of I plus a Gram matrix, whatever the rounding
                product *= pivot
                scale = 1 / math.sqrt(pivot)
                self.finish_row(
                    gram[block * rank + start :], rank, rank - start, gram[block * rank + i :], rank, i - block, scale
                )
                self.finish_row(rows[block * size :], size, size, gram[block * rank + i :], rank, i - block, scale)
            determinant += math.log(product)
        return determinant

    def finish_row(self, rows: Reals, stride: int, size: int, factors: Reals, step: int, i: int, scale: float) -> None:
        """Subtract the block's earlier rows from its row i, and scale it."""
        for n in range(0, size, LANES):
            value = load(rows, i * stride + n)
            for j in range(i):
                value -= load(rows, j * stride + n) * factors[j * step]
            store(rows, i * stride + n, value * scale)

    def blocks_times(self, blocks: Reals, x: Reals, y: Reals) -> None:
        """y ← blocks · x, in 6·width operations."""
        width = padded(self.root.n_antennas)
        for n in range(0, width, LANES):
            re, im, ri = load(x, n), load(x, width + n), load(blocks, width + n)
            store(y, n, load(blocks, n) * re + ri * im)
            store(y, width + n, ri * re + load(blocks, 2 * width + n) * im)

    @virtual
    def mean(self, slot: Slot, rank: int, state: Reals, natural: Reals, out: Reals) -> None:
        """out ← the posterior covariance times `natural`."""
        width, pulled = padded(self.root.n_antennas), slot[self.pulled]
        self.blocks_times(state, natural, pulled)
        for n in range(0, width, LANES):
            store(out, n, load(natural, n) * load(state, 3 * width + n))
            store(out, width + n, load(natural, width + n) * load(state, 3 * width + n))
        for i in range(rank):
            row = state[(4 + 2 * i) * width :]
            combine(1.0, out, dot(row, pulled, 2 * width), row, out, 2 * width)
        self.blocks_times(state, out, out)
        slot.m_flops += flops.posterior_moments(width, rank)[0]

    @virtual
    def marginals(self, slot: Slot, rank: int, state: Reals, out: Reals) -> None:
        """out ← the 2×2 posterior covariance of each antenna."""
        width = padded(self.root.n_antennas)
        for n in range(0, width, LANES):
            rr = ri = ii = like(out, 0.0)
            for i in range(rank):
                re, im = load(state, (4 + 2 * i) * width + n), load(state, (5 + 2 * i) * width + n)
                rr, ri, ii = rr + re * re, ri + re * im, ii + im * im
            a, b, c = load(state, n), load(state, width + n), load(state, 2 * width + n)
            d = load(state, 3 * width + n)
            m00, m01, m10, m11 = a * rr + b * ri + d, a * ri + b * ii, b * rr + c * ri, b * ri + c * ii + d
            store(out, n, m00 * a + m01 * b)
            store(out, width + n, m00 * b + m01 * c)
            store(out, 2 * width + n, m10 * b + m11 * c)
        slot.m_flops += flops.posterior_moments(width, rank)[1]
