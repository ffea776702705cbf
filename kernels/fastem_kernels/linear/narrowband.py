"""A flat channel, with a variance for each sample: `Antennas`, with symbols in the lanes and antennas for pilots."""

import math

from fastem_kernels.adc.layouts import COMPLEX128, PACKED_BITS, part, sample_bits
from fastem_kernels.linear.link import Link
from fastem_kernels.numerics.algebra import COLUMN, copy, fill, mix_real_rows, packed
from fastem_kernels.numerics.columns import sample
from fastem_kernels.output.sites import move_site, without_site
from fastem_kernels.runtime.memory import Reals, as_bytes
from fastem_kernels.runtime.simd import LANES, like, load, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch


class Narrowband(Link):
    """A block has two vectors for each antenna, real and imaginary."""

    period: int  # of the offsets, in symbols
    rows: DoubleScratch  # a frame's samples, antenna by antenna
    matrix: Scratch  # A, real: (2N, 2U)
    adjoint: Scratch
    spreads: Scratch  # as in `Antennas`
    outers: Scratch
    slope: Scratch  # in the channel: planes
    shifts: Scratch  # D, normalised; this and the rest are one block each
    signal: Scratch
    variance: Scratch
    precisions: Scratch
    pulls: Scratch
    means: Scratch
    scales: Scratch
    slopes: Scratch
    curvatures: Scratch

    def prepare(self, slot: Slot, detecting: int) -> None:
        """A, and the products of its columns."""
        size, samples, width = 2 * self.n_users, 2 * self.n_antennas, self.response.width
        entries, channel, outers, spreads = packed(size, 0), slot[self.channel], slot[self.outers], slot[self.spreads]
        fill(slot[self.slope], 0.0, size * width)
        fill(slot[self.shifts], 0.0, samples * LANES)
        for m in range(samples):
            row, entry = slot[self.matrix][m * size :], 0
            for u in range(0, size, 2):
                re, im = channel[u * width + (m >> 1)], channel[(u + 1) * width + (m >> 1)]
                row[u], row[u + 1] = (im, re) if m & 1 else (re, -im)
            for i in range(size * detecting):
                slot[self.adjoint][i * samples + m] = row[i]
                for j in range(i + 1):
                    product = outers[entry * samples + m] = row[i] * row[j]
                    spreads[m * entries + entry], entry = product if i == j else product + product, entry + 1

    def read(self, slot: Slot, frame: int) -> int:
        """Lanes past the last symbol repeat it."""
        source, level, rows, width = (
            as_bytes(slot[self.block].source),
            self.level(slot),
            slot[self.rows],
            self.response.width,
        )
        if not 0 < level < math.inf:
            return 0
        inverse, shift, samples, layout = (
            1 / level,
            self.offset / slot[self.block].unit,
            2 * self.n_antennas,
            slot[self.block].layout,
        )
        for lane in range(LANES):
            symbol = min(frame * LANES + lane, slot[self.block].n_symbols - 1)
            for m in range(samples):
                own = m if self.response.powers[m >> 1] else 2 * self.first_live
                x = part(source, layout, (symbol * samples + own) * sample_bits(layout) >> 1)
                rows[(m >> 1) * COLUMN + 2 * lane + (m & 1)] = 2 * x + 1 if layout == PACKED_BITS else x * inverse
            for m in range(samples * (shift > 0)):
                offset = self.offsets[(2 * (symbol % self.period) + (m & 1)) * width + (m >> 1)]
                slot[self.shifts][m * LANES + lane] = offset * shift
        return self.adc.read(slot, as_bytes(rows), COMPLEX128, 0, 128 * LANES, 128, 1.0)

    def forward(self, slot: Slot) -> None:
        """X ← A x."""
        size = 2 * self.n_users
        mix_real_rows(slot[self.matrix], 2 * self.n_antennas, size, slot[self.mean], LANES, slot[self.signal], LANES)

    def refit(self, slot: Slot, first: int, taken: float) -> None:
        """Two real matrix products for the means, and two for the variances."""
        size, samples, entries = 2 * self.n_users, 2 * self.n_antennas, packed(2 * self.n_users, 0)
        signal, variance, precisions, pulls = (
            slot[self.signal],
            slot[self.variance],
            slot[self.precisions],
            slot[self.pulls],
        )
        means, scales, slopes, curvatures = (
            slot[self.means],
            slot[self.scales],
            slot[self.slopes],
            slot[self.curvatures],
        )
        if first:
            fill(signal, 0.0, samples * LANES)
            copy(signal, precisions, samples * LANES)
            copy(signal, pulls, samples * LANES)
            for n in range(self.n_antennas):
                fill(variance[n * COLUMN :], slot[self.powers][n], COLUMN)
        else:
            self.forward(slot)
            mix_real_rows(slot[self.spreads], samples, entries, slot[self.covariance], LANES, variance, LANES)
        for m in range(samples):
            i, noise = m * LANES, slot[self.noises][m >> 1]
            mean, cavity, scale = without_site(
                load(signal, i), load(variance, i), load(precisions, i), load(pulls, i), noise
            )
            store(means, i, mean + load(slot[self.shifts], i))
            store(scales, i, scale)
            store(variance, i, cavity)
        self.adc.curvatures(slot, 0, means, scales, LANES, slopes, curvatures)
        for i in range(0, samples * LANES, LANES):
            scale, x, c = load(scales, i), load(signal, i), load(curvatures, i)
            move_site(precisions[i:], pulls[i:], x, load(slopes, i), c, scale, load(variance, i), like(signal, taken))
        mix_real_rows(slot[self.outers], entries, samples, precisions, LANES, slot[self.hessian], LANES)
        mix_real_rows(slot[self.adjoint], size, samples, pulls, LANES, slot[self.natural], LANES)
        slot.e_flops += self.refit_flops + self.forward_flops * (not first)

    def correlate(self, slot: Slot, curvature: Reals) -> None:
        """Sums over the lanes."""
        signal, means, scales, width = slot[self.signal], slot[self.means], slot[self.scales], self.response.width
        self.forward(slot)
        for i in range(0, self.n_antennas * COLUMN, LANES):
            store(means, i, load(signal, i) + load(slot[self.shifts], i))
            store(scales, i, math.sqrt(2 / slot[self.noises][i // COLUMN]))
        self.adc.curvatures(slot, 0, means, scales, LANES, slot[self.slopes], slot[self.curvatures])
        for n in range(self.n_antennas):
            (sr, si), (cr, ci) = sample(slot[self.slopes], n * COLUMN), sample(slot[self.curvatures], n * COLUMN)
            scale = float(scales[n * COLUMN])
            curvature[n] += total(cr + ci) * scale * scale / (2 * COLUMN)
            for u in range(self.n_users):
                (ar, ai), slope = sample(slot[self.mean], u * COLUMN), slot[self.slope][2 * u * width + n :]
                slope[0] += total(ar * sr + ai * si) * scale / 2
                slope[width] += total(ar * si - ai * sr) * scale / 2
        slot.e_flops += self.correlate_flops

    def collect(self, slot: Slot, out: Reals) -> None:
        """It is in that form already."""
        copy(slot[self.slope], out, 2 * self.n_users * self.response.width)
