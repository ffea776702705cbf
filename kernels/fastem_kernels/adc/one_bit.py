"""Signs. They are kept as bits, whatever their layout was."""

from fastem_kernels.adc.base import TOLERANCE, Adc
from fastem_kernels.adc.layouts import COMPLEX64, PACKED_BITS, part, parts, sample_bits
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import COLUMN, padded
from fastem_kernels.numerics.special import coarse_curvature, coarse_mills, quick_mills
from fastem_kernels.runtime.bits import flipped, negatives
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import ALIGNMENT, Bytes, Reals, Words, as_singles, as_words, prefetch
from fastem_kernels.runtime.simd import LANES, Vec, like, load, minimum, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch

WORD = 0xFFFFFFFF
AHEAD = 2048  # bytes. Samples are read once, so they are fetched past the cache that holds the tables


@kernel
def keep(words: Words, blocks: int, word: int) -> None:
    """Store the signs of 16 complex samples: the real parts', and a row later the imaginary parts'."""
    words[0], words[blocks] = word, word << 1 & WORD


@kernel
def take(words: Words, blocks: int, a: Vec, b: Vec, square: float) -> Vec:
    """Keep the signs of two interleaved vectors. Returns the squared errors of their squares."""
    keep(words, blocks, negatives(a, b))
    a, b = a * a - square, b * b - square
    return a * a + b * b


