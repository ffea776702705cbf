"""The loops over samples, written once for every quantizer."""

from fastem_kernels.numerics.algebra import padded
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, Vec, first_lanes, like, load, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, Table, virtual

TOLERANCE = 1e-3  # how far a sample may lie from its level, relative to the largest level


class Adc(Table):
    """The observation r = Q(y + D + noise) of a signal y (P, N), with a known offset D.

    `samples` and `offsets` have 2P rows of `width` numbers: real, then imaginary parts, for each pilot.
    A subclass supplies `admit`, `noise_floor` and the elementwise `step` and `coarse_step`.
    """

    n_antennas: int
    n_pilots: int
    level: float  # the physical value that a sample of 1 stands for; 0 if any one scale will do
    offset: float  # the physical RMS of D
    offsets: Reals  # D over that; empty if there is none
    live: Reals  # 1 for each antenna whose samples count, 0 for the dead and the padding
    first_live: int
    admit_flops: int
    step_flops: int  # for one real sample, as is the next
    coarse_flops: int
    samples: Scratch

    @virtual
    def admit(self, slot: Slot) -> int:
        """Prepare the samples for `step` at `slot.unit`. Return whether all are outputs of the quantizer."""
        raise NotImplementedError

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
    def curvatures(self, slot: Slot, n: int, precision: float, block: Reals, out: Reals) -> None:
        """As `slopes`, with the curvatures in the block `out`."""
        width, scale = padded(self.n_antennas), like(block, precision)
        for row in range(2 * self.n_pilots):
            slope, curvature = self.coarse_step(slot, row * width + n, load(block, row * LANES), scale)
            store(block, row * LANES, slope)
            store(out, row * LANES, curvature)

    @virtual
    def cavities(self, slot: Slot, n: int, means: Reals, precisions: Reals, slopes: Reals, curvatures: Reals) -> None:
        """`coarse_step` on the block of antennas n…n+15, each sample with its own Gaussian."""
        width = padded(self.n_antennas)
        for row in range(2 * self.n_pilots):
            i = row * LANES
            slope, curvature = self.coarse_step(slot, row * width + n, load(means, i), load(precisions, i))
            store(slopes, i, slope)
            store(curvatures, i, curvature)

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
