"""A flat channel, with a variance for each sample: `Antennas`, with symbols in the lanes and antennas for pilots."""

from fastem_kernels.adc.layouts import CODES_INT8, PACKED_BITS, part, sample_bits
from fastem_kernels.linear.link import CURVATURE, RADIAL, SLOPE, SQUARES, Link
from fastem_kernels.numerics.algebra import COLUMN, fill, mix_rows, packed, padded
from fastem_kernels.numerics.columns import put, sample
from fastem_kernels.numerics.fourier import times
from fastem_kernels.output.sites import move_site, without_site
from fastem_kernels.runtime.memory import Doubles, Ints, Reals, as_bytes, as_int8, as_int16, as_ints
from fastem_kernels.runtime.simd import LANES, first_lanes, like, load, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch


class Narrowband(Link):
    """A block has two vectors for each antenna, real and imaginary. The quantizer takes antennas for its pilots."""

    period: int  # of the offsets, in symbols
    refit_flops: int
    matrix: Scratch  # H (N, U), interleaved
    adjoint: Scratch
    pairs: Scratch  # planes of h̄ᵤ hᵥ and hᵤ hᵥ, for one pair of users
    symbols: Scratch  # E|x|² of each user
    rows: DoubleScratch  # a frame's samples as they came, antenna by antenna
    precisions: Scratch  # these two have a block for each frame of the span
    pulls: Scratch
    shifts: Scratch  # D, normalised; this and the rest are one block each
    signal: Scratch
    variance: Scratch
    means: Scratch
    scales: Scratch
    slopes: Scratch
    curvatures: Scratch
    slope: Scratch  # what `correlate` adds up: the slope in the channels,
    weights: Scratch  # each antenna's precision, times the symbols' energy,
    gram: DoubleScratch  # and the soft symbols' Gram matrix

    def prepare(self, slot: Slot) -> None:
        """H and Hᴴ."""
        users, count, width, channel = self.n_users, self.n_antennas, self.response.width, slot[self.channel]
        fill(slot[self.powers], 0.0, width)
        for u in range(users):
            for n in range(count):
                re, im = channel[2 * u * width + n], channel[(2 * u + 1) * width + n]
                slot[self.matrix][2 * (n * users + u)], slot[self.matrix][2 * (n * users + u) + 1] = re, im
                slot[self.adjoint][2 * (u * count + n)], slot[self.adjoint][2 * (u * count + n) + 1] = re, -im
                slot[self.powers][n] += re * re + im * im
        self.set_noises(slot)

    def enter(self, slot: Slot, main: Slot, frame: int) -> int:
        """Transpose the samples. Lanes past the last symbol repeat it, and dead antennas the first live one."""
        block, count, rows, width = main[self.block], self.n_antennas, slot[self.rows], self.response.width
        source, size, shift = as_bytes(block.source), sample_bits(block.layout), self.offset / block.unit
        for lane in range(LANES):
            symbol = min(frame * LANES + lane, block.n_symbols - 1)
            for n in range(count):
                given, place = symbol * count + (n if self.response.powers[n] else self.first_live), n * LANES + lane
                if size >= 64:
                    for i in range(size >> 6):
                        as_ints(rows)[place * (size >> 6) + i] = as_ints(source)[given * (size >> 6) + i]
                elif size >= 16:
                    for i in range(size >> 4):
                        as_int16(rows)[place * (size >> 4) + i] = as_int16(source)[given * (size >> 4) + i]
                else:
                    for i in range(2):
                        as_int8(rows)[2 * place + i] = int(part(source, PACKED_BITS, 2 * given + i))
            for m in range(2 * count * (shift > 0)):
                offset = self.offsets[(2 * (symbol % self.period) + (m & 1)) * width + (m >> 1)]
                slot[self.shifts][m * LANES + lane] = offset * shift
        layout = CODES_INT8 if block.layout == PACKED_BITS else block.layout
        self.adc.normalise(slot, block.unit)
        return self.adc.read(
            slot, as_bytes(rows), layout, 0, LANES * sample_bits(layout), sample_bits(layout), block.level
        )

    def sites(self, main: Slot, frame: int) -> tuple[Reals, Reals]:
        """λ and ρ of a frame."""
        start = (frame - main[self.block].first) * self.n_antennas * COLUMN
        return main[self.precisions][start:], main[self.pulls][start:]

    def pair(self, slot: Slot, main: Slot, u: int, v: int) -> Reals:
        """The planes of a = h̄ᵤ hᵥ, then of b = hᵤ hᵥ. A sample's products of unknowns are sums of their parts."""
        width, channel, out = self.response.width, main[self.channel], slot[self.pairs]
        for n in range(0, width, LANES):
            ur, ui = load(channel, 2 * u * width + n), load(channel, (2 * u + 1) * width + n)
            vr, vi = load(channel, 2 * v * width + n), load(channel, (2 * v + 1) * width + n)
            rr, ii, ri, ir = ur * vr, ui * vi, ur * vi, ui * vr
            store(out, n, rr + ii)
            store(out, width + n, ri - ir)
            store(out, 2 * width + n, rr - ii)
            store(out, 3 * width + n, ri + ir)
        return out

    def spread(self, slot: Slot, main: Slot) -> None:
        """Half the sum and half the difference of each antenna's two variances, and E|x|² of each user."""
        width, covariance, out = self.response.width, slot[self.covariance], slot[self.variance]
        fill(out, 0.0, self.n_antennas * COLUMN)
        for u in range(self.n_users):
            for v in range(u + 1):
                w, weight = self.pair(slot, main, u, v), 0.5 if u == v else 1.0
                rr, ri = (
                    load(covariance, packed(2 * u, 2 * v) * LANES),
                    load(covariance, packed(2 * u, 2 * v + 1) * LANES),
                )
                ir, ii = sample(covariance, packed(2 * u + 1, 2 * v) * LANES)
                a, b, c, d = (rr + ii) * weight, (ir - ri) * weight, (rr - ii) * weight, (ri + ir) * -weight
                for n in range(self.n_antennas):
                    mean, half = sample(out, n * COLUMN)
                    put(
                        out,
                        n * COLUMN,
                        mean + a * w[n] + b * w[width + n],
                        half + c * w[2 * width + n] + d * w[3 * width + n],
                    )
            re, im = sample(slot[self.mean], u * COLUMN)
            own = load(covariance, packed(2 * u, 2 * u) * LANES) + load(
                covariance, packed(2 * u + 1, 2 * u + 1) * LANES
            )
            store(slot[self.symbols], u * LANES, re * re + im * im + own * 0.5)

    def gather(self, slot: Slot, main: Slot, hessian: Reals) -> None:
        """HᵀΛH, from half the sum and half the difference of each antenna's two precisions, in `variance`."""
        width = self.response.width
        for u in range(self.n_users):
            for v in range(u + 1):
                w = self.pair(slot, main, u, v)
                a = b = c = d = like(hessian, 0.0)
                for n in range(self.n_antennas):
                    mean, half = sample(slot[self.variance], n * COLUMN)
                    a, b, c, d = (
                        a + mean * w[n],
                        b + mean * w[width + n],
                        c + half * w[2 * width + n],
                        d + half * w[3 * width + n],
                    )
                store(hessian, packed(2 * u, 2 * v) * LANES, a + c)
                store(hessian, packed(2 * u, 2 * v + 1) * LANES, -(b + d))
                put(hessian, packed(2 * u + 1, 2 * v) * LANES, b - d, a - c)

    def refit(self, slot: Slot, main: Slot, frame: int, flat: int, taken: float) -> None:
        """The channels' error is noise that grows with each symbol's energy."""
        count, width, (precisions, pulls) = self.n_antennas, self.response.width, self.sites(main, frame)
        signal, variance, means, scales = slot[self.signal], slot[self.variance], slot[self.means], slot[self.scales]
        fill(precisions, 0.0, count * COLUMN * flat)
        fill(pulls, 0.0, count * COLUMN * flat)
        mix_rows(main[self.matrix], count, self.n_users, slot[self.mean], LANES, signal, LANES)
        self.spread(slot, main)
        for n in range(count):
            noise, (mean, half) = like(signal, main[self.noises][n]), sample(variance, n * COLUMN)
            for u in range(self.n_users):
                noise += load(slot[self.symbols], u * LANES) * main[self.errors][u * width + n]
            for i in range(n * COLUMN, (n + 1) * COLUMN, LANES):
                centre, cavity, scale = without_site(
                    load(signal, i), mean + half, load(precisions, i), load(pulls, i), noise
                )
                store(means, i, centre + load(slot[self.shifts], i) if self.offset else centre)
                store(scales, i, scale)
                store(variance, i, cavity)
                half = -half
        self.adc.curvatures(slot, 0, 2 * count, means, scales, LANES, slot[self.slopes], slot[self.curvatures])
        for n in range(0, count * COLUMN, COLUMN):
            for i in range(n, n + COLUMN, LANES):
                x, slope, c = load(signal, i), load(slot[self.slopes], i), load(slot[self.curvatures], i)
                move_site(precisions[i:], pulls[i:], x, slope, c, load(scales, i), load(variance, i), like(x, taken))
            re, im = sample(precisions, n)
            put(variance, n, (re + im) * 0.5, (re - im) * 0.5)
        self.gather(slot, main, self.hessian(main, frame))
        mix_rows(main[self.adjoint], self.n_users, count, pulls, LANES, self.natural(main, frame), LANES)
        slot.e_flops += self.refit_flops

    def forget(self, slot: Slot) -> None:
        """All three sums."""
        fill(slot[self.slope], 0.0, 2 * self.n_users * self.response.width)
        fill(slot[self.weights], 0.0, self.response.width)
        fill(slot[self.gram], 0.0, 2 * self.n_users * padded(self.n_users))

    def correlate(self, slot: Slot, frames: Ints, count: int, soft: Reals, doubts: Reals) -> None:
        """Sums over the lanes. Each site has its own precision in the slope, and their mean is the weight."""
        users, width, plane, signal = self.n_users, self.response.width, padded(self.n_users), slot[self.signal]
        for i in range(count):
            frame = slot[self.block].first + frames[i]
            x, lean, lanes = (
                soft[frames[i] * users * COLUMN :],
                doubts[frames[i] * users * COLUMN :],
                self.count(slot, frame),
            )
            (precisions, pulls), sums, energy = self.sites(slot, frame), self.sums_of(slot, frame), like(x, 0.0)
            mix_rows(slot[self.matrix], self.n_antennas, users, x, LANES, signal, LANES)
            for u in range(users):
                ur, ui = sample(x, u * COLUMN)
                energy += ur * ur + ui * ui
                for v in range(users):
                    re, im = times(ur, -ui, load(x, v * COLUMN), load(x, v * COLUMN + LANES))
                    slot[self.gram][2 * u * plane + v] += total(re)
                    slot[self.gram][(2 * u + 1) * plane + v] += total(im)
            curvature = radial = squares = like(x, 0.0)
            for n in range(self.n_antennas):
                (lr, li), (pr, pi), (xr, xi) = (
                    sample(precisions, n * COLUMN),
                    sample(pulls, n * COLUMN),
                    sample(signal, n * COLUMN),
                )
                sr, si, mean = pr - lr * xr, pi - li * xi, first_lanes((lr + li) * 0.5, lanes)
                slot[self.weights][n] += total(mean * energy)
                curvature, radial, squares = (
                    curvature + mean,
                    radial + lr * xr * xr + li * xi * xi,
                    squares + mean * (xr * xr + xi * xi),
                )
                for u in range(users):
                    (ur, ui), (a, b), at = sample(x, u * COLUMN), sample(lean, u * COLUMN), 2 * u * width + n
                    hr, hi = slot[self.channel][at], slot[self.channel][at + width]
                    slot[self.slope][at] += total(ur * sr + ui * si - (a * lr + b * li) * hr)
                    slot[self.slope][at + width] += total(ur * si - ui * sr - (a * li + b * lr) * hi)
            sums[CURVATURE], sums[SLOPE], sums[RADIAL], sums[SQUARES] = 1.0, 1.0, total(radial), total(squares)
            slot.m_flops += LANES * (self.n_antennas * (29 * users + 22) + 8 * users * users + 4 * users)

    def collect(self, slot: Slot, slope: Reals, weights: Reals, gram: Doubles) -> None:
        """The weights are means over the symbols."""
        width, plane, energy = self.response.width, padded(self.n_users), 1e-300
        for u in range(self.n_users):
            energy += slot[self.gram][2 * u * plane + u]
        for i in range(0, 2 * self.n_users * plane, LANES):
            store(gram, i, load(slot[self.gram], i))
        for i in range(0, 2 * self.n_users * width, LANES):
            store(slope, i, load(slot[self.slope], i))
        for n in range(0, width, LANES):
            store(weights, n, load(slot[self.weights], n) * min(1 / energy, 1e30))
