"""A likelihood that is Gaussian already, in a linear map that comes with each call."""

from fastem_kernels.linear.base import Linear, Messages
from fastem_kernels.linear.coupling import couple
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import combine, dot, fill, mix_rows, padded
from fastem_kernels.numerics.span import follow
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, load, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch


class Linearised(Linear):
    """The slope is `natural` − H h, where antenna n has H = weights[n] · G. It shows nothing of the common gain."""

    n_antennas: int
    gram: DoubleScratch  # G, each row as planes
    weights: Scratch  # of mean 1
    natural: Scratch
    values: Scratch  # G, interleaved
    inverse: DoubleScratch
    separator: Scratch
    signal: Scratch  # H h
    trial: Scratch  # H p
    last: Scratch  # H d

    def anchor(self, slot: Slot, h: Reals) -> None:
        """Once `gram` and `weights` are written: take `natural` for the slope at h."""
        rows, plane, size = self.n_rows, padded(self.n_rows), 2 * self.n_rows * self.width
        for i in range(rows):
            for j in range(rows):
                out = slot[self.values][2 * (i * rows + j) :]
                out[0], out[1] = slot[self.gram][2 * i * plane + j], slot[self.gram][(2 * i + 1) * plane + j]
        self.times(slot, h, slot[self.signal])
        combine(1.0, slot[self.natural], 1.0, slot[self.signal], slot[self.natural], size)
        slot.m_flops += flops.combine(size)

    def times(self, slot: Slot, x: Reals, y: Reals) -> None:
        """y ← H x."""
        for n in range(0, self.width, LANES):
            mix_rows(slot[self.values], self.n_rows, self.n_rows, x[n:], self.width, y[n:], self.width)
            for i in range(n, 2 * self.n_rows * self.width, self.width):
                store(y, i, load(y, i) * load(slot[self.weights], n))
        slot.m_flops += self.width * (flops.mix_rows(self.n_rows, self.n_rows) + 2 * self.n_rows)

    def start(self, slot: Slot, h: Reals, errors: Doubles) -> None:
        """There are no sites."""
        self.jump(slot, h)

    def update(self, slot: Slot, h: Reals, messages: Messages, gauged: int, out: Reals) -> None:
        """Only Σ follows the rows' variances."""
        variances, noises = slot[messages.variances], slot[messages.noises]
        couple(slot[self.gram], self.n_rows, 1.0, variances, slot[self.inverse], slot[self.separator], noises)
        self.complete(slot, messages, self.n_antennas)
        self.gradient(slot, h, out)
        slot.m_flops += flops.inversion(self.n_rows, padded(self.n_rows))

    def gradient(self, slot: Slot, h: Reals, out: Reals) -> None:
        """H h has followed the steps."""
        combine(1.0, slot[self.natural], -1.0, slot[self.signal], out, 2 * self.n_rows * self.width)
        slot.m_flops += flops.combine(2 * self.n_rows * self.width)

    def separate(self, slot: Slot, x: Reals, y: Reals) -> None:
        """The same matrix at all antennas."""
        for n in range(0, self.width, LANES):
            mix_rows(slot[self.separator], self.n_rows, self.n_rows, x[n:], self.width, y[n:], self.width)
        slot.m_flops += self.width * flops.mix_rows(self.n_rows, self.n_rows)

    def curvatures(self, slot: Slot, p: Reals, h: Reals, d: Reals, out: Doubles) -> None:
        """One product with H."""
        size, trial, signal = 2 * self.n_rows * self.width, slot[self.trial], slot[self.signal]
        self.times(slot, p, trial)
        out[0], out[1], out[2] = dot(trial, p, size), dot(trial, h, size), dot(trial, d, size)
        out[3], out[4], out[5] = dot(signal, h, size), dot(signal, d, size), dot(slot[self.last], d, size)
        slot.m_flops += 6 * flops.dot(size)

    def advance(self, slot: Slot, a: float, b: float, c: float) -> None:
        """H h and H d follow by linearity."""
        follow(slot[self.signal], slot[self.trial], slot[self.last], a, b, c, 2 * self.n_rows * self.width)
        slot.m_flops += 12 * self.n_rows * self.width

    def jump(self, slot: Slot, h: Reals) -> None:
        """One product with H."""
        self.times(slot, h, slot[self.signal])
        fill(slot[self.last], 0.0, 2 * self.n_rows * self.width)
