"""The linear map of detection: the channel, which comes with each call, and a site for each sample behind it.

Kernels here take two workspaces. `main` holds the channel and all that lasts from one stage to the next. `slot` is the
scratch of the thread at work, and may be the same.
"""

from fastem_kernels.adc.base import Adc
from fastem_kernels.numerics.algebra import COLUMN, packed
from fastem_kernels.output.likelihood import Response
from fastem_kernels.runtime.memory import Doubles, Ints, Reals
from fastem_kernels.runtime.simd import LANES, like, load, maximum, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch, State, Table, virtual

FAINTEST = 1e-9  # of the mean power: the least noise, which keeps the precisions within float32
CURVATURE, SLOPE, RADIAL, SQUARES = range(4)  # a frame's sums over its samples: c, g² and cμ² in deviations, and μ²


class Block(State):
    """The samples of one call."""

    source: int = 0
    layout: int = 0
    level: float = 1.0  # the physical value of a sample of 1
    n_symbols: int = 0
    unit: float = 1.0  # the physical size of a normalised sample
    noise: float = 1.0  # σ², normalised
    n_streams: int = 0  # the users, then any interferers
    interference: float = 0.0  # the power of those in a sample
    moving: int = 0  # whether the channel has a slope over the span
    first: int = 0  # the frame that opens the span