class OneBit(Adc):
    """Samples i…i+15 are the real parts of word i / 16, which has a 1 for each that is negative."""

    bits: Scratch

    def words(self, slot: Slot) -> Words:
        """Those of all samples."""
        return as_words(slot[self.bits])

    def read(self, slot: Slot, source: Bytes, layout: int, start: int, pitch: int, step: int, level: float) -> int:
        """Whole vectors at once. What they leave, or find fault with, is read number by number."""
        count, half = self.n_antennas, sample_bits(layout) >> 1
        whole = count & -LANES if step == 2 * half and not (start | pitch) & 7 else 0
        if not self.read_vectors(slot, source[start >> 3 :], layout, pitch >> 3, whole, level):
            whole = 0
        scale, shift = (2.0, 1.0) if layout >= PACKED_BITS else (1 / level, 0.0)
        for n in range(whole, count, LANES):
            for p in range(self.n_pilots):
                word = 0
                for i in range(2 * min(count - n, LANES)):
                    x = part(source, layout, start + p * pitch + (n + (i >> 1)) * step + (i & 1) * half) * scale + shift
                    if self.live[n + (i >> 1)] and not abs(abs(x) - 1) < TOLERANCE:
                        return 0
                    word |= int(x < 0) << (i ^ 7)
                keep(self.words(slot)[(2 * p * padded(count) + n) >> 4 :], padded(count) >> 4, word)
        return 1

    def read_vectors(self, slot: Slot, source: Bytes, layout: int, pitch: int, count: int, level: float) -> bool:
        """The first `count` antennas. Returns whether the errors of their squares add up to under the tolerance."""
        model, errors = slot[self.row], like(slot[self.row], 0.0)
        plain = layout == COMPLEX64 and 1e-6 < level < 1e6  # whose fourth power float32 holds
        centre, square = (-0.5, 0.25) if layout > PACKED_BITS else (0.0, level * level if plain else 1.0)
        words, blocks = self.words(slot), padded(self.n_antennas) >> 4
        for _ in range(self.n_pilots):
            if layout == PACKED_BITS:
                for n in range(count >> 4):
                    own = source[4 * n :]
                    keep(
                        words[n:],
                        blocks,
                        WORD ^ (int(own[0]) | int(own[1]) << 8 | int(own[2]) << 16 | int(own[3]) << 24),
                    )
            elif plain:
                for n in range(count >> 4):
                    a, b = (
                        like(model, load(as_singles(source), COLUMN * n)),
                        like(model, load(as_singles(source), COLUMN * n + LANES)),
                    )
                    errors += take(words[n:], blocks, a, b, square)
                    prefetch(source, 4 * COLUMN * n + AHEAD)
                    prefetch(source, 4 * COLUMN * n + AHEAD + ALIGNMENT)
            else:
                for n in range(count >> 4):
                    a, b = (
                        parts(model, source, layout, COLUMN * n, 1 / level),
                        parts(model, source, layout, COLUMN * n + LANES, 1 / level),
                    )
                    errors += take(words[n:], blocks, a - centre, b - centre, square)
            source, words = source[pitch:], words[2 * blocks :]
        slot.e_flops += flops.read_signs(self.n_pilots * count, layout == PACKED_BITS, plain)
        return total(errors) < (TOLERANCE * square) ** 2

    def values(self, slot: Slot, n: int, block: Reals) -> None:
        """±1."""
        for row in range(2 * self.n_pilots):
            store(block, row * LANES, self.signed(slot, row * padded(self.n_antennas) + n, like(block, 1.0)))

    def signed(self, slot: Slot, i: int, x: Vec) -> Vec:
        """x times samples i…i+15."""
        return flipped(x, self.words(slot), i >> 4)

    def noise_floor(self, slot: Slot) -> float:
        """25 dB for each sample. The signs that noise flips grow in number with P·σ, so it falls past 16 pilots."""
        return 10**-2.5 * min(1.0, 16 / self.n_pilots) ** 2 / self.n_pilots

    def margin(self, slot: Slot, i: int, mean: Vec) -> Vec:
        """How far the comparator's input is above its threshold."""
        return mean

    def step(self, slot: Slot, i: int, mean: Vec, precision: Vec) -> tuple[Vec, Vec]:
        """q λ(x) and λ(x)(λ(x) + x), with x = q · margin · precision."""
        ratio, gap = quick_mills(self.signed(slot, i, self.margin(slot, i, mean) * precision))
        return self.signed(slot, i, ratio), minimum(ratio * gap, 1.0)

    def standardise(
        self, slot: Slot, n: int, rows: int, means: Reals, precisions: Reals, stride: int, out: Reals
    ) -> None:
        """Write x for these rows."""
        width = padded(self.n_antennas)
        for row in range(rows):
            margin = self.margin(slot, row * width + n, load(means, row * LANES))
            store(out, row * LANES, self.signed(slot, row * width + n, margin * load(precisions, row * stride)))

    def slopes(self, slot: Slot, n: int, precision: float, block: Reals) -> None:
        """In three short loops, so that the CPU has more samples in flight."""
        width = padded(self.n_antennas)
        store(slot[self.row], 0, precision)
        self.standardise(slot, n, 2 * self.n_pilots, block, slot[self.row], 0, block)
        for i in range(0, 2 * self.n_pilots * LANES, LANES):
            store(block, i, coarse_mills(load(block, i)))
        for row in range(2 * self.n_pilots):
            store(block, row * LANES, self.signed(slot, row * width + n, load(block, row * LANES)))

    def curvatures(
        self, slot: Slot, n: int, rows: int, means: Reals, precisions: Reals, stride: int, slopes: Reals, out: Reals
    ) -> None:
        """Likewise."""
        width = padded(self.n_antennas)
        self.standardise(slot, n, rows, means, precisions, stride, slopes)
        for i in range(0, rows * LANES, LANES):
            store(out, i, coarse_mills(load(slopes, i)))
        for row in range(rows):
            x, ratio = load(slopes, row * LANES), load(out, row * LANES)
            store(slopes, row * LANES, self.signed(slot, row * width + n, ratio))
            store(out, row * LANES, coarse_curvature(x, ratio))


class OffsetOneBit(OneBit):
    """Signs of the signal plus an offset."""

    def margin(self, slot: Slot, i: int, mean: Vec) -> Vec:
        """The threshold is −D."""
        return mean + load(self.offsets, i) * slot[self.units].offset

    def nearest_edges(self, slot: Slot, n: int, means: Reals, out: Reals) -> None:
        """Each sample has one."""
        for row in range(2 * self.n_pilots):
            store(out, row * LANES, load(self.offsets, row * padded(self.n_antennas) + n) * -slot[self.units].offset)
        slot.e_flops += 2 * self.n_pilots * LANES
