"""The messages of a span's symbols, and what the constellation makes of them.

An estimate's error is the same in every symbol, and a transmitter has an error of its own. So a user's message
y = k/p is taken as gain · a + noise of the variance 1/p + excess, where both numbers are fitted over the span.
"""

from fastem_kernels.denoiser.constellation import MOST_BITS, Constellation
from fastem_kernels.linear.link import Link
from fastem_kernels.numerics.algebra import COLUMN
from fastem_kernels.runtime.memory import Reals, as_reals
from fastem_kernels.runtime.simd import LANES, Vec, if_less, like, load, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch, Table, virtual
from fastem_kernels.solver.elements import Elements

FIT_STEPS = 4
ROUGH_CELLS = 64  # the vectors of a fit that writes no LLRs: they give the excess to a tenth
# The prior of a gain has the mean 1. Its variance is this share of the channel's relative error, of which only the part
# along the channel counts, plus what a transmitter's own error leaves.
ALONG, LEAST_DOUBT = 0.2, 1e-4


class Symbols(Table):
    """`p` and `k` have the streams of each group of the span, and `soft` and `leans` only the users."""

    link: Link
    elements: Elements
    constellation: Constellation
    p: Scratch
    k: Scratch
    soft: Scratch
    leans: Scratch  # how far each soft symbol follows the noise of its message, times that noise's variance
    gains: DoubleScratch
    excesses: DoubleScratch
    misfits: DoubleScratch  # each user's residual power, over what its messages claim
    room: Scratch

    def at(self, main: Slot, frame: int, group: int, streams: int, u: int) -> int:
        """Where a stream's two vectors are, in an array of the span."""
        return (((frame - main[self.link.block].first) * self.link.n_groups + group) * streams + u) * COLUMN

    def message(self, main: Slot, frame: int, group: int, u: int, axis: int) -> tuple[Vec, Vec]:
        """p and k."""
        i = self.at(main, frame, group, main[self.link.block].n_streams, u) + axis * LANES
        return load(main[self.p], i), load(main[self.k], i)

    def trust(self, slot: Slot) -> None:
        """Take all messages as they are."""
        for u in range(self.link.n_users):
            slot[self.gains][u], slot[self.excesses][u], slot[self.misfits][u] = 1.0, 0.0, 1.0

    def corrected(self, main: Slot, u: int, p: Vec, k: Vec) -> tuple[Vec, Vec, Vec]:
        """The message of the constellation's point, and the share of its precision that the excess leaves."""
        keep, gain = 1.0 / (p * main[self.excesses][u] + 1.0), main[self.gains][u]
        return p * keep * (gain * gain), k * keep * gain, keep

    @virtual
    def denoise(self, slot: Slot, main: Slot, frame: int, group: int, u: int, axis: int, out: Reals) -> None:
        """Write the mean and the variance of the point that was sent, and the share `keep`."""
        elements, (p, k) = self.elements, self.message(main, frame, group, u, axis)
        p, k, keep = self.corrected(main, u, p, k)
        present, orders = elements.present[elements.cell(frame, group, u)], elements.order(main, frame, group, u)
        mean, variance = self.constellation.denoise(slot, present, orders, p, k)
        store(out, 0, mean)
        store(out, LANES, variance)
        store(out, COLUMN, keep)
        slot.m_flops += 7 * LANES

    @virtual
    def fit(self, slot: Slot, count: int, u: int, rough: int) -> None:
        """Move a user's gain and excess by EM, over this many frames."""
        link, room = self.link, slot[self.room]
        n_cells = 2 * count * link.n_groups
        stride = n_cells // ROUGH_CELLS | 1 if rough else 1
        for _ in range(FIT_STEPS):
            along = energy = misfit = mass = claimed = like(room, 0.0)
            gain = slot[self.gains][u]
            for cell in range(0, n_cells, stride):
                frame, group, axis = (
                    slot[link.block].first + (cell >> 1) // link.n_groups,
                    (cell >> 1) % link.n_groups,
                    cell & 1,
                )
                self.denoise(slot, slot, frame, group, u, axis, room)
                (p, k), mean, variance = self.message(slot, frame, group, u, axis), load(room, 0), load(room, LANES)
                noise = 1.0 / p
                weight, y = (
                    if_less(self.elements.order(slot, frame, group, u), 1.0, 0.0, p * load(room, COLUMN)),
                    k * noise,
                )
                miss = y - mean * gain
                along, energy = along + weight * y * mean, energy + weight * (mean * mean + variance * 0.5)
                misfit += weight * weight * (miss * miss * 2.0 + variance * (gain * gain) - noise)
                mass, claimed = mass + weight * weight, claimed + weight * weight * noise
            prior = max(slot[link.energies][u], 1e-300) / (
                ALONG * slot[link.doubts][u] + LEAST_DOUBT * slot[link.energies][u] + 1e-300
            )
            slot[self.gains][u] = max((total(along) + prior) / (total(energy) + prior), 0.1)
            excess, chance = max(total(misfit) / max(total(mass), 1e-30), 1e-30), 2 / max(total(mass), 1e-30)
            slot[self.excesses][u] = max(excess - chance / excess, 0.0)
            slot[self.misfits][u] = 1 + total(misfit) / max(total(claimed), 1e-30)
            slot.m_flops += LANES * (27 * ((n_cells + stride - 1) // stride) + 7)

    @virtual
    def write(
        self, slot: Slot, main: Slot, frame: int, cell: int, axis: int, n_bits: int, weights: Reals, llr: int
    ) -> None:
        """The LLRs of a cell's lanes of this order, under these weights. Those of a user without a channel are zero."""
        elements, link, room = self.elements, self.link, slot[self.room]
        group, u = cell // link.n_users, cell % link.n_users
        store(room, LANES, elements.order(main, frame, group, u))
        places, out = (
            elements.places[elements.cell(frame, group, u) * LANES :],
            as_reals(llr, room)[frame * elements.stride + axis :],
        )
        for bit in range(n_bits):
            store(
                room,
                0,
                self.constellation.llr(slot, n_bits, bit, weights) if main[link.energies][u] else like(room, 0.0),
            )
            for lane in range(LANES):
                if room[LANES + lane] == n_bits:
                    out[places[lane] + 2 * bit] = room[lane]

    @virtual
    def decide(self, slot: Slot, main: Slot, frame: int, llr: int) -> None:
        """Write a frame's LLRs."""
        link, elements = self.link, self.elements
        for cell in range(link.n_groups * link.n_users):
            group, u = cell // link.n_users, cell % link.n_users
            for axis in range(2):
                p, k = self.message(main, frame, group, u, axis)
                p, k, _ = self.corrected(main, u, p, k)
                for n_bits in range(1, MOST_BITS + 1):
                    if elements.present[elements.cell(frame, group, u)] >> n_bits & 1:
                        self.write(
                            slot, main, frame, cell, axis, n_bits, self.constellation.weigh(slot, n_bits, p, k), llr
                        )
        slot.m_flops += 14 * LANES * link.n_groups * link.n_users

    @virtual
    def soften(self, slot: Slot, main: Slot, frame: int) -> None:
        """Write a frame's soft symbols, known ones among them, and their leans."""
        link, room = self.link, slot[self.room]
        for cell in range(link.n_groups * link.n_users):
            group, u = cell // link.n_users, cell % link.n_users
            for axis in range(2):
                self.denoise(slot, main, frame, group, u, axis, room)
                i = self.at(main, frame, group, link.n_users, u) + axis * LANES
                store(main[self.soft], i, load(room, 0) + self.elements.value(main, frame, group, u, axis))
                store(main[self.leans], i, load(room, LANES) * load(room, COLUMN) * (main[self.gains][u] / 2))
        slot.m_flops += 6 * LANES * link.n_groups * link.n_users
