"""The denoiser of detection: square QAM, one axis at a time.

A message is exp(2ka − pa²) in the real or imaginary part a of a symbol. Variances are doubled, as the sites' are.
"""

from fastem_kernels.numerics.special import LOG2_E, exp2, log
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, Vec, absolute, if_less, like, load, maximum, minimum, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, Table

SUREST = 10.0  # an LLR. At high SNR a few vectors in a thousand end in a wrong optimum, which no Gaussian message shows


class Constellation(Table):
    """Level i has the bits of i, highest first."""

    n_bits: int  # of one axis
    levels: Reals
    step: float  # half the distance of two levels
    weights: Scratch  # a vector for each level

    def weigh(self, slot: Slot, p: Vec, k: Vec) -> Vec:
        """Write each level's likelihood over the largest, and return their sum."""
        weights, top, mass = slot[self.weights], like(self.levels, -1e30), like(self.levels, 0.0)
        slope, bend = k * (2 * LOG2_E), p * LOG2_E
        for i in range(1 << self.n_bits):
            score = (slope - bend * self.levels[i]) * self.levels[i]
            top = maximum(top, score)
            store(weights, i * LANES, score)
        for i in range(0, LANES << self.n_bits, LANES):
            weight = exp2(load(weights, i) - top)
            mass += weight
            store(weights, i, weight)
        return mass

    def denoise(self, slot: Slot, p: Vec, k: Vec) -> tuple[Vec, Vec]:
        """The posterior mean and variance."""
        inverse = 1.0 / self.weigh(slot, p, k)
        mean = square = like(self.levels, 0.0)
        for i in range(1 << self.n_bits):
            term = load(slot[self.weights], i * LANES) * self.levels[i]
            mean, square = mean + term, square + term * self.levels[i]
        mean = mean * inverse
        return mean, maximum(square * inverse - mean * mean, 0.0) * 2.0

    def llrs(self, slot: Slot, p: Vec, k: Vec, out: Reals) -> None:
        """A vector of log P(1)/P(0) for each bit."""
        self.weigh(slot, p, k)
        for bit in range(self.n_bits):
            ones = zeros = like(out, 0.0)
            for i in range(1 << self.n_bits):
                if i >> (self.n_bits - 1 - bit) & 1:
                    ones += load(slot[self.weights], i * LANES)
                else:
                    zeros += load(slot[self.weights], i * LANES)
            store(out, bit * LANES, minimum(maximum(log(ones / zeros), -SUREST), SUREST))

    def expected(self, llrs: Reals) -> tuple[Vec, Vec]:
        """The mean and the plain variance of a level whose bits are independent, by the recursion of TS 38.211 §5.1."""
        mean = square = like(llrs, 1.0)
        for bit in range(self.n_bits - 1, -1, -1):
            odds = exp2(absolute(load(llrs, bit * LANES)) * -LOG2_E)
            sure = (1.0 - odds) / (1.0 + odds)
            mean = mean * if_less(load(llrs, bit * LANES), 0.0, sure, -sure)
            if bit:
                size = float(1 << (self.n_bits - bit))
                mean, square = size - mean, square + size * size - mean * (2 * size)
        return mean * self.step, (square - mean * mean) * (self.step * self.step)
