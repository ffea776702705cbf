"""The denoiser of detection: square QAM, one axis at a time, with an order for each lane.

A message is exp(2ka − pa²) in the real or imaginary part a of a symbol. Variances are doubled, as the sites' are.
"""

from fastem_kernels.numerics import flops
from fastem_kernels.numerics.special import LOG2_E, exp2, log
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, Vec, if_less, is_double, like, load, maximum, minimum, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, Table

SUREST = 10.0  # an LLR. At high SNR a few vectors in a thousand end in a wrong optimum, which no Gaussian message shows
MOST_BITS = 4  # of an axis


class Constellation(Table):
    """With b bits on an axis, level i is at 2ᵇ + i and has the bits of i, highest first."""

    levels: Reals
    weights: Scratch  # a vector for each level

    def weigh(self, slot: Slot, n_bits: int, p: Vec, k: Vec) -> Reals:
        """Each level's likelihood over the largest."""
        weights, top, levels = slot[self.weights], like(self.levels, -1e30), self.levels[1 << n_bits :]
        slope, bend = k * (2 * LOG2_E), p * LOG2_E
        for i in range(1 << n_bits):
            score = (slope - bend * levels[i]) * levels[i]
            top = maximum(top, score)
            store(weights, i * LANES, score)
        for i in range(0, LANES << n_bits, LANES):
            store(weights, i, exp2(load(weights, i) - top))
        slot.m_flops += LANES * (2 + (4 + flops.exp2(is_double(p)) << n_bits))
        return weights

    def moments(self, slot: Slot, n_bits: int, weights: Reals) -> tuple[Vec, Vec]:
        """The mean and the variance under these weights."""
        levels = self.levels[1 << n_bits :]
        mass = mean = square = like(levels, 0.0)
        for i in range(1 << n_bits):
            weight = load(weights, i * LANES)
            mass, mean, square = mass + weight, mean + weight * levels[i], square + weight * (levels[i] * levels[i])
        inverse = 1.0 / mass
        mean = mean * inverse
        slot.m_flops += LANES * (6 + (5 << n_bits))
        return mean, maximum(square * inverse - mean * mean, 0.0) * 2.0

    def denoise(self, slot: Slot, present: int, orders: Vec, p: Vec, k: Vec) -> tuple[Vec, Vec]:
        """The posterior mean and variance. `present` has a bit for each of the lanes' orders; those of 0 give zeros."""
        mean = variance = like(p, 0.0)
        for n_bits in range(1, MOST_BITS + 1):
            if present >> n_bits & 1:
                a, b = self.moments(slot, n_bits, self.weigh(slot, n_bits, p, k))
                mean, variance = if_less(orders, n_bits, mean, a), if_less(orders, n_bits, variance, b)
        return mean, variance

    def llr(self, slot: Slot, n_bits: int, bit: int, weights: Reals) -> Vec:
        """log P(1)/P(0) under these weights."""
        ones = zeros = like(weights, 1e-30)
        for i in range(1 << n_bits):
            if i >> (n_bits - 1 - bit) & 1:
                ones += load(weights, i * LANES)
            else:
                zeros += load(weights, i * LANES)
        slot.m_flops += LANES * (1 + flops.log(is_double(weights)) + (1 << n_bits))
        return minimum(maximum(log(ones / zeros), -SUREST), SUREST)
