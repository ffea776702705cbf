"""The exact posterior of a few narrowband users behind signs, over every vector of their symbols.

Saturated signs show little but a vector's direction. Many vectors of a few symbols differ by little else, and no
Gaussian message describes that.
"""

from fastem_kernels.linear.link import Link
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import COLUMN, TILE, fill, mix_rows, update_tile
from fastem_kernels.numerics.special import LOG2_E, LOG_ROOT_2PI, exp2, log, mills
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import (
    LANES,
    absolute,
    first_lanes,
    if_less,
    is_double,
    like,
    load,
    maximum,
    minimum,
    sqrt,
    store,
)
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, Table, virtual
from fastem_kernels.solver.symbols import Symbols

MOST_VECTORS = 4096
FARTHEST = 1e3  # deviations from the threshold, whose square float32 still adds up


class Enumerator(Table):
    """It serves no block."""

    @virtual
    def serves(self, main: Slot) -> int:
        """Whether the block's channel calls for it."""
        return 0

    @virtual
    def run(self, slot: Slot, count: int, llr: int) -> None:
        """Write the LLRs of this many frames, if `llr` is not null; and their soft symbols."""


class Enumeration(Enumerator):
    """Vector i has its levels' numbers as digits, the first user's real one highest. −x has the opposite signs, so
    only the vectors whose first digit is positive are listed.
    """

    link: Link
    symbols: Symbols
    n_bits: int  # of an axis
    n_vectors: int
    above: float  # the SNR from which it serves
    vectors: Reals  # 16 at a time: (2U, 16)
    matrix: Scratch  # the narrowband link's
    signal: Scratch  # these two are a block each
    odds: Scratch
    signs: Scratch  # and this one for each frame of the span
    scores: Scratch  # (2, 16, 16)
    tops: Scratch  # for each frame, the best score so far,
    weights: Scratch  # and the weight of each level of each axis

    def serves(self, main: Slot) -> int:
        """Below that SNR the Gaussian messages are as good."""
        return self.link.snr(main) > self.above

    def tabulate(self, slot: Slot, x: Reals) -> None:
        """For 16 vectors: half of each sample's log-odds, and in `scores` the rest of the log-likelihood."""
        link, signal, rest = self.link, slot[self.signal], like(x, 0.0)
        mix_rows(slot[self.matrix], link.n_antennas, link.n_users, x, LANES, signal, LANES)
        for n in range(link.n_antennas):
            noise = like(x, slot[link.noises][n])
            for u in range(link.n_users):
                re, im = load(x, u * COLUMN), load(x, u * COLUMN + LANES)
                noise += (re * re + im * im) * slot[link.errors][u * link.response.width + n]
            for i in range(n * COLUMN, (n + 1) * COLUMN, LANES):
                z = load(signal, i) * sqrt(2.0 / noise)
                t = minimum(absolute(z), FARTHEST)
                wrong = t * t * -0.5 - LOG_ROOT_2PI - log(mills(-t)[0])
                right = log(1.0 - exp2(wrong * LOG2_E))
                half = (right - wrong) * 0.5
                store(slot[self.odds], i, if_less(z, 0.0, -half, half))
                rest += (right + wrong) * 0.5
        store(slot[self.scores], 2 * LANES * LANES, rest)
        double = is_double(x)
        each = flops.mills(double) + 2 * flops.log(double) + flops.exp2(double) + 14
        slot.e_flops += LANES * (
            flops.mix_rows(link.n_antennas, link.n_users) + link.n_antennas * (5 * link.n_users + 2 * each)
        )

    def add(self, slot: Slot, index: int, first: int, sharpness: float) -> None:
        """Weigh 16 vectors and their opposites for the frame at this place of the span."""
        link, scores, axes, levels = self.link, slot[self.scores], 2 * self.link.n_users, 1 << self.n_bits
        signs, weights = (
            slot[self.signs][index * link.n_antennas * COLUMN :],
            slot[self.weights][index * axes * levels * LANES :],
        )
        count, rests, before = (
            min(self.n_vectors - first, LANES),
            scores[2 * LANES * LANES :],
            load(slot[self.tops], index * LANES),
        )
        fill(scores, 0.0, LANES * LANES)
        for row in range(0, LANES, TILE):
            update_tile(
                scores[row * LANES :], LANES, slot[self.odds][row:], signs, LANES, LANES, 2 * link.n_antennas, False
            )
        top = before
        for i in range(count):
            top = maximum(absolute(load(scores, i * LANES)) + rests[i], top)
        store(slot[self.tops], index * LANES, top)
        fading = exp2((before - top) * (sharpness * LOG2_E))
        for i in range(0, axes * levels * LANES, LANES):
            store(weights, i, load(weights, i) * fading)
        for i in range(count):
            score, rest = load(scores, i * LANES), rests[i] - top
            own, opposite = exp2((rest + score) * (sharpness * LOG2_E)), exp2((rest - score) * (sharpness * LOG2_E))
            for axis in range(axes):
                level = (first + i) >> (axes - 1 - axis) * self.n_bits & levels - 1
                at, other = (axis * levels + level) * LANES, (axis * levels + (level ^ levels >> 1)) * LANES
                store(weights, at, load(weights, at) + own)
                store(weights, other, load(weights, other) + opposite)
        each = flops.exp2(is_double(scores))
        slot.m_flops += LANES * (
            4 * LANES * link.n_antennas + count * (6 + 2 * each + 2 * axes) + axes * levels + each + 2
        )

    def run(self, slot: Slot, count: int, llr: int) -> None:
        """One table for the span, and a matrix product. An excess that the messages show flattens the likelihood."""
        link, symbols, first = self.link, self.symbols, slot[self.link.block].first
        size, misfit = LANES << self.n_bits, 0.0
        for index in range(count):
            link.enter(slot, slot, first + index)
            link.adc.values(slot, 0, slot[self.signs][index * link.n_antennas * COLUMN :])
        for u in range(link.n_users):
            misfit += max(slot[symbols.misfits][u], 1.0) / link.n_users
        fill(slot[self.tops], -1e30, count * LANES)
        fill(slot[self.weights], 0.0, count * 2 * link.n_users * size)
        for start in range(0, self.n_vectors, LANES):
            self.tabulate(slot, self.vectors[2 * link.n_users * start :])
            for index in range(count):
                self.add(slot, index, start, 1 / misfit)
        for i in range(count * 2 * link.n_users):
            frame, u, axis, weights = (
                first + i // (2 * link.n_users),
                (i >> 1) % link.n_users,
                i & 1,
                slot[self.weights][i * size :],
            )
            mean, variance = symbols.constellation.moments(slot, self.n_bits, weights)
            store(slot[symbols.soft], i * LANES, first_lanes(mean, link.count(slot, frame)))
            store(slot[symbols.leans], i * LANES, first_lanes(variance * 0.5, link.count(slot, frame)))
            if llr:
                symbols.write(slot, slot, frame, u, axis, self.n_bits, weights, llr)
