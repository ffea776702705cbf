"""A channel of taps on the subcarriers in use. It may change over the slot: h(t) = h₀ + t h₁."""

import math

from fastem_kernels.numerics.algebra import COLUMN, fill, packed, padded
from fastem_kernels.numerics.columns import ColumnFft, put, sample
from fastem_kernels.runtime.memory import Doubles, Ints, Reals
from fastem_kernels.runtime.simd import LANES, Vec, like, load, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, Table, virtual

BISECTIONS = 24  # of log γ, to a part in a thousand


class Spectra(Table):
    """A stream's rows are its terms, each with L taps. Spectra are H/√M, so that the FFTs need no scale.

    A *table* has a complex number for each power of t, pair of streams v ≤ u and item.
    """

    fft: ColumnFft
    width: int
    n_taps: int
    n_terms: int  # 1 for a constant channel
    n_items: int
    n_groups: int
    n_pairs: int  # of all streams
    room: int  # between blocks of 16 antennas
    places: Ints  # each item's, in a block of a spectrum
    delays: Ints  # and each tap's, in a block of samples
    waves: Reals  # exp(jωl) of the items, for each lag l < L
    shown: Doubles  # (U, L): the eigenvalues of each user's pilots,
    used: Doubles  # and their eigenvectors' energy on the subcarriers in use
    blocks: Scratch  # (streams, terms, N/16)

    def size(self) -> int:
        """Of one term of a stream."""
        return self.width // LANES * self.room

    def entry(self, power: int, u: int, v: int) -> int:
        """Where a pair's items start in a table."""
        return (power * self.n_pairs + packed(u, v)) * self.n_groups * COLUMN

    @virtual
    def transform(self, slot: Slot, channel: Reals, n_streams: int, step: int) -> None:
        """The spectra of every term, or with a `step` of 2 only those of h₀."""
        norm = self.fft.length**-0.5
        for term in range(0, n_streams * self.n_terms, step):
            for n in range(0, self.width, LANES):
                block = slot[self.blocks][term * self.size() + n // LANES * self.room :]
                fill(block, 0.0, self.fft.length * COLUMN)
                for tap in range(self.n_taps):
                    row = 2 * (term * self.n_taps + tap) * self.width + n
                    put(block, self.delays[tap], load(channel, row) * norm, load(channel, row + self.width) * norm)
                self.fft.forward(block)
        slot.e_flops += (
            n_streams * self.n_terms // step * (self.width // LANES * self.fft.flops + 2 * self.n_taps * self.width)
        )

    @virtual
    def to_taps(self, slot: Slot, blocks: Reals, n_streams: int, out: Reals) -> None:
        """The adjoint of `transform`, which overwrites the blocks."""
        norm = self.fft.length**-0.5
        for term in range(n_streams * self.n_terms):
            for n in range(0, self.width, LANES):
                block = blocks[term * self.size() + n // LANES * self.room :]
                self.fft.backward(block)
                for tap in range(self.n_taps):
                    (re, im), row = sample(block, self.delays[tap]), 2 * (term * self.n_taps + tap) * self.width + n
                    store(out, row, re * norm)
                    store(out, row + self.width, im * norm)
        slot.m_flops += n_streams * self.n_terms * (self.width // LANES * self.fft.flops + 2 * self.n_taps * self.width)

    def wave(self, lag: int, group: int) -> tuple[Vec, Vec]:
        """exp(jω·lag), for lags of either sign."""
        re, im = sample(self.waves, (abs(lag) * self.n_groups + group) * COLUMN)
        return re, -im if lag < 0 else im

    @virtual
    def products(self, slot: Slot, channel: Reals, weights: Reals, n_streams: int, step: int, table: Reals) -> None:
        """The table of Σₙ weights[n] H̄ᵤ Hᵥ, from the correlations of the taps."""
        taps, width = self.n_taps, self.width
        fill(table, 0.0, self.entry(2 * self.n_terms - 1, 0, 0))
        for left in range(0, n_streams * self.n_terms, step):
            for right in range(0, (left // self.n_terms + 1) * self.n_terms, step):
                a, b = channel[2 * left * taps * width :], channel[2 * right * taps * width :]
                out = table[
                    self.entry(
                        left % self.n_terms + right % self.n_terms, left // self.n_terms, right // self.n_terms
                    ) :
                ]
                for lag in range(1 - taps, taps):
                    real = imag = like(a, 0.0)
                    for n in range(0, width, LANES):
                        rr = ii = ri = ir = like(a, 0.0)
                        for i in range(2 * max(lag, 0) * width + n, 2 * min(taps + lag, taps) * width, 2 * width):
                            j = i - 2 * lag * width
                            ar, ai, br, bi = load(a, i), load(a, i + width), load(b, j), load(b, j + width)
                            rr, ii, ri, ir = rr + ar * br, ii + ai * bi, ri + ar * bi, ir + ai * br
                        real, imag = real + (rr + ii) * load(weights, n), imag + (ri - ir) * load(weights, n)
                    re, im = total(real), total(imag)
                    for group in range(self.n_groups):
                        (wr, wi), (sr, si) = self.wave(lag, group), sample(out, group * COLUMN)
                        put(out, group * COLUMN, sr + wr * re - wi * im, si + wr * im + wi * re)
                slot.e_flops += 8 * taps * taps * width + (2 * taps - 1) * (6 * width + LANES * (2 + 8 * self.n_groups))

    @virtual
    def gram(self, slot: Slot, table: Reals, n_users: int, out: Doubles) -> None:
        """From a table of Σ x̄ᵤ xᵥ, the Gram matrix of the users' rows, each as planes."""
        taps, terms = self.n_taps, self.n_terms
        plane = padded(n_users * terms * taps)
        fill(out, 0.0, 2 * n_users * terms * taps * plane)
        for left in range(n_users * terms):
            for right in range(left + 1):
                own = table[self.entry(left % terms + right % terms, left // terms, right // terms) :]
                for lag in range(1 - taps, taps):
                    real = imag = like(table, 0.0)
                    for group in range(self.n_groups):
                        (wr, wi), (sr, si) = self.wave(lag, group), sample(own, group * COLUMN)
                        real, imag = real + wr * sr - wi * si, imag + wr * si + wi * sr
                    re, im = total(real), total(imag)
                    for tap in range(max(lag, 0), min(taps + lag, taps)):
                        i, j = left * taps + tap, right * taps + tap - lag
                        out[2 * i * plane + j], out[(2 * i + 1) * plane + j] = re, im
                        out[2 * j * plane + i], out[(2 * j + 1) * plane + i] = re, -im
                slot.m_flops += (2 * taps - 1) * LANES * (8 * self.n_groups + 2)

    @virtual
    def in_band(self, u: int, power: float, error: float) -> float:
        """The share of a user's error that reaches the samples, given the sums of |h|² and of the error over its taps.

        Pilots with guard bands leave most of their error there. It is taken to be that of a linear estimate under a
        white prior, at the precision γ which explains its sum.
        """
        shown, used, inverse = (
            self.shown[u * self.n_taps :],
            self.used[u * self.n_taps :],
            self.n_taps / max(power + error, 1e-300),
        )
        low, high, sums, seen = -10.0, 30.0, 1.0, 1.0
        for _ in range(BISECTIONS * (self.n_items < self.fft.length)):
            middle, sums, seen = (low + high) / 2, 0.0, 0.0
            precision = math.exp(middle) * inverse
            for i in range(self.n_taps):
                variance = 1 / (precision * shown[i] + inverse)
                sums, seen = sums + variance, seen + variance * used[i]
            low, high = (middle, high) if sums > error else (low, middle)
        return seen / max(sums, 1e-300)
