"""Expectation propagation among the samples, the channel and the constellation. docs/detection.md has the equations."""

from fastem_kernels.denoiser.constellation import Constellation
from fastem_kernels.linear.link import Link
from fastem_kernels.numerics import blocks
from fastem_kernels.numerics.algebra import COLUMN, combine, fill, packed
from fastem_kernels.runtime.memory import Doubles, Reals, as_reals
from fastem_kernels.runtime.simd import LANES, first_lanes, like, load, maximum, minimum, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, Table, virtual

TAKEN = 0.7  # of the step of the samples' sites; whole steps diverge at high SNR
WARM_UP = 3  # the pass from which the constellation answers: its errors would last if the messages were still rough
SETTLED = 1e-4  # a mean squared step of the soft symbols, 37 dB below their power
NEGLIGIBLE = 0.12  # or this share of their variance, over 1 + SNR: saturated signs make for many short steps
SHARPEST, FLATTEST = 500.0, 0.5  # the precisions of a symbol's posterior and of its site; the prior has 1
FITTED = 64  # the fewest items from which a user's gain and excess variance are fitted
FIT_STEPS = 5
GAIN_PRECISION = 50.0  # of that gain's prior, about 1: a deviation of a tenth


class Detector(Table):
    """Each unknown has a Gaussian site (`precisions`, `pulls`) for the constellation, and gets a message (p, k)."""

    link: Link
    constellation: Constellation
    max_passes: int
    silent_above: float  # the SNR from which the constellation does not answer
    span: int  # the most frames whose messages are kept, and fitted, together
    condition_flops: int  # these for one group
    answer_flops: int
    fit_flops: int  # and these for one vector
    llr_flops: int
    soft_flops: int
    precisions: Scratch
    pulls: Scratch
    soft: Scratch
    p: Scratch
    k: Scratch
    room: Scratch
    bits: Scratch

    @virtual
    def detect(self, slot: Slot) -> int:
        """Write the LLRs of the block, on the loaded channel. Returns whether its samples are the quantizer's."""
        link, start, size = self.link, 0, self.link.n_groups * self.link.n_users * COLUMN
        left, snr = (link.n_frames(slot) + self.span - 1) // self.span, link.snr(slot)
        while left:
            count = (link.n_frames(slot) - start + left - 1) // left
            for frame in range(count):
                if not link.read(slot, start + frame):
                    return 0
                self.propagate(slot, snr, slot[self.p][frame * size :], slot[self.k][frame * size :])
            for u in range(link.n_users):
                if self.max_passes > 1 and (count - 1) * link.n_items + link.count(slot, start + count - 1) >= FITTED:
                    self.fit(slot, start, count, u)
                self.write(slot, start, count, u)
            start, left = start + count, left - 1
        return 1

    def propagate(self, slot: Slot, snr: float, p: Reals, k: Reals) -> None:
        """Until the soft symbols of a frame have settled: refit the samples' sites, then the constellation's."""
        size = self.link.n_groups * self.link.n_users * COLUMN
        fill(slot[self.precisions], 1.0, size)
        fill(slot[self.pulls], 0.0, size)
        fill(slot[self.soft], 0.0, size)
        for n_pass in range(1, self.max_passes + 1):
            self.link.refit(slot, n_pass == 1, 1.0 if n_pass == 1 else TAKEN)
            self.condition(slot, p, k, 1)
            slot.n_passes += 1
            if snr < self.silent_above and WARM_UP <= n_pass < self.max_passes:
                change, doubt = self.answer(slot, p, k)
                if change < max(SETTLED * 2 * self.link.n_users * self.link.n_items, NEGLIGIBLE * doubt / (1 + snr)):
                    break
                self.condition(slot, p, k, 0)

    @virtual
    def condition(self, slot: Slot, p: Reals, k: Reals, sending: int) -> None:
        """The posterior under all sites. If `sending`, also each unknown's message, which leaves its own site out."""
        link, size, room = self.link, 2 * self.link.n_users, slot[self.room]
        for group in range(link.n_groups):
            first, entries = group * size * LANES, group * packed(size, 0) * LANES
            precisions, pulls, mean = slot[self.precisions][first:], slot[self.pulls][first:], slot[link.mean][first:]
            covariance = slot[link.covariance][entries:]
            blocks.invert(slot[link.hessian][entries:], precisions, size, LANES, room, covariance)
            combine(1.0, slot[link.natural][first:], 1.0, pulls, room, size * LANES)
            blocks.multiply(covariance, size, LANES, room, LANES, mean, LANES)
            for i in range(size * sending):
                inverse = 1.0 / load(covariance, packed(i, i) * LANES)
                store(p, first + i * LANES, maximum(inverse - load(precisions, i * LANES), 1e-6))
                store(k, first + i * LANES, load(mean, i * LANES) * inverse - load(pulls, i * LANES))
        slot.m_flops += link.n_groups * (self.condition_flops + 4 * sending * size * LANES)

    def answer(self, slot: Slot, p: Reals, k: Reals) -> tuple[float, float]:
        """Move the constellation's sites half way, but never past the message's precision.

        Returns the squared step of the soft symbols, and their variance.
        """
        doubt = like(p, 0.0)
        precisions, pulls, soft, change = slot[self.precisions], slot[self.pulls], slot[self.soft], like(p, 0.0)
        for i in range(0, self.link.n_groups * self.link.n_users * COLUMN, LANES):
            own, (mean, variance) = load(p, i), self.constellation.denoise(slot, load(p, i), load(k, i))
            site = maximum(minimum(1.0 / maximum(variance, 1 / SHARPEST) - own, own), FLATTEST)
            store(precisions, i, (load(precisions, i) + site) * 0.5)
            store(pulls, i, (load(pulls, i) + mean * (site + own) - load(k, i)) * 0.5)
            step = mean - load(soft, i)
            change, doubt = change + step * step, doubt + variance
            store(soft, i, mean)
        slot.m_flops += self.link.n_groups * self.answer_flops
        return total(change), total(doubt) / 2

    @virtual
    def fit(self, slot: Slot, start: int, count: int, u: int) -> None:
        """Correct a user's messages k/p ≈ gain · a + noise by EM. An estimate's error is the same in every symbol."""
        link, p, k, gain, excess = self.link, slot[self.p][u * COLUMN :], slot[self.k][u * COLUMN :], 1.0, 0.0
        for _ in range(FIT_STEPS):
            along = energy = misfit = mass = like(p, 0.0)
            for group in range(count * link.n_groups):
                lanes = link.count(slot, start + group // link.n_groups) - group % link.n_groups * LANES
                for i in range(group * link.n_users * COLUMN, (group * link.n_users + 1) * COLUMN, LANES):
                    noise = 1.0 / load(p, i)
                    y, weight = load(k, i) * noise, 1.0 / (noise + excess)
                    mean, variance = self.constellation.denoise(slot, weight, weight * y * (1 / gain))
                    weight, miss = first_lanes(weight, lanes), y * (1 / gain) - mean
                    along, energy = along + weight * y * mean, energy + weight * (mean * mean + variance * 0.5)
                    misfit, mass = (
                        misfit + weight * weight * (miss * miss * 2.0 + variance - noise),
                        mass + weight * weight,
                    )
            gain = (total(along) + GAIN_PRECISION) / (total(energy) + GAIN_PRECISION)
            excess = max(total(misfit) / max(total(mass), 1e-30), 0.0)
        for group in range(count * link.n_groups):
            for i in range(group * link.n_users * COLUMN, (group * link.n_users + 1) * COLUMN, LANES):
                shrink = 1.0 / (load(p, i) * excess + 1.0)
                store(p, i, load(p, i) * shrink)
                store(k, i, load(k, i) * shrink * (1 / gain))
        slot.m_flops += 2 * count * link.n_groups * self.fit_flops

    def place(self, slot: Slot, frame: int, item: int, u: int, axis: int) -> Reals:
        """The LLRs of one axis of a symbol, which are two apart."""
        link = self.link
        symbol = (frame * link.n_items + link.targets[item]) * link.n_users + u
        return as_reals(slot[link.block].llr, slot[self.bits])[2 * self.constellation.n_bits * symbol + axis :]

    @virtual
    def write(self, slot: Slot, start: int, count: int, u: int) -> None:
        """The LLRs of one user. They are zero if its channel is."""
        link, bits, n_bits = self.link, slot[self.bits], self.constellation.n_bits
        for group in range(count * link.n_groups):
            frame, first = start + group // link.n_groups, group % link.n_groups * LANES
            for axis in range(2):
                i = (group * link.n_users + u) * COLUMN + axis * LANES
                self.constellation.llrs(slot, load(slot[self.p], i), load(slot[self.k], i), bits)
                fill(bits, 0.0, n_bits * LANES * (slot[link.energies][u] == 0))
                for lane in range(min(link.count(slot, frame) - first, LANES)):
                    out = self.place(slot, frame, first + lane, u, axis)
                    for bit in range(n_bits):
                        out[2 * bit] = bits[bit * LANES + lane]
        slot.m_flops += 2 * count * link.n_groups * self.llr_flops

    @virtual
    def recall(self, slot: Slot, frame: int, u: int, sums: Doubles) -> None:
        """Put a user's soft symbols into the link's `mean`, from the LLRs. Writes their summed power and variance."""
        link, bits, n_bits = self.link, slot[self.bits], self.constellation.n_bits
        energy = doubt = like(bits, 0.0)
        for first in range(0, link.n_items, LANES):
            lanes = min(link.count(slot, frame) - first, LANES)
            for axis in range(2):
                fill(bits, 0.0, n_bits * LANES)
                for lane in range(lanes):
                    for bit in range(n_bits):
                        bits[bit * LANES + lane] = self.place(slot, frame, first + lane, u, axis)[2 * bit]
                mean, variance = self.constellation.expected(bits)
                store(slot[link.mean], 2 * first * link.n_users + u * COLUMN + axis * LANES, mean)
                energy, doubt = energy + mean * mean, doubt + first_lanes(variance, lanes)
        slot.m_flops += 2 * link.n_groups * self.soft_flops
        sums[0], sums[1] = total(energy), total(doubt)
