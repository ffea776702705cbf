"""A matrix for each subcarrier, and an FFT to the samples. The FFT mixes so many items that variances can be pooled.

Antenna n has the precision γ·weight[n] and the variance share·power[n] in all its samples, so each subcarrier's Gram
matrix is formed once. The weights are the precisions of Bussgang's decomposition. Stream u sends frame s through
turn[s, u] · (h₀ + time[s] h₁).
"""

from fastem_kernels.adc.layouts import sample_bits
from fastem_kernels.linear.link import CURVATURE, RADIAL, SLOPE, SQUARES, Link
from fastem_kernels.linear.spectra import Spectra
from fastem_kernels.numerics.algebra import COLUMN, combine, dot, fill, packed, padded, scale
from fastem_kernels.numerics.columns import put, sample, turned
from fastem_kernels.numerics.fourier import times
from fastem_kernels.output.sites import new_site
from fastem_kernels.runtime.memory import Doubles, Ints, Reals, as_bytes
from fastem_kernels.runtime.simd import LANES, Vec, if_less, like, load, maximum, sqrt, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch

CHUNK = 32  # rows of samples whose intermediate results stay in the first cache
ROUNDING = 1e-4  # the least 1 − τc that float32 resolves
LEAST_REST = 0.05  # of a posterior's precision that its cavity keeps: a pooled variance can be below that of its site


