"""Sixteen FFTs side by side, one in each lane. Sample p is two vectors, real then imaginary, at p · COLUMN."""

from fastem_kernels.numerics.algebra import COLUMN, fill
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, Vec, load, store
from fastem_kernels.runtime.table import Table, virtual


@kernel
def sample(x: Reals, i: int) -> tuple[Vec, Vec]:
    """The two vectors at i."""
    return load(x, i), load(x, i + LANES)


@kernel
def put(x: Reals, i: int, re: Vec, im: Vec) -> None:
    """Write them."""
    store(x, i, re)
    store(x, i + LANES, im)


@kernel
def turned(re: Vec, im: Vec, wr: float, wi: float) -> tuple[Vec, Vec]:
    """The product with one complex number."""
    return re * wr - im * wi, re * wi + im * wr


@kernel
def opposite(x: Reals, i: int, k: int, even_r: Vec, even_i: Vec, odd_r: Vec, odd_i: Vec) -> None:
    """Write even + j·odd at i, and even − j·odd at k."""
    put(x, i, even_r - odd_i, even_i + odd_r)
    put(x, k, even_r + odd_i, even_i - odd_r)


@kernel
def weigh(x: Reals, weights: Reals, sign: float, count: int) -> None:
    """Multiply each sample by its complex weight, or by the conjugate if `sign` is −1."""
    for p in range(count):
        re, im = sample(x, p * COLUMN)
        re, im = turned(re, im, weights[2 * p], sign * weights[2 * p + 1])
        put(x, p * COLUMN, re, im)


class ColumnFft(Table):
    """Unscaled and in place, for a power of two. Two stages share each pass; spectra stay in bit-reversed order."""

    length: int
    flops: int
    twiddles: Reals  # exp(−2πjk / length), interleaved

    @virtual
    def forward(self, x: Reals) -> None:
        """Decimation in frequency."""
        quarter, step = self.length >> 2, 2
        while quarter:
            span = quarter * COLUMN
            for j in range(quarter):
                w1, w2, w3 = self.twiddles[j * step :], self.twiddles[2 * j * step :], self.twiddles[3 * j * step :]
                for i in range(j * COLUMN, self.length * COLUMN, 4 * span):
                    (ar, ai), (cr, ci) = sample(x, i), sample(x, i + 2 * span)
                    sr, si, tr, ti = ar + cr, ai + ci, ar - cr, ai - ci
                    (br, bi), (dr, di) = sample(x, i + span), sample(x, i + 3 * span)
                    ur, ui, vr, vi = br + dr, bi + di, br - dr, bi - di
                    put(x, i, sr + ur, si + ui)
                    re, im = turned(sr - ur, si - ui, w2[0], w2[1])
                    put(x, i + span, re, im)
                    re, im = turned(tr + vi, ti - vr, w1[0], w1[1])
                    put(x, i + 2 * span, re, im)
                    re, im = turned(tr - vi, ti + vr, w3[0], w3[1])
                    put(x, i + 3 * span, re, im)
            quarter, step = quarter >> 2, step << 2
        self.pairs(x)

    @virtual
    def backward(self, x: Reals) -> None:
        """Decimation in time: the adjoint of `forward`."""
        self.pairs(x)
        quarter = 2 if self.is_odd() else 1
        while 4 * quarter <= self.length:
            span, step = quarter * COLUMN, self.length // (2 * quarter)
            for j in range(quarter):
                w1, w2, w3 = self.twiddles[j * step :], self.twiddles[2 * j * step :], self.twiddles[3 * j * step :]
                for i in range(j * COLUMN, self.length * COLUMN, 4 * span):
                    (ar, ai), (br, bi) = sample(x, i), sample(x, i + span)
                    br, bi = turned(br, bi, w2[0], -w2[1])
                    sr, si, ur, ui = ar + br, ai + bi, ar - br, ai - bi
                    (cr, ci), (dr, di) = sample(x, i + 2 * span), sample(x, i + 3 * span)
                    (cr, ci), (dr, di) = turned(cr, ci, w1[0], -w1[1]), turned(dr, di, w3[0], -w3[1])
                    tr, ti, vr, vi = cr + dr, ci + di, cr - dr, ci - di
                    put(x, i, sr + tr, si + ti)
                    put(x, i + 2 * span, sr - tr, si - ti)
                    put(x, i + span, ur - vi, ui + vr)
                    put(x, i + 3 * span, ur + vi, ui - vr)
            quarter <<= 2

    def is_odd(self) -> bool:
        """Whether the length is an odd power of two."""
        return self.length & 0x2AAAAAAAAAAAAAAA != 0

    def pairs(self, x: Reals) -> None:
        """The stage that an odd power leaves over, which has no twiddles."""
        for i in range(0, self.length * COLUMN * self.is_odd(), 2 * COLUMN):
            (ar, ai), (br, bi) = sample(x, i), sample(x, i + COLUMN)
            put(x, i, ar + br, ai + bi)
            put(x, i + COLUMN, ar - br, ai - bi)


