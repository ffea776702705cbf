"""Signs."""

from fastem_kernels.adc.base import TOLERANCE, Adc
from fastem_kernels.numerics.algebra import padded
from fastem_kernels.numerics.special import coarse_curvature, coarse_mills, quick_mills
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import (
    LANES,
    Vec,
    absolute,
    if_less,
    largest,
    like,
    load,
    maximum,
    minimum,
    store,
)
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch


class OneBit(Adc):
    """Samples are ±1."""

    def admit(self, slot: Slot) -> int:
        """Signs have no unit."""
        return self.round(slot)

    def round(self, slot: Slot) -> int:
        """Round to exact signs, and return whether all were close."""
        width, r = padded(self.n_antennas), slot[self.samples]
        bad = like(r, 0.0)
        for n in range(0, width, LANES):
            wrong, live = like(r, 0.0), load(self.live, n)
            for i in range(n, 2 * self.n_pilots * width, width):
                x = if_less(live, 0.5, 1.0, load(r, i))
                wrong = if_less(absolute(x), 1 + TOLERANCE, if_less(absolute(x), 1 - TOLERANCE, 1.0, wrong), 1.0)
                store(r, i, if_less(x, 0.0, -1.0, 1.0))
            bad = maximum(bad, wrong)
        return int(largest(bad) == 0)

    def noise_floor(self, slot: Slot) -> float:
        """25 dB for each sample. The signs that noise flips grow in number with P·σ, so it falls past 16 pilots."""
        return 10**-2.5 * min(1.0, 16 / self.n_pilots) ** 2 / self.n_pilots

    def margin(self, slot: Slot, i: int, mean: Vec) -> Vec:
        """How far the comparator's input is above its threshold."""
        return mean

    def step(self, slot: Slot, i: int, mean: Vec, precision: Vec) -> tuple[Vec, Vec]:
        """q λ(x) and λ(x)(λ(x) + x), with x = q · margin · precision."""
        sign = load(slot[self.samples], i)
        ratio, gap = quick_mills(self.margin(slot, i, mean) * (sign * precision))
        return sign * ratio, minimum(ratio * gap, 1.0)

    def slopes(self, slot: Slot, n: int, precision: float, block: Reals) -> None:
        """In three short loops, so that the CPU has more samples in flight."""
        width, scale, signs = padded(self.n_antennas), like(block, precision), slot[self.samples][n:]
        for row in range(2 * self.n_pilots):
            margin = self.margin(slot, row * width + n, load(block, row * LANES))
            store(block, row * LANES, margin * (load(signs, row * width) * scale))
        for i in range(0, 2 * self.n_pilots * LANES, LANES):
            store(block, i, coarse_mills(load(block, i)))
        for row in range(2 * self.n_pilots):
            store(block, row * LANES, load(signs, row * width) * load(block, row * LANES))

    def curvatures(self, slot: Slot, n: int, precision: float, block: Reals, out: Reals) -> None:
        """With the coarse λ."""
        width, scale, signs = padded(self.n_antennas), like(block, precision), slot[self.samples][n:]
        for row in range(2 * self.n_pilots):
            margin = self.margin(slot, row * width + n, load(block, row * LANES))
            store(block, row * LANES, margin * (load(signs, row * width) * scale))
        self.from_margins(signs, block, out)

    def cavities(self, slot: Slot, n: int, means: Reals, precisions: Reals, slopes: Reals, curvatures: Reals) -> None:
        """With the coarse λ."""
        width, signs = padded(self.n_antennas), slot[self.samples][n:]
        for row in range(2 * self.n_pilots):
            margin = self.margin(slot, row * width + n, load(means, row * LANES))
            store(slopes, row * LANES, margin * (load(signs, row * width) * load(precisions, row * LANES)))
        self.from_margins(signs, slopes, curvatures)

    def from_margins(self, signs: Reals, block: Reals, out: Reals) -> None:
        """Replace x in the block by the slope, and write the curvature."""
        width = padded(self.n_antennas)
        for i in range(0, 2 * self.n_pilots * LANES, LANES):
            store(out, i, coarse_mills(load(block, i)))
        for row in range(2 * self.n_pilots):
            x, ratio = load(block, row * LANES), load(out, row * LANES)
            store(block, row * LANES, load(signs, row * width) * ratio)
            store(out, row * LANES, coarse_curvature(x, ratio))


class OffsetOneBit(OneBit):
    """Signs of the signal plus an offset."""

    scaled_offsets: Scratch

    def admit(self, slot: Slot) -> int:
        """Also bring the offsets to normalised units."""
        scale = self.offset / slot.unit
        for i in range(0, 2 * self.n_pilots * padded(self.n_antennas), LANES):
            store(slot[self.scaled_offsets], i, load(self.offsets, i) * scale)
        slot.e_flops += self.admit_flops
        return self.round(slot)

    def margin(self, slot: Slot, i: int, mean: Vec) -> Vec:
        """The threshold is −D."""
        return mean + load(slot[self.scaled_offsets], i)

    def nearest_edges(self, slot: Slot, n: int, means: Reals, out: Reals) -> None:
        """Each sample has one."""
        for row in range(2 * self.n_pilots):
            store(out, row * LANES, -load(slot[self.scaled_offsets], row * padded(self.n_antennas) + n))
