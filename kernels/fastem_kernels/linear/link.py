"""The linear map of detection: the channel, which comes with each call, and a site for each sample behind it."""

from fastem_kernels.adc.base import Adc
from fastem_kernels.adc.layouts import sample_bits
from fastem_kernels.numerics.algebra import copy, fill
from fastem_kernels.output.likelihood import Response
from fastem_kernels.runtime.memory import Ints, Reals, as_bytes
from fastem_kernels.runtime.simd import LANES, like, load, maximum, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch, State, Table, virtual

FAINTEST = 1e-9  # of the mean power: the least noise, which keeps the precisions within float32


class Block(State):
    """The samples of one call."""

    source: int = 0
    layout: int = 0
    n_symbols: int = 0
    llr: int = 0
    noise_var: float = 1.0
    unit: float = 1.0  # the physical size of a normalised sample


class Link(Table):
    """A *frame* is what is detected together: 16 narrowband symbols, or the subcarriers of one OFDM symbol.

    Its *items*, symbols or subcarriers, lie across the lanes in `n_groups` groups. Each item has a real unknown for
    each user and axis.
    """

    adc: Adc
    block: Block
    response: Response
    n_antennas: int
    n_users: int
    n_taps: int
    n_items: int
    n_groups: int
    per_frame: int  # symbols
    targets: Ints  # each item's place in the output
    first_live: int
    occupancy: float  # the share of the subcarriers in use
    visible: float  # the share of the channel's error that can change a sample
    floor: float  # the least noise, over the signal's power
    offset: float  # the physical RMS of D
    offsets: Reals  # planes of D over that: (P, N), or none
    load_flops: int
    refit_flops: int
    forward_flops: int  # which the first pass saves
    correlate_flops: int
    channel: Scratch  # planes of c·h, (U·L, N)
    noises: Scratch  # w: each antenna's noise, with the channel's error
    powers: Scratch  # and its signal's power
    energies: DoubleScratch  # of each user's channel
    mean: Scratch  # these four for each group: the posterior of its unknowns,
    covariance: Scratch
    hessian: Scratch  # and what the sites say of them
    natural: Scratch

    @virtual
    def load(self, slot: Slot, h: Reals, errors: Reals, detecting: int) -> None:
        """Take planes of the channel and of its error variance, both normalised, and the noise of the slot."""
        width, rows, channel = self.response.width, self.n_users * self.n_taps, slot[self.channel]
        self.adc.normalise(slot, slot[self.block].unit)
        copy(h, channel, 2 * rows * width)
        fill(slot[self.powers], 0.0, width)
        for n in range(0, width, LANES):
            self.response.turn(channel, n, rows, 1.0, channel)
        power = 0.0
        for u in range(self.n_users):
            energy = like(h, 0.0)
            for i in range(2 * u * self.n_taps * width, 2 * (u + 1) * self.n_taps * width, width):
                for n in range(0, width, LANES):
                    square = load(channel, i + n) * load(channel, i + n)
                    energy += square
                    store(slot[self.powers], n, load(slot[self.powers], n) + square)
            slot[self.energies][u] = total(energy)
            power += slot[self.energies][u] / self.n_antennas
        least = max(self.floor * power * self.occupancy, FAINTEST * power, 1e-30)
        for n in range(0, width, LANES):
            error = like(h, 0.0)
            for i in range(n, rows * width, width):
                error += load(errors, i)
            noise = (
                error * load(self.response.powers, n) * (self.occupancy * self.visible)
                + slot[self.block].noise_var / slot[self.block].unit / slot[self.block].unit
            )
            own = load(slot[self.powers], n) * (self.floor * self.occupancy)
            store(slot[self.noises], n, maximum(maximum(noise, own), least))
        self.prepare(slot, detecting)
        slot.e_flops += self.load_flops

    def level(self, slot: Slot) -> float:
        """The physical value of a sample of 1. For signs it is the size of the block's first."""
        return self.adc.scale_of(
            as_bytes(slot[self.block].source),
            slot[self.block].layout,
            self.first_live * sample_bits(slot[self.block].layout),
        )

    def snr(self, slot: Slot) -> float:
        """Of a sample, with all users together."""
        signal = noise = 0.0
        for n in range(self.n_antennas):
            signal, noise = signal + slot[self.powers][n], noise + slot[self.noises][n]
        return signal / noise

    def n_frames(self, slot: Slot) -> int:
        """Of the block."""
        return (slot[self.block].n_symbols + self.per_frame - 1) // self.per_frame

    def count(self, slot: Slot, frame: int) -> int:
        """The items of a frame. Only the last narrowband one may be short."""
        return self.n_items - max((frame + 1) * self.per_frame - slot[self.block].n_symbols, 0)

    @virtual
    def prepare(self, slot: Slot, detecting: int) -> None:
        """Lay the channel out for products; and for `refit`, if `detecting`, or else for `correlate`."""
        raise NotImplementedError

    @virtual
    def read(self, slot: Slot, frame: int) -> int:
        """Take in a frame's samples. Returns whether they are outputs of the quantizer."""
        raise NotImplementedError

    @virtual
    def refit(self, slot: Slot, first: int, taken: float) -> None:
        """Move the sites this share of the way, from `mean` and `covariance`, and write `hessian` and `natural`.

        The `first` pass starts from flat sites and the prior, which makes it Bussgang's decomposition.
        """
        raise NotImplementedError

    @virtual
    def correlate(self, slot: Slot, curvature: Reals) -> None:
        """Take `mean` as pilots: add to the slope in the channel, and each antenna's mean precision to `curvature`."""
        raise NotImplementedError

    @virtual
    def collect(self, slot: Slot, out: Reals) -> None:
        """Write that slope, as planes."""
        raise NotImplementedError