class Link(Table):
    """A *frame* is what is detected together: 16 narrowband symbols, or the subcarriers of one OFDM symbol.

    Its *items*, symbols or subcarriers, lie across the lanes in `n_groups` groups. Each item has a real unknown for
    each stream and axis. A *span* of frames keeps its sites at once.
    """

    adc: Adc
    response: Response
    block: Block
    n_antennas: int
    n_users: int
    max_streams: int
    n_rows: int  # of a stream's channel
    n_items: int
    n_groups: int
    per_frame: int  # symbols
    span: int
    first_live: int
    visible: float  # the share of the channel's error that can change a sample
    floor: float  # the least noise, over the signal's power
    offset: float  # the physical RMS of D
    offsets: Reals  # planes of D over that: (P, N), or none
    channel: Scratch  # planes of c·h, (streams · rows, N)
    errors: Scratch  # (U, N): what each user's error adds to a sample
    noises: Scratch  # w: each antenna's noise
    powers: Scratch  # and its signal's power
    energies: DoubleScratch  # of each user's channel
    doubts: DoubleScratch  # and of its error
    mean: Scratch  # for each group, the posterior of its unknowns
    covariance: Scratch
    hessians: Scratch  # for each frame of the span and group, what the sites say of them
    naturals: Scratch
    sums: DoubleScratch  # for each frame of the span

    def size(self, main: Slot) -> int:
        """The real unknowns of an item."""
        return 2 * main[self.block].n_streams

    def natural(self, main: Slot, frame: int) -> Reals:
        """Hᵀρ of a frame."""
        return main[self.naturals][(frame - main[self.block].first) * self.n_groups * self.max_streams * COLUMN :]

    def hessian(self, main: Slot, frame: int) -> Reals:
        """HᵀΛH."""
        entries = self.n_groups * packed(2 * self.max_streams, 0) * LANES
        return main[self.hessians][(frame - main[self.block].first) * entries :]

    def sums_of(self, main: Slot, frame: int) -> Doubles:
        """Those of a frame's last pass."""
        return main[self.sums][(SQUARES + 1) * (frame - main[self.block].first) :]

    def n_frames(self, main: Slot) -> int:
        """Of the block."""
        return (main[self.block].n_symbols + self.per_frame - 1) // self.per_frame

    def count(self, main: Slot, frame: int) -> int:
        """The items of a frame. Only the last narrowband one may be short."""
        return self.n_items - max((frame + 1) * self.per_frame - main[self.block].n_symbols, 0)

    @virtual
    def take(self, slot: Slot, h: Reals, errors: Reals, factor: float) -> None:
        """Take planes of the users' channels and of their error variance, in units of `factor`."""
        width, rows, channel = self.response.width, self.n_users * self.n_rows, slot[self.channel]
        slot[self.block].n_streams, slot[self.block].interference = self.n_users, 0.0
        for i in range(0, 2 * rows * width, LANES):
            store(channel, i, load(h, i) * factor)
        for n in range(0, width, LANES):
            self.response.turn(channel, n, rows, 1.0, channel)
        for u in range(self.n_users):
            energy = doubt = like(h, 0.0)
            for n in range(0, width, LANES):
                error = like(h, 0.0)
                for row in range(u * self.n_rows, (u + 1) * self.n_rows):
                    re, im = load(channel, 2 * row * width + n), load(channel, (2 * row + 1) * width + n)
                    energy, error = energy + re * re + im * im, error + load(errors, row * width + n)
                error = error * factor * factor * load(self.response.powers, n)
                doubt += error
                store(slot[self.errors], u * width + n, error * self.visible)
            slot[self.energies][u], slot[self.doubts][u] = total(energy), total(doubt)
        slot.e_flops += (13 * rows + 5 * self.n_users) * width + 2 * self.n_users * LANES

    def set_noises(self, slot: Slot) -> None:
        """Each antenna's noise from σ² and its signal's power, without the channel's error."""
        width, powers, mean = self.response.width, slot[self.powers], 0.0
        for n in range(self.n_antennas):
            mean += powers[n] / self.n_antennas
        least = max(slot[self.block].noise, max(self.floor, FAINTEST) * mean, 1e-30)
        for n in range(0, width, LANES):
            store(slot[self.noises], n, maximum(load(powers, n) * self.floor, least))
        slot.e_flops += width

    def error(self, main: Slot) -> float:
        """What the channels' error adds to a sample, as the mean over antennas."""
        sums = like(main[self.errors], 0.0)
        for i in range(0, self.n_users * self.response.width, LANES):
            sums += load(main[self.errors], i)
        return total(sums) / self.n_antennas

    @virtual
    def snr(self, main: Slot) -> float:
        """Of a sample, with all users together and their error as noise."""
        signal = 0.0
        for n in range(self.n_antennas):
            signal += main[self.powers][n] / self.n_antennas
        return signal / (max(main[self.block].noise, self.floor * signal, 1e-30) + self.error(main))

    @virtual
    def prepare(self, slot: Slot) -> None:
        """Lay the streams' channels out for `refit`, under the block's noise."""
        raise NotImplementedError

    @virtual
    def enter(self, slot: Slot, main: Slot, frame: int) -> int:
        """Take in a frame's samples. Returns whether they are outputs of the quantizer."""
        raise NotImplementedError

    @virtual
    def refit(self, slot: Slot, main: Slot, frame: int, flat: int, taken: float) -> None:
        """Move the sites this share of the way, from `mean` and `covariance`, and write the frame's Gaussian.

        From `flat` sites and the symbols' prior, that is Bussgang's decomposition.
        """
        raise NotImplementedError

    @virtual
    def resume(self, slot: Slot, main: Slot, frame: int) -> None:
        """In a slot: write the frame's Gaussian from the sites that it had under the channel before this one."""

    @virtual
    def forget(self, slot: Slot) -> None:
        """Clear what `correlate` adds up."""
        raise NotImplementedError

    @virtual
    def correlate(self, slot: Slot, frames: Ints, count: int, soft: Reals, doubts: Reals) -> None:
        """Add what the sites of these frames of the span say of the channels, with the soft symbols for pilots.

        A soft symbol leans toward the noise of its own samples. `doubts` holds that lean, which is taken out.
        """
        raise NotImplementedError

    @virtual
    def collect(self, slot: Slot, slope: Reals, weights: Reals, gram: Doubles) -> None:
        """Write the sums as the slope at `channel`, and the precision weights[n] · gram, whose rows are planes."""
        raise NotImplementedError
