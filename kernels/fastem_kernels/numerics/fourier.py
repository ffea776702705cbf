"""Fourier transforms on planes, in one or two dimensions."""

import numpy as np

from fastem_kernels.numerics.algebra import copy, fill
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, Vec, load, shuffle, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, Table, virtual

swap_8, swap_4, swap_2, swap_1 = (shuffle(np.arange(LANES) ^ span) for span in (8, 4, 2, 1))
STAGE = 3 * LANES  # signs, cosines and sines of one stage inside a vector


@kernel
def times(ar: Vec, ai: Vec, br: Vec, bi: Vec) -> tuple[Vec, Vec]:
    """a · b."""
    return ar * br - ai * bi, ar * bi + ai * br


@kernel
def multiply(a: Reals, x: Reals, y: Reals, size: int, conjugate: bool) -> None:
    """y ← a·x or conj(a)·x, elementwise on planes, in 6·size operations."""
    for i in range(0, size, LANES):
        imag = load(a, size + i)
        re, im = times(load(a, i), -imag if conjugate else imag, load(x, i), load(x, size + i))
        store(y, i, re)
        store(y, size + i, im)


@kernel
def split(re: Vec, im: Vec, other_re: Vec, other_im: Vec, stage: Reals) -> tuple[Vec, Vec]:
    """A butterfly between lanes, then its twiddle."""
    sign = load(stage, 0)
    return times(re * sign + other_re, im * sign + other_im, load(stage, LANES), load(stage, 2 * LANES))


@kernel
def merge(re: Vec, im: Vec, other_re: Vec, other_im: Vec, stage: Reals) -> tuple[Vec, Vec]:
    """A butterfly between lanes, then the conjugate twiddle of the next wider stage."""
    sign = load(stage, STAGE)
    return times(re * sign + other_re, im * sign + other_im, load(stage, LANES), -load(stage, 2 * LANES))


class Fft(Table):
    """An unscaled in-place FFT of a power of two, at least 16.

    Spectra stay in bit-reversed order, which a convolution never sees. A 2-D transform is the
    same butterflies with other twiddles.
    """

    size: int
    flops: int
    twiddles: Reals  # planes for each stage between vectors; that of span s starts at 2·s
    lane_stages: Reals  # the four stages inside a vector

    @virtual
    def forward(self, x: Reals) -> None:
        """Decimation in frequency."""
        size, y, stages = self.size, x[self.size :], self.lane_stages
        span = size >> 1
        while span >= LANES:
            w = self.twiddles[2 * span :]
            for half in range(0, size >> 1, LANES):
                j = half & (span - 1)
                i = 2 * half - j
                ar, ai, br, bi = load(x, i), load(y, i), load(x, i + span), load(y, i + span)
                re, im = times(ar - br, ai - bi, load(w, j), load(w, span + j))
                store(x, i, ar + br)
                store(y, i, ai + bi)
                store(x, i + span, re)
                store(y, i + span, im)
            span >>= 1
        for i in range(0, size, LANES):
            re, im = load(x, i), load(y, i)
            re, im = split(re, im, swap_8(re, re), swap_8(im, im), stages)
            re, im = split(re, im, swap_4(re, re), swap_4(im, im), stages[STAGE:])
            re, im = split(re, im, swap_2(re, re), swap_2(im, im), stages[2 * STAGE :])
            sign = load(stages, 3 * STAGE)
            store(x, i, re * sign + swap_1(re, re))
            store(y, i, im * sign + swap_1(im, im))

    @virtual
    def backward(self, x: Reals) -> None:
        """Decimation in time: the adjoint of `forward`."""
        size, y, stages = self.size, x[self.size :], self.lane_stages
        for i in range(0, size, LANES):
            re, im = load(x, i), load(y, i)
            re, im = merge(re, im, swap_1(re, re), swap_1(im, im), stages[2 * STAGE :])
            re, im = merge(re, im, swap_2(re, re), swap_2(im, im), stages[STAGE:])
            re, im = merge(re, im, swap_4(re, re), swap_4(im, im), stages)
            sign = load(stages, 0)
            store(x, i, re * sign + swap_8(re, re))
            store(y, i, im * sign + swap_8(im, im))
        span = LANES
        while span < size:
            w = self.twiddles[2 * span :]
            for half in range(0, size >> 1, LANES):
                j = half & (span - 1)
                i = 2 * half - j
                ar, ai = load(x, i), load(y, i)
                br, bi = times(load(x, i + span), load(y, i + span), load(w, j), -load(w, span + j))
                store(x, i, ar + br)
                store(y, i, ai + bi)
                store(x, i + span, ar - br)
                store(y, i + span, ai - bi)
            span <<= 1


class Grid(Table):
    """An array of rows × columns antennas in the corner of a larger FFT's input."""

    rows: int
    columns: int
    pitch: int  # columns of the FFT's grid
    width: int
    fft: Fft

    @virtual
    def embed(self, x: Reals, grid: Reals) -> None:
        """Place the planes x in zeros."""
        size = self.fft.size
        fill(grid, 0.0, 2 * size)
        if self.rows == 1:
            copy(x, grid, self.width)
            copy(x[self.width :], grid[size:], self.width)
            return
        for row in range(self.rows):
            for column in range(self.columns):
                n, cell = row * self.columns + column, row * self.pitch + column
                grid[cell], grid[size + cell] = x[n], x[self.width + n]

    def extract(self, grid: Reals, x: Reals) -> None:
        """Read the corner back as planes."""
        size = self.fft.size
        if self.rows == 1:
            copy(grid, x, self.width)
            copy(grid[size:], x[self.width :], self.width)
        else:
            for row in range(self.rows):
                for column in range(self.columns):
                    n, cell = row * self.columns + column, row * self.pitch + column
                    x[n], x[self.width + n] = grid[cell], grid[size + cell]
        for n in range(self.rows * self.columns, self.width):
            x[n] = x[self.width + n] = 0.0


class Dft(Table):
    """An unscaled in-place DFT of any shape. The bins' order is the subclass's own."""

    flops: int

    @virtual
    def transform(self, slot: Slot, x: Reals, inverse: int) -> None:
        """Apply the DFT or its adjoint to the planes x."""
        raise NotImplementedError


class DirectDft(Dft):
    """For powers of two."""

    fft: Fft

    def transform(self, slot: Slot, x: Reals, inverse: int) -> None:
        """One FFT."""
        if inverse:
            self.fft.backward(x)
        else:
            self.fft.forward(x)


class ChirpDft(Dft):
    """Bluestein's convolution with a chirp, for every other shape."""

    grid: Grid
    chirp: Reals
    response: Reals  # the scaled spectrum of the conjugate chirp
    buffer: Scratch

    def transform(self, slot: Slot, x: Reals, inverse: int) -> None:
        """Two FFTs of at least twice the length."""
        grid, buffer, adjoint = self.grid, slot[self.buffer], inverse != 0
        multiply(self.chirp, x, x, grid.width, adjoint)
        grid.embed(x, buffer)
        grid.fft.forward(buffer)
        multiply(self.response, buffer, buffer, grid.fft.size, adjoint)
        grid.fft.backward(buffer)
        grid.extract(buffer, x)
        multiply(self.chirp, x, x, grid.width, adjoint)