class Ofdm(Link):
    """Samples and spectra are kept as a block for every 16 antennas."""

    spectra: Spectra
    per_slot: int  # whether frames have their own turns and starts. Else they follow each other, from whole bytes
    starts: Ints  # each frame's first sample
    times: Doubles  # of the span's frames, of mean 0 and mean square 1
    distortion: float  # the quantizer's, over the power of its input
    refit_flops: int
    turns: DoubleScratch  # complex, for the span's frames and all streams
    weights: Scratch
    growth: Scratch  # over those of the channel before
    table: Scratch  # of the channels' products
    precisions: DoubleScratch  # γ of the span's frames; then their ρ, and its spectrum
    pulls: Scratch
    sites: Scratch
    current: Scratch  # the spectra and the Gram matrices of the frame at work
    gram: Scratch
    symbols: Scratch  # its streams' symbols as they are sent
    slopes: Scratch  # g of all its samples
    cavities: Scratch
    means: Scratch  # these two are one chunk each
    curvatures: Scratch
    slope: Scratch  # what `correlate` adds up: the slope in the spectra,
    products: Scratch  # a table of the soft symbols' products,
    leans: DoubleScratch  # and each user's energy and lean

    def index(self, main: Slot, frame: int) -> int:
        """A frame's place in the span."""
        return frame - main[self.block].first

    def time(self, main: Slot, index: int) -> float:
        """The factor on h₁ in a frame of the span."""
        return self.times[index] * main[self.block].moving

    def step(self, main: Slot) -> int:
        """Between the terms that count: 2 skips the slopes."""
        return self.spectra.n_terms - main[self.block].moving

    def turn(self, main: Slot, frame: int, u: int) -> tuple[float, float]:
        """The phase factor of a stream."""
        own = main[self.turns][2 * (self.index(main, frame) * self.max_streams + u) :]
        return (own[0], own[1]) if self.per_slot else (1.0, 0.0)

    def prepare(self, slot: Slot) -> None:
        """The powers are those of the subcarriers in use, and the noises take in the channels' error there."""
        spectra, width, streams, powers = (
            self.spectra,
            self.response.width,
            slot[self.block].n_streams,
            slot[self.powers],
        )
        spectra.transform(slot, slot[self.channel], streams, self.step(slot))
        for n in range(0, width, LANES):
            power = like(powers, 0.0)
            for u in range(streams):
                block = slot[spectra.blocks][u * spectra.n_terms * spectra.size() + n // LANES * spectra.room :]
                for i in range(self.n_items):
                    re, im = sample(block, spectra.places[i])
                    power += re * re + im * im
            store(powers, n, power)
        self.set_noises(slot)
        for u in range(self.n_users):
            combine(
                1.0, slot[self.noises], self.in_band(slot, u), slot[self.errors][u * width :], slot[self.noises], width
            )
        for n in range(0, width, LANES):
            noise = load(slot[self.noises], n)
            weight = 1.0 / (noise + (noise + load(powers, n)) * self.distortion)
            weight = if_less(load(self.response.powers, n), 1e-30, 0.0, weight)
            store(slot[self.growth], n, weight / maximum(load(slot[self.weights], n), 1e-6))
            store(slot[self.weights], n, weight)
        spectra.products(slot, slot[self.channel], slot[self.weights], streams, self.step(slot), slot[self.table])
        slot.e_flops += width * (4 * streams * self.n_items + 3 * self.n_users + 5)

    def in_band(self, slot: Slot, u: int) -> float:
        """The share of a user's error that is noise in the samples."""
        return self.spectra.in_band(u, slot[self.energies][u], slot[self.doubts][u])

    def enter(self, slot: Slot, main: Slot, frame: int) -> int:
        """Also the frame's own spectra and Gram matrices."""
        block, spectra = main[self.block], self.spectra
        size, time = spectra.size(), self.time(main, self.index(main, frame))
        for u in range(block.n_streams * block.moving):
            own, out = main[spectra.blocks][2 * u * size :], slot[self.current][u * size :]
            for start in range(0, size, spectra.room):
                for i in range(self.n_items):
                    at = start + spectra.places[i]
                    (ar, ai), (br, bi) = sample(own, at), sample(own, size + at)
                    put(out, at, ar + br * time, ai + bi * time)
            slot.e_flops += 4 * self.n_items * spectra.width
        self.form_gram(slot, main, frame, time)
        return self.read(slot, main, frame)

    def read(self, slot: Slot, main: Slot, frame: int) -> int:
        """Hand the quantizer a frame's samples."""
        block, spectra, step = main[self.block], self.spectra, sample_bits(main[self.block].layout)
        pitch = self.n_antennas * step
        start = self.starts[frame] * pitch if self.per_slot else frame * ((spectra.fft.length * pitch + 7) & -8)
        self.adc.normalise(slot, block.unit)
        return self.adc.read(slot, as_bytes(block.source), block.layout, start, pitch, step, block.level)

    def channels(self, slot: Slot, main: Slot) -> Reals:
        """The spectra of the frame at work, without the turns. They lie `step` terms apart."""
        return slot[self.current] if main[self.block].moving else main[self.spectra.blocks]

    def form_gram(self, slot: Slot, main: Slot, frame: int, time: float) -> None:
        """Σₙ weight[n] H̄ᵤ Hᵥ of each subcarrier, as a real matrix."""
        spectra, entries = self.spectra, packed(self.size(main), 0) * LANES
        for u in range(main[self.block].n_streams):
            for v in range(u + 1):
                (ur, ui), (vr, vi) = self.turn(main, frame, u), self.turn(main, frame, v)
                for group in range(self.n_groups):
                    re = im = like(slot[self.gram], 0.0)
                    for power in range(2 * spectra.n_terms - 2, -1, -1):
                        a, b = sample(main[self.table], spectra.entry(power, u, v) + group * COLUMN)
                        re, im = re * time + a, im * time + b
                    re, im = turned(re, im if u > v else like(im, 0.0), ur * vr + ui * vi, ur * vi - ui * vr)
                    gram = slot[self.gram][group * entries :]
                    store(gram, packed(2 * u, 2 * v) * LANES, re)
                    store(gram, packed(2 * u, 2 * v + 1) * LANES, -im)
                    put(gram, packed(2 * u + 1, 2 * v) * LANES, im, re)
                slot.e_flops += self.n_groups * LANES * (8 * spectra.n_terms + 2)

    def send(self, slot: Slot, main: Slot, frame: int, x: Reals, streams: int) -> None:
        """symbols ← x, turned. Both have this many streams."""
        for u in range(streams):
            wr, wi = self.turn(main, frame, u)
            for i in range(u * COLUMN, self.n_groups * streams * COLUMN, streams * COLUMN):
                re, im = turned(load(x, i), load(x, i + LANES), wr, wi)
                put(slot[self.symbols], i, re, im)

    def mix(self, slot: Slot, main: Slot, n: int, block: Reals) -> None:
        """block ← the spectrum of the noiseless samples of `symbols`, at antennas n…n+15."""
        spectra, streams = self.spectra, main[self.block].n_streams
        size, channels = spectra.size() * self.step(main), self.channels(slot, main)[n // LANES * spectra.room :]
        fill(block, 0.0, spectra.fft.length * COLUMN * (self.n_items < spectra.fft.length))
        for i in range(self.n_items):
            x, place = slot[self.symbols][(i >> 4) * streams * COLUMN + (i & 15) :], spectra.places[i]
            rr = ii = ri = ir = like(block, 0.0)
            for u in range(streams):
                (re, im), xr, xi = sample(channels, u * size + place), x[u * COLUMN], x[u * COLUMN + LANES]
                rr, ii, ri, ir = rr + re * xr, ii + im * xi, ri + re * xi, ir + im * xr
            put(block, place, rr - ii, ri + ir)
        slot.e_flops += self.n_items * LANES * (8 * streams + 2)

    def share(self, slot: Slot, main: Slot) -> float:
        """The part of the signal's power that is still in doubt: tr ΣG over tr G of all items."""
        size, gram, covariance = self.size(main), slot[self.gram], slot[self.covariance]
        entries = packed(size, 0) * LANES
        doubt = 2 * dot(gram, covariance, self.n_groups * entries)
        for group in range(0, self.n_groups * entries, entries):
            for i in range(size):
                doubt -= dot(gram[group + packed(i, i) * LANES :], covariance[group + packed(i, i) * LANES :], LANES)
        slot.e_flops += self.n_groups * (2 * entries + 3 * size * LANES)
        trace = dot(main[self.weights], main[self.powers], self.response.width)
        return max(doubt, 0.0) / (2 * self.spectra.fft.length * max(trace, 1e-30))

    def respond(
        self, slot: Slot, main: Slot, frame: int, n: int, block: Reals, pulls: Reals, precision: Vec, cavity: Vec
    ) -> Vec:
        """The quantizer's step at the cavities of antennas n…n+15. Leaves the slopes; returns the mean curvature."""
        rows, width, means, curvatures = (
            2 * self.spectra.fft.length,
            self.response.width,
            slot[self.means],
            slot[self.curvatures],
        )
        inverse, grown = sqrt(2.0 / (cavity + load(main[self.noises], n))), cavity * precision + 1.0
        store(slot[self.cavities], width, inverse)
        sums = squared = radial = squares = like(block, 0.0)
        for first in range(0, rows, CHUNK):
            count, slopes = min(rows - first, CHUNK), slot[self.slopes][n * rows + first * LANES :]
            for i in range(0, count * LANES, LANES):
                store(means, i, load(block, first * LANES + i) * grown - load(pulls, first * LANES + i) * cavity)
            for row in range(count * (self.offset > 0)):
                shift = load(self.offsets, (first + row) * width + n) * (self.offset / main[self.block].unit)
                store(means, row * LANES, load(means, row * LANES) + shift)
            self.adc.curvatures(
                slot, first * width + n, count, means, slot[self.cavities][width:], 0, slopes, curvatures
            )
            for i in range(0, count * LANES, LANES):
                c, g, x = load(curvatures, i), load(slopes, i), load(block, first * LANES + i)
                x *= x
                sums, squared, radial, squares = sums + c, squared + g * g, radial + c * x, squares + x
        own, live, scale = self.sums_of(main, frame), load(self.adc.live, n), inverse * inverse * 0.5
        own[CURVATURE], own[SLOPE] = own[CURVATURE] + total(sums * live), own[SLOPE] + total(squared * live)
        own[RADIAL] += total(radial * scale * live)
        own[SQUARES] += total(squares * sums * scale * live) / rows
        return sums * scale * (1 / rows)

    def refit(self, slot: Slot, main: Slot, frame: int, flat: int, taken: float) -> None:
        """The new sites need γ, and so the curvature at all antennas: hence two sweeps."""
        spectra, width, index, weights = self.spectra, self.response.width, self.index(main, frame), main[self.weights]
        length, sites = spectra.fft.length * COLUMN, main[self.sites][index * spectra.size() :]
        old, share, all_pulls = (
            0.0 if flat else main[self.precisions][index],
            self.share(slot, main),
            main[self.pulls][index * length * (width // LANES) :],
        )
        self.send(slot, main, frame, slot[self.mean], main[self.block].n_streams)
        for i in range(SQUARES + 1):
            self.sums_of(main, frame)[i] = 0.0
        found = expected = like(weights, 0.0)
        for n in range(0, width, LANES):
            block, pulls = sites[n // LANES * spectra.room :], all_pulls[n // LANES * length :]
            power, precision = load(main[self.powers], n), load(weights, n) * old
            cavity = power * share / maximum(1.0 - precision * power * share, LEAST_REST)
            fill(pulls, 0.0, length * flat)
            self.mix(slot, main, n, block)
            spectra.fft.backward(block)
            c = self.respond(slot, main, frame, n, block, pulls, precision, cavity)
            store(slot[self.cavities], n, cavity)
            power = (power + load(main[self.noises], n)) * load(self.adc.live, n)
            found, expected = (
                found + power * c / maximum(1.0 - c * cavity, ROUNDING),
                expected + power * load(weights, n),
            )
        target, own = total(found) / max(total(expected), 1e-30), self.sums_of(main, frame)
        if not flat:
            taken *= min(own[CURVATURE] / max(own[SLOPE], 1e-30), 1.0)
        for n in range(0, width, LANES):
            block, pulls, slopes = (
                sites[n // LANES * spectra.room :],
                all_pulls[n // LANES * length :],
                slot[self.slopes][n // LANES * length :],
            )
            weight, cavity = load(weights, n), load(slot[self.cavities], n)
            retained = 1.0 / (weight * target * cavity + 1.0)
            c, half, precision = (
                weight * target * retained,
                sqrt(0.5 / (cavity + load(main[self.noises], n))),
                weight * old,
            )
            for i in range(0, length, LANES):
                x = load(block, i)
                new, score = new_site(
                    precision, load(pulls, i) - precision * x, load(slopes, i) * half, c, retained, like(x, taken)
                )
                store(pulls, i, score + new * x)
                store(block, i, score + new * x)
            spectra.fft.forward(block)
        main[self.precisions][index] = old + taken * (target - old)
        self.match(slot, main, frame, sites)
        slot.e_flops += self.refit_flops

    def resume(self, slot: Slot, main: Slot, frame: int) -> None:
        """The sites keep their means, and their precisions grow with the weights."""
        spectra, index, length = self.spectra, self.index(main, frame), self.spectra.fft.length * COLUMN
        sites, pulls = (
            main[self.sites][index * spectra.size() :],
            main[self.pulls][index * length * spectra.width // LANES :],
        )
        for n in range(0, spectra.width, LANES):
            block, own, growth = (
                sites[n // LANES * spectra.room :],
                pulls[n // LANES * length :],
                load(main[self.growth], n),
            )
            for i in range(0, length, LANES):
                store(block, i, load(block, i) * growth)
                store(own, i, load(own, i) * growth)
        self.match(slot, main, frame, sites)
        slot.e_flops += 4 * spectra.fft.length * spectra.width

    def match(self, slot: Slot, main: Slot, frame: int, sites: Reals) -> None:
        """The frame's Gaussian: its natural is Hᴴ times these spectra."""
        entries = self.n_groups * packed(self.size(main), 0) * LANES
        scale(main[self.precisions][self.index(main, frame)], slot[self.gram], self.hessian(main, frame), entries)
        spectra, streams, natural = self.spectra, main[self.block].n_streams, self.natural(main, frame)
        size, channels = spectra.size(), self.channels(slot, main)
        apart = size * self.step(main)
        fill(natural[(self.n_groups - 1) * streams * COLUMN :], 0.0, streams * COLUMN)
        for i in range(self.n_items):
            out, place = natural[(i >> 4) * streams * COLUMN + (i & 15) :], spectra.places[i]
            for u in range(streams):
                rr = ii = ri = ir = like(sites, 0.0)
                for at in range(place, size, spectra.room):
                    (hr, hi), (zr, zi) = sample(channels, u * apart + at), sample(sites, at)
                    rr, ii, ri, ir = rr + hr * zr, ii + hi * zi, ri + hr * zi, ir + hi * zr
                out[u * COLUMN], out[u * COLUMN + LANES] = total(rr + ii), total(ri - ir)
        for u in range(streams * self.per_slot):
            wr, wi = self.turn(main, frame, u)
            for i in range(u * COLUMN, self.n_groups * streams * COLUMN, streams * COLUMN):
                re, im = turned(load(natural, i), load(natural, i + LANES), wr, -wi)
                put(natural, i, re, im)
        slot.e_flops += self.n_items * streams * (8 * spectra.width + 4 * LANES)

    def forget(self, slot: Slot) -> None:
        """All three sums."""
        spectra = self.spectra
        fill(slot[self.slope], 0.0, self.n_users * spectra.n_terms * spectra.size())
        fill(slot[self.products], 0.0, spectra.entry(2 * spectra.n_terms - 1, 0, 0))
        fill(slot[self.leans], 0.0, padded(2 * self.n_users))

    def correlate(self, slot: Slot, frames: Ints, count: int, soft: Reals, doubts: Reals) -> None:
        """The sites stand for the samples, as signal plus white noise. So this is linear, and makes no pass."""
        spectra, users, size = self.spectra, self.n_users, self.n_groups * self.n_users * COLUMN
        for i in range(count):
            frame, x = slot[self.block].first + frames[i], soft[frames[i] * size :]
            self.send(slot, slot, frame, x, users)
            factor = self.add_products(slot, frames[i], doubts[frames[i] * size :])
            scale(factor, slot[self.symbols], x, size)
        for k in range(self.n_items):
            lane = (k >> 4) * users * COLUMN + (k & 15)
            for at in range(spectra.places[k], spectra.size(), spectra.room):
                for u in range(users):
                    ar = ai = br = bi = like(soft, 0.0)
                    for i in range(count):
                        (zr, zi), x = (
                            sample(slot[self.sites], frames[i] * spectra.size() + at),
                            soft[frames[i] * size + lane + u * COLUMN :],
                        )
                        re, im = turned(zr, zi, x[0], -x[LANES])
                        ar, ai, br, bi = (
                            ar + re,
                            ai + im,
                            br + re * self.time(slot, frames[i]),
                            bi + im * self.time(slot, frames[i]),
                        )
                    for term in range(spectra.n_terms):
                        out = slot[self.slope][(u * spectra.n_terms + term) * spectra.size() + at :]
                        put(out, 0, load(out, 0) + (br if term else ar), load(out, LANES) + (bi if term else ai))
        slot.m_flops += self.n_items * spectra.width * users * (12 * count + 2 * spectra.n_terms)

    def add_products(self, slot: Slot, index: int, doubts: Reals) -> float:
        """Add a frame's `symbols` to the table. Returns the factor on its sites' precision.

        The sites took the channels' error for noise. Where the symbols are known, it is signal now. They took
        interferers for signal, which are noise now.
        """
        spectra, users, x, known = self.spectra, self.n_users, slot[self.symbols], 0.0
        for u in range(users):
            energy = lean = like(x, 0.0)
            for i in range(u * COLUMN, self.n_groups * users * COLUMN, users * COLUMN):
                (re, im), (a, b) = sample(x, i), sample(doubts, i)
                energy, lean = energy + re * re + im * im, lean + a + b
            slot[self.leans][2 * u] += total(energy) * slot[self.precisions][index]
            slot[self.leans][2 * u + 1] += total(lean) * slot[self.precisions][index]
            share = min(total(energy) / self.n_items, 1.0) * self.in_band(slot, u)
            known += share * dot(slot[self.errors][u * spectra.width :], slot[self.weights], spectra.width)
        precision, live = slot[self.precisions][index], dot(self.adc.live, self.adc.live, spectra.width)
        least = precision * slot[self.block].noise * dot(slot[self.weights], self.adc.live, spectra.width) / live
        others = (
            precision * slot[self.block].interference * dot(slot[self.weights], self.adc.live, spectra.width) / live
        )
        factor = 1 / (min(max(1 - precision * known / live, least, ROUNDING), 1.0) + others)
        for u in range(users):
            for v in range(u + 1):
                for group in range(self.n_groups):
                    (ur, ui), (vr, vi) = (
                        sample(x, (group * users + u) * COLUMN),
                        sample(x, (group * users + v) * COLUMN),
                    )
                    (re, im), weight = times(ur, -ui, vr, vi), precision * factor
                    for power in range(2 * spectra.n_terms - 1):
                        out = slot[self.products][spectra.entry(power, u, v) + group * COLUMN :]
                        put(out, 0, load(out, 0) + re * weight, load(out, LANES) + im * weight)
                        weight *= self.time(slot, index)
        return factor

    def collect(self, slot: Slot, slope: Reals, weights: Reals, gram: Doubles) -> None:
        """The slope is Xᴴρ − (G + lean) h, where the lean is a share of each user's own block of G."""
        spectra, width, channel = self.spectra, self.response.width, slot[self.channel]
        rows, plane = self.n_users * self.n_rows, padded(self.n_users * self.n_rows)
        spectra.to_taps(slot, slot[self.slope], self.n_users, slope)
        spectra.gram(slot, slot[self.products], self.n_users, gram)
        scale(1.0, slot[self.weights], weights, width)
        for i in range(rows):
            u = i // self.n_rows
            lean = slot[self.leans][2 * u + 1] / max(slot[self.leans][2 * u], 1e-300)
            for n in range(0, width, LANES):
                real = imag = like(slope, 0.0)
                for j in range(rows):
                    own = 1 + lean * (u * self.n_rows <= j < (u + 1) * self.n_rows)
                    re, im = turned(
                        load(channel, 2 * j * width + n),
                        load(channel, (2 * j + 1) * width + n),
                        gram[2 * i * plane + j] * own,
                        gram[(2 * i + 1) * plane + j] * own,
                    )
                    real, imag = real + re, imag + im
                store(slope, 2 * i * width + n, load(slope, 2 * i * width + n) - real * load(weights, n))
                store(slope, (2 * i + 1) * width + n, load(slope, (2 * i + 1) * width + n) - imag * load(weights, n))
        slot.m_flops += rows * width * (8 * rows + 4)
