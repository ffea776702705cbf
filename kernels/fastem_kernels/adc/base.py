"""The loops over samples, written once for every quantizer."""

from fastem_kernels.adc.layouts import PACKED_BITS, part
from fastem_kernels.numerics.algebra import fill, padded
from fastem_kernels.runtime.memory import Bytes, Reals
from fastem_kernels.runtime.simd import LANES, Vec, first_lanes, like, load, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, State, Table, virtual

TOLERANCE = 1e-3  # how far a sample may lie from its level, relative to the largest level


class Units(State):
    """The quantizer's physical sizes, in normalised units."""

    level: float = 0.0
    offset: float = 0.0


class Adc(Table):
    """The observation r = Q(y + D + noise) of a signal y (P, N), with a known offset D.

    Sample i lies in 2P rows of `width` numbers: real, then imaginary parts, for each pilot.
    A subclass supplies `read`, `values`, `noise_floor` and the elementwise `step` and `coarse_step`.
    """

    n_antennas: int
    n_pilots: int
    level: float  # the physical value that a sample of 1 stands for; 0 if any one scale will do
    offset: float  # the physical RMS of D
    offsets: Reals  # D over that; empty if there is none
    live: Reals  # 1 for each antenna whose samples count, 0 for the dead and the padding
    first_live: int
    step_flops: int  # for one real sample, as is the next
    coarse_flops: int
    units: Units
    row: Scratch  # one block

    def normalise(self, slot: Slot, unit: float) -> None:
        """Take a signal of this physical size as 1."""
        slot[self.units].level, slot[self.units].offset = self.level / unit, self.offset / unit

    def scale_of(self, source: Bytes, layout: int, position: int) -> float:
        """The physical value of a sample of 1. Signs have the size of the one at this position."""
        return 1.0 if layout >= PACKED_BITS else self.level if self.level else abs(part(source, layout, position))

    @virtual
    def read(self, slot: Slot, source: Bytes, layout: int, start: int, pitch: int, step: int, level: float) -> int:
        """Take in source / level, with pilots `pitch` and antennas `step` apart. Returns whether all are outputs."""
        raise NotImplementedError

    @virtual
    def values(self, slot: Slot, n: int, block: Reals) -> None:
        """Write the samples of antennas n…n+15, over the largest level."""
        raise NotImplementedError

    def interleave(self, slot: Slot, out: Reals) -> None:
        """Write the paper's vec(R) as interleaved complex numbers, padded with zeros."""
        count, block = self.n_antennas, slot[self.row]
        fill(out, 0.0, 2 * padded(count * self.n_pilots))
        for n in range(0, count, LANES):
            self.values(slot, n, block)
            for row in range(2 * self.n_pilots):
                for lane in range(min(count - n, LANES)):
                    out[2 * ((row >> 1) * count + n + lane) + (row & 1)] = block[row * LANES + lane]

    @virtual
    def noise_floor(self, slot: Slot) -> float:
        """The noise below which the likelihood is so flat between thresholds that its peak says little."""
        raise NotImplementedError

    def step(self, slot: Slot, i: int, mean: Vec, precision: Vec) -> tuple[Vec, Vec]:
        """For y + noise ~ N(mean, precision⁻²) given samples i…i+15: its shift, and one minus its variance.

        Both are in units of the deviation. They are also the slope and the curvature of the
        log-likelihood in mean · precision.
        """
        raise NotImplementedError

    def coarse_step(self, slot: Slot, i: int, mean: Vec, precision: Vec) -> tuple[Vec, Vec]:
        """`step` for the solver, to a small share of a deviation."""
        raise NotImplementedError

    @virtual
    def slopes(self, slot: Slot, n: int, precision: float, block: Reals) -> None:
        """Replace the means in the block of antennas n…n+15 by the slopes of `step`.

        A short loop of its own is faster than one shared with the pilots: the CPU overlaps more
        of the step's long chain of operations, and its constants stay in registers.
        """
        width, scale = padded(self.n_antennas), like(block, precision)
        for row in range(2 * self.n_pilots):
            store(block, row * LANES, self.step(slot, row * width + n, load(block, row * LANES), scale)[0])

    @virtual
    def curvatures(
        self, slot: Slot, n: int, rows: int, means: Reals, precisions: Reals, stride: int, slopes: Reals, out: Reals
    ) -> None:
        """`coarse_step` on rows from sample n on. Those of `precisions` are `stride` apart; `slopes` may be `means`."""
        width = padded(self.n_antennas)
        for row in range(rows):
            i = row * LANES
            slope, curvature = self.coarse_step(slot, row * width + n, load(means, i), load(precisions, row * stride))
            store(slopes, i, slope)
            store(out, i, curvature)

    @virtual
    def nearest_edges(self, slot: Slot, n: int, means: Reals, out: Reals) -> None:
        """Write the edge of each sample's cell that is nearest to its mean, unless all are zero."""

    @virtual
    def respond(self, slot: Slot, mean: Reals, precision: Reals, slope: Reals, curvature: Reals) -> None:
        """`step` on every sample, each with its own Gaussian. Padding gives zeros."""
        width = padded(self.n_antennas)
        for row in range(2 * self.n_pilots):
            for n in range(0, width, LANES):
                i = row * width + n
                first, second = self.step(slot, i, load(mean, i), load(precision, i))
                store(slope, i, first_lanes(first, self.n_antennas - n))
                store(curvature, i, first_lanes(second, self.n_antennas - n))
        slot.e_flops += 2 * self.n_pilots * width * self.step_flops
