"""Any thresholds."""

from fastem_kernels.adc.base import TOLERANCE, Adc
from fastem_kernels.adc.layouts import PACKED_BITS, part, parts, sample_bits
from fastem_kernels.numerics.algebra import padded
from fastem_kernels.numerics.interleaved import even, odd
from fastem_kernels.numerics.special import coarse_truncated, truncated
from fastem_kernels.runtime.memory import Bytes, Reals
from fastem_kernels.runtime.simd import LANES, Vec, absolute, if_less, largest, like, load, maximum, minimum, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch

OPEN = 1e9  # stands for infinity at the outer cells, in units of the largest level


class FewBit(Adc):
    """Each sample names a cell [lower, upper) of the real line."""

    n_levels: int
    levels: Reals  # these two in units of `level`
    edges: Reals
    marks: Reals  # the levels, then the midpoints between them; and the same for the codes
    tolerance: float
    read_flops: int
    samples: Scratch
    lower: Scratch
    upper: Scratch

    def read(self, slot: Slot, source: Bytes, layout: int, start: int, pitch: int, step: int, level: float) -> int:
        """Sort the samples into rows, and look up their cells."""
        count, width, half = self.n_antennas, padded(self.n_antennas), sample_bits(layout) >> 1
        whole, scale = count & -LANES if step == 2 * half else 0, 1 / level
        for p in range(self.n_pilots):
            real, row = slot[self.samples][2 * p * width :], source[(start + p * pitch) >> 3 :]
            for n in range(0, whole, LANES):
                a, b = parts(real, row, layout, 2 * n, scale), parts(real, row, layout, 2 * n + LANES, scale)
                store(real, n, even(a, b))
                store(real, width + n, odd(a, b))
            for n in range(whole, count):
                for i in range(2):
                    real[i * width + n] = part(source, layout, start + p * pitch + n * step + i * half) * scale
        return self.look_up(slot, self.marks[2 * self.n_levels * (layout > PACKED_BITS) :])

    def look_up(self, slot: Slot, marks: Reals) -> int:
        """Replace each sample by its level, and write its cell, moved by the offset. Returns whether all are marks."""
        width, r = padded(self.n_antennas), slot[self.samples]
        bad = like(r, 0.0)
        for row in range(2 * self.n_pilots):
            for n in range(0, width, LANES):
                i = row * width + n
                x, mark = if_less(load(self.live, n), 0.5, marks[0], load(r, i)), like(r, marks[0])
                level, lower, upper = like(r, self.levels[0]), like(r, self.edges[0]), like(r, self.edges[1])
                for c in range(1, self.n_levels):
                    border = marks[self.n_levels + c]
                    mark, level = if_less(x, border, mark, marks[c]), if_less(x, border, level, self.levels[c])
                    lower = if_less(x, border, lower, self.edges[c])
                    upper = if_less(x, border, upper, self.edges[c + 1])
                bad = maximum(bad, if_less(absolute(x - mark), min(self.tolerance, TOLERANCE), 0.0, 1.0))
                if self.offset:
                    moved = load(self.offsets, i) * (self.offset / self.level)
                    lower, upper = lower - moved, upper - moved
                store(r, i, level)
                store(slot[self.lower], i, lower)
                store(slot[self.upper], i, upper)
        slot.e_flops += self.read_flops
        return int(largest(bad) == 0)

    def values(self, slot: Slot, n: int, block: Reals) -> None:
        """The levels."""
        for row in range(2 * self.n_pilots):
            store(block, row * LANES, load(slot[self.samples], row * padded(self.n_antennas) + n))

    def noise_floor(self, slot: Slot) -> float:
        """A deviation of a quarter of the mean cell, over √P. A weak user sees only the inner threshold."""
        cell = 2 * slot[self.units].level / self.n_levels
        return min(cell * cell, 1 / self.n_pilots) / (8 * self.n_pilots)

    def bounds(self, slot: Slot, i: int) -> tuple[Vec, Vec]:
        """The cells of samples i…i+15, in normalised units."""
        return load(slot[self.lower], i) * slot[self.units].level, load(slot[self.upper], i) * slot[self.units].level

    def cell(self, slot: Slot, i: int, mean: Vec, precision: Vec) -> tuple[Vec, Vec, Vec]:
        """The standardised cell, mirrored so that its centre is not negative: sign, start, width."""
        lower, upper = self.bounds(slot, i)
        above, below = lower - mean, mean - upper
        width = minimum((upper - lower) * precision, OPEN)
        return if_less(above, below, -1.0, 1.0), maximum(above, below) * precision, width

    def step(self, slot: Slot, i: int, mean: Vec, precision: Vec) -> tuple[Vec, Vec]:
        """The moments of a truncated Gaussian."""
        sign, start, width = self.cell(slot, i, mean, precision)
        shift, curvature, _, _ = truncated(start, width, True)
        return sign * shift, minimum(maximum(curvature, 0.0), 1.0)

    def coarse_step(self, slot: Slot, i: int, mean: Vec, precision: Vec) -> tuple[Vec, Vec]:
        """In half the operations."""
        sign, start, width = self.cell(slot, i, mean, precision)
        shift, curvature = coarse_truncated(start, width)
        return sign * shift, minimum(absolute(curvature), 1.0)

    def nearest_edges(self, slot: Slot, n: int, means: Reals, out: Reals) -> None:
        """The lower or the upper one."""
        for row in range(2 * self.n_pilots):
            i, mean = row * padded(self.n_antennas) + n, load(means, row * LANES)
            lower, upper = self.bounds(slot, i)
            store(out, row * LANES, if_less(mean - lower, upper - mean, lower, upper))
        slot.e_flops += 8 * self.n_pilots * LANES