class ColumnRadix(ColumnFft):
    """A length of 3 or 5 times that of `inner`: one stage of that radix, and an inner FFT for each of its outputs.

    Frequency q + radix · k is in part q, where the inner FFT has k.
    """

    inner: ColumnFft

    def forward(self, x: Reals) -> None:
        """Decimation in frequency."""
        part = self.inner.length * COLUMN
        for j in range(self.inner.length):
            self.butterfly(x[j * COLUMN :], part, 1.0)
            self.twist(x[j * COLUMN :], part, j, 1.0)
        for i in range(0, self.length * COLUMN, part):
            self.inner.forward(x[i:])

    def backward(self, x: Reals) -> None:
        """Its adjoint."""
        part = self.inner.length * COLUMN
        for i in range(0, self.length * COLUMN, part):
            self.inner.backward(x[i:])
        for j in range(self.inner.length):
            self.twist(x[j * COLUMN :], part, j, -1.0)
            self.butterfly(x[j * COLUMN :], part, -1.0)

    def twist(self, x: Reals, part: int, j: int, sign: float) -> None:
        """Part q times exp(∓2πj · jq / length)."""
        for q in range(1, 3 if self.length == 3 * self.inner.length else 5):
            re, im = sample(x, q * part)
            re, im = turned(re, im, self.twiddles[2 * j * q], sign * self.twiddles[2 * j * q + 1])
            put(x, q * part, re, im)

    def butterfly(self, x: Reals, part: int, sign: float) -> None:
        """The DFT of one sample of each part, from the sums and differences of opposite ones."""
        w, (ar, ai), (br, bi) = self.twiddles[2 * self.inner.length :], sample(x, 0), sample(x, part)
        c1, s1, (cr, ci) = w[0], sign * w[1], sample(x, 2 * part)
        if self.length == 3 * self.inner.length:
            sr, si, dr, di = br + cr, bi + ci, (br - cr) * s1, (bi - ci) * s1
            put(x, 0, ar + sr, ai + si)
            opposite(x, part, 2 * part, ar + sr * c1, ai + si * c1, dr, di)
            return
        (dr, di), (er, ei) = sample(x, 3 * part), sample(x, 4 * part)
        c2, s2 = w[2 * self.inner.length], sign * w[2 * self.inner.length + 1]
        sr, si, tr, ti, ur, ui, vr, vi = br + er, bi + ei, cr + dr, ci + di, br - er, bi - ei, cr - dr, ci - di
        put(x, 0, ar + sr + tr, ai + si + ti)
        opposite(
            x, part, 4 * part, ar + sr * c1 + tr * c2, ai + si * c1 + ti * c2, ur * s1 + vr * s2, ui * s1 + vi * s2
        )
        opposite(
            x, 2 * part, 3 * part, ar + sr * c2 + tr * c1, ai + si * c2 + ti * c1, ur * s2 - vr * s1, ui * s2 - vi * s1
        )


class ColumnChirp(ColumnFft):
    """Any length, by Bluestein's convolution. x needs room for the longer FFT; spectra are in their natural order."""

    longer: ColumnFft
    spectrum: Reals  # that of the conjugate chirp, over the longer length; `twiddles` is the chirp

    def forward(self, x: Reals) -> None:
        """Two longer FFTs."""
        self.convolve(x, 1.0)

    def backward(self, x: Reals) -> None:
        """The chirp is even, so the adjoint only conjugates it."""
        self.convolve(x, -1.0)

    def convolve(self, x: Reals, sign: float) -> None:
        """exp(−2πj kp/M) = w[k] w̄[k − p] w[p], with w[p] = exp(−πj p²/M)."""
        weigh(x, self.twiddles, sign, self.length)
        fill(x[self.length * COLUMN :], 0.0, (self.longer.length - self.length) * COLUMN)
        self.longer.forward(x)
        weigh(x, self.spectrum, sign, self.longer.length)
        self.longer.backward(x)
        weigh(x, self.twiddles, sign, self.length)
