"""A matrix for each subcarrier, and an FFT to the samples. The FFT mixes so many items that variances can be pooled.

Antenna n has the precision γ·weight[n] and the variance share·power[n] in all its samples, so each subcarrier's Gram
matrix is formed once. The weights are the precisions of Bussgang's decomposition.
"""

import math

from fastem_kernels.adc.layouts import sample_bits
from fastem_kernels.linear.link import Link
from fastem_kernels.numerics.algebra import COLUMN, dot, fill, packed, scale
from fastem_kernels.numerics.columns import ColumnFft, put, sample
from fastem_kernels.output.sites import RETAINED
from fastem_kernels.runtime.memory import Ints, Reals, as_bytes
from fastem_kernels.runtime.simd import LANES, Vec, like, load, maximum, sqrt, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch


class Ofdm(Link):
    """Samples and spectra are kept as a block for every 16 antennas, `room` apart."""

    fft: ColumnFft
    room: int
    places: Ints  # each item's, in a block of a spectrum
    delays: Ints  # and each tap's, in a block of samples
    gram_flops: int
    distortion: float  # the quantizer's, over the power of its input
    spectra: Scratch  # H/√M of each user, so that the FFTs need no scale
    slope: Scratch  # in those
    gram: Scratch
    weights: Scratch
    state: DoubleScratch  # γ, and the trace of the Gram matrices
    signal: Scratch
    pulls: Scratch
    means: Scratch  # these four are one block each
    scales: Scratch
    slopes: Scratch
    curvatures: Scratch

    def n_blocks(self) -> int:
        """Of one user."""
        return self.response.width // LANES

    def prepare(self, slot: Slot, detecting: int) -> None:
        """An FFT for each user. The powers are then those of the subcarriers in use."""
        width, channel, size = self.response.width, slot[self.channel], self.n_blocks() * self.room
        for b in range(self.n_blocks()):
            power, n = like(channel, 0.0), b * LANES
            for u in range(self.n_users):
                block, norm = slot[self.spectra][u * size + b * self.room :], self.fft.length**-0.5
                fill(block, 0.0, self.fft.length * COLUMN)
                for tap in range(self.n_taps):
                    row = 2 * (u * self.n_taps + tap) * width + n
                    put(block, self.delays[tap], load(channel, row) * norm, load(channel, row + width) * norm)
                self.fft.forward(block)
                for i in range(self.n_items * (self.occupancy < 1)):
                    re, im = sample(block, self.places[i])
                    power += re * re + im * im
            if self.occupancy < 1:
                store(slot[self.powers], n, power)
            noise = load(slot[self.noises], n)
            store(slot[self.weights], n, 1.0 / (noise + (noise + load(slot[self.powers], n)) * self.distortion))
        if detecting:
            self.form_gram(slot)
        else:
            fill(slot[self.slope], 0.0, self.n_users * size)

    def form_gram(self, slot: Slot) -> None:
        """Σₙ weight[n] H̄ᵤ Hᵥ of each subcarrier, as a real matrix."""
        size, entries, weights = self.n_blocks() * self.room, packed(2 * self.n_users, 0) * LANES, slot[self.weights]
        fill(slot[self.gram], 0.0, self.n_groups * entries)
        fill(slot[self.natural], 0.0, self.n_groups * self.n_users * COLUMN)
        for i in range(self.n_items):
            spectra, gram = slot[self.spectra][self.places[i] :], slot[self.gram][i // LANES * entries + i % LANES :]
            for u in range(self.n_users):
                for v in range(u + 1):
                    real = imag = like(spectra, 0.0)
                    for b in range(self.n_blocks()):
                        (ar, ai), weight = sample(spectra, u * size + b * self.room), load(weights, b * LANES)
                        br, bi = sample(spectra, v * size + b * self.room)
                        real, imag = real + (ar * br + ai * bi) * weight, imag + (ar * bi - ai * br) * weight
                    re, im = total(real) * self.fft.length, total(imag) * self.fft.length * (u > v)
                    gram[packed(2 * u, 2 * v) * LANES] = gram[packed(2 * u + 1, 2 * v + 1) * LANES] = re
                    gram[packed(2 * u, 2 * v + 1) * LANES], gram[packed(2 * u + 1, 2 * v) * LANES] = -im, im
        slot[self.state][1] = max(dot(weights, slot[self.powers], self.response.width), 1e-30)
        slot.e_flops += self.gram_flops

    def read(self, slot: Slot, frame: int) -> int:
        """As an estimator reads its pilots."""
        level, samples = self.level(slot), self.fft.length * self.n_antennas
        if not 0 < level < math.inf:
            return 0
        step = sample_bits(slot[self.block].layout)
        start = frame * ((samples * step + 7) & -8)
        return self.adc.read(
            slot, as_bytes(slot[self.block].source), slot[self.block].layout, start, self.n_antennas * step, step, level
        )

    def forward(self, slot: Slot, b: int, block: Reals) -> None:
        """block ← the noiseless samples of `mean`, at 16 antennas."""
        size, spectra = self.n_blocks() * self.room, slot[self.spectra][b * self.room :]
        fill(block, 0.0, self.fft.length * COLUMN * (self.occupancy < 1))
        for i in range(self.n_items):
            x, place = slot[self.mean][(i >> 4) * self.n_users * COLUMN + (i & 15) :], self.places[i]
            real = imag = like(block, 0.0)
            for u in range(self.n_users):
                (re, im), xr, xi = sample(spectra, u * size + place), x[u * COLUMN], x[u * COLUMN + LANES]
                real, imag = real + re * xr - im * xi, imag + re * xi + im * xr
            put(block, place, real, imag)
        self.fft.backward(block)

    def respond(self, slot: Slot, n: int, block: Reals, inverse: Vec) -> Vec:
        """The quantizer's step at the means in `block`, with this inverse deviation. Returns the mean curvature."""
        length, means, width, sums = self.fft.length * COLUMN, block, self.response.width, like(block, 0.0)
        store(slot[self.scales], 0, inverse)
        if self.offset:
            means, shift = slot[self.means], self.offset / slot[self.block].unit
            for row in range(2 * self.fft.length):
                store(means, row * LANES, load(block, row * LANES) + load(self.offsets, row * width + n) * shift)
        self.adc.curvatures(slot, n, means, slot[self.scales], 0, slot[self.slopes], slot[self.curvatures])
        for i in range(0, length, LANES):
            sums += load(slot[self.curvatures], i)
        return sums * inverse * inverse * (0.25 / self.fft.length)

    def share(self, slot: Slot) -> float:
        """The part of the signal's power that is still in doubt: tr ΣG over tr G."""
        entries, gram, covariance = packed(2 * self.n_users, 0) * LANES, slot[self.gram], slot[self.covariance]
        doubt = 2 * dot(gram, covariance, self.n_groups * entries)
        for group in range(0, self.n_groups * entries, entries):
            for i in range(2 * self.n_users):
                doubt -= dot(gram[group + packed(i, i) * LANES :], covariance[group + packed(i, i) * LANES :], LANES)
        return max(doubt, 0.0) / (2 * self.fft.length * slot[self.state][1])

    def refit(self, slot: Slot, first: int, taken: float) -> None:
        """The new site ρ = g + λ(μ + τg) needs λ, and so the curvature at all antennas: hence two sweeps."""
        length, old, share = self.fft.length * COLUMN, 0.0 if first else slot[self.state][0], 1.0
        sums = like(slot[self.signal], 0.0)
        if not first:
            share = self.share(slot)
        for b in range(self.n_blocks()):
            block, pulls, n = slot[self.signal][b * self.room :], slot[self.pulls][b * length :], b * LANES
            power, precision = load(slot[self.powers], n), load(slot[self.weights], n) * old
            cavity = power * share / maximum(1.0 - precision * power * share, RETAINED)
            if first:
                fill(block, 0.0, length)
                fill(pulls, 0.0, length)
            else:
                self.forward(slot, b, block)
                grown = cavity * precision + 1.0
                for i in range(0, length, LANES):
                    store(block, i, load(block, i) * grown - load(pulls, i) * cavity)
            inverse = sqrt(2.0 / (cavity + load(slot[self.noises], n)))
            c = self.respond(slot, n, block, inverse)
            sums += power * c / maximum(1.0 - c * cavity, RETAINED)
            to_pull, to_mean = inverse * (taken / 2), inverse * cavity * 0.5
            for i in range(0, length, LANES):
                slope = load(slot[self.slopes], i)
                store(pulls, i, load(pulls, i) * (1 - taken) + slope * to_pull)
                store(block, i, load(block, i) + slope * to_mean)
        new = taken * total(sums) / slot[self.state][1]
        for b in range(self.n_blocks()):
            block, pulls = slot[self.signal][b * self.room :], slot[self.pulls][b * length :]
            precision = load(slot[self.weights], b * LANES) * new
            for i in range(0, length, LANES):
                pull = load(pulls, i) + load(block, i) * precision
                store(pulls, i, pull)
                store(block, i, pull)
            self.fft.forward(block)
        slot[self.state][0] = new + (1 - taken) * old
        scale(
            slot[self.state][0],
            slot[self.gram],
            slot[self.hessian],
            self.n_groups * packed(2 * self.n_users, 0) * LANES,
        )
        self.match(slot)
        slot.e_flops += self.refit_flops + self.forward_flops * (not first)

    def match(self, slot: Slot) -> None:
        """natural ← Hᴴ times the spectra in `signal`."""
        size, signal, spectra = self.n_blocks() * self.room, slot[self.signal], slot[self.spectra]
        for i in range(self.n_items):
            out, place = slot[self.natural][(i >> 4) * self.n_users * COLUMN + (i & 15) :], self.places[i]
            for u in range(self.n_users):
                rr = ii = ri = ir = like(signal, 0.0)
                for at in range(place, size, self.room):
                    (hr, hi), (zr, zi) = sample(spectra, u * size + at), sample(signal, at)
                    rr, ii, ri, ir = rr + hr * zr, ii + hi * zi, ri + hr * zi, ir + hi * zr
                out[u * COLUMN], out[u * COLUMN + LANES] = total(rr + ii), total(ri - ir)

    def correlate(self, slot: Slot, curvature: Reals) -> None:
        """On the subcarriers."""
        size, block = self.n_blocks() * self.room, slot[self.signal]
        for b in range(self.n_blocks()):
            n = b * LANES
            inverse = sqrt(2.0 / load(slot[self.noises], n))
            self.forward(slot, b, block)
            store(curvature, n, load(curvature, n) + self.respond(slot, n, block, inverse))
            half = inverse * 0.5
            for i in range(0, self.fft.length * COLUMN, LANES):
                store(block, i, load(slot[self.slopes], i) * half)
            self.fft.forward(block)
            for i in range(self.n_items):
                x, place = slot[self.mean][(i >> 4) * self.n_users * COLUMN + (i & 15) :], self.places[i]
                zr, zi = sample(block, place)
                for u in range(self.n_users):
                    at, xr, xi = u * size + b * self.room + place, x[u * COLUMN], x[u * COLUMN + LANES]
                    re, im = sample(slot[self.slope], at)
                    put(slot[self.slope], at, re + zr * xr + zi * xi, im + zi * xr - zr * xi)
        slot.e_flops += self.correlate_flops

    def collect(self, slot: Slot, out: Reals) -> None:
        """An FFT for each user."""
        width, norm = self.response.width, self.fft.length**-0.5
        for u in range(self.n_users):
            for b in range(self.n_blocks()):
                block = slot[self.slope][(u * self.n_blocks() + b) * self.room :]
                self.fft.backward(block)
                for tap in range(self.n_taps):
                    (re, im), row = sample(block, self.delays[tap]), 2 * (u * self.n_taps + tap) * width + b * LANES
                    store(out, row, re * norm)
                    store(out, row + width, im * norm)
        slot.e_flops += self.n_users * (self.n_blocks() * self.fft.flops + 2 * self.n_taps * width)
