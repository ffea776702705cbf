"""Users of other cells, as flat Gaussian streams: the directions in which the pilots' residual exceeds its noise.

They are the eigenvectors of the whitened residual's covariance that stand above Marchenko and Pastur's edge, and are
found one after the other by power iteration.
"""

import math

from fastem_kernels.linear.ofdm import Ofdm
from fastem_kernels.numerics.algebra import COLUMN, copy, dot, fill, scale
from fastem_kernels.numerics.columns import put, sample, turned
from fastem_kernels.runtime.memory import Ints, Reals
from fastem_kernels.runtime.simd import LANES, like, load, maximum, sqrt, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, State, Table, virtual
from fastem_kernels.solver.detector import Detector

POWER_STEPS = 4  # an eigenvalue twice the edge has then gained 24 dB on the noise's


class Found(State):
    """Of the last search."""

    count: int = 0
    power: float = 0.0  # in a sample


class Interference(Table):
    """A vector has a real and an imaginary half for every 16 antennas."""

    link: Ofdm
    detector: Detector
    found: Found
    residuals: Scratch  # a vector for each item of the pilots' frames
    direction: Scratch
    product: Scratch
    block: Scratch

    def gather(self, slot: Slot, frame: int, out: Reals) -> None:
        """The frame's sites, less what the users explain, in units of their deviation."""
        link, spectra = self.link, self.link.spectra
        link.enter(slot, slot, frame)
        self.detector.begin(slot, slot, frame)
        self.detector.condition(slot, slot, frame, 0)
        link.send(slot, slot, frame, slot[link.mean], link.n_users)
        for n in range(0, spectra.width, LANES):
            link.mix(slot, slot, n, slot[self.block])
            sites = slot[link.sites][frame * spectra.size() + n // LANES * spectra.room :]
            root = sqrt(load(slot[link.weights], n) * (slot[link.precisions][frame] * spectra.fft.length))
            inverse = load(link.adc.live, n) / maximum(root, 1e-15)
            for i in range(link.n_items):
                (zr, zi), (xr, xi) = sample(sites, spectra.places[i]), sample(slot[self.block], spectra.places[i])
                put(out, 2 * (i * spectra.width + n), zr * inverse - xr * root, zi * inverse - xi * root)
        slot.e_flops += spectra.width * (3 + 6 * link.n_items)

    def sweep(self, slot: Slot, count: int, removing: int) -> None:
        """product ← Σ e (eᴴ direction) over the residuals e; or take their parts along that direction out."""
        size, v, out = 2 * self.link.spectra.width, slot[self.direction], slot[self.product]
        fill(out, 0.0, size)
        for row in range(count):
            e, real, imag = slot[self.residuals][row * size :], like(v, 0.0), like(v, 0.0)
            for i in range(0, size, COLUMN):
                (er, ei), (vr, vi) = sample(e, i), sample(v, i)
                real, imag = real + er * vr + ei * vi, imag + er * vi - ei * vr
            a, b = total(real), total(imag)
            source, target, a = (v, e, -a) if removing else (e, out, a)
            for i in range(0, size, COLUMN):
                re, im = turned(load(source, i), load(source, i + LANES), a, b)
                put(target, i, load(target, i) + re, load(target, i + LANES) + im)
        slot.m_flops += count * (8 * size + 2 * LANES)

    def strongest(self, slot: Slot, count: int) -> float:
        """The largest eigenvalue, with its eigenvector in `direction`. The search starts at the largest residual."""
        size, residuals, most, value = 2 * self.link.spectra.width, slot[self.residuals], -1.0, 0.0
        for row in range(count):
            energy = dot(residuals[row * size :], residuals[row * size :], size)
            if energy > most:
                most = energy
                copy(residuals[row * size :], slot[self.product], size)
        for step in range(POWER_STEPS + 1):
            if step:
                self.sweep(slot, count, 0)
            value = math.sqrt(dot(slot[self.product], slot[self.product], size) + 1e-30)
            scale(1 / value, slot[self.product], slot[self.direction], size)
        slot.m_flops += (2 * count + 3 * POWER_STEPS + 3) * size
        return value / count

    @virtual
    def search(self, slot: Slot, frames: Ints, n_frames: int) -> None:
        """Write the streams' channels behind the users', from frames whose sites are fitted."""
        link, found, width, count = self.link, slot[self.found], self.link.spectra.width, n_frames * self.link.n_items
        found.count, found.power, precision = 0, 0.0, 0.0
        if link.max_streams == link.n_users:
            return
        for i in range(n_frames):
            self.gather(slot, frames[i], slot[self.residuals][2 * i * link.n_items * width :])
            precision += slot[link.precisions][frames[i]] / n_frames
        rest = dot(slot[self.residuals], slot[self.residuals], 2 * count * width) / count
        live = dot(link.adc.live, link.adc.live, width)
        for stream in range(link.n_users, link.max_streams):
            value = self.strongest(slot, count)
            rest -= value
            excess = value - rest / (live - found.count - 1) * (1 + math.sqrt(live / count)) ** 2
            if not excess > 0:
                return
            own = slot[link.channel][2 * stream * link.n_rows * width :]
            fill(own, 0.0, 2 * link.n_rows * width)
            for n in range(0, width, LANES):
                size = load(link.adc.live, n) * sqrt(excess / maximum(load(slot[link.weights], n) * precision, 1e-30))
                store(own, n, load(slot[self.direction], 2 * n) * size)
                store(own, width + n, load(slot[self.direction], 2 * n + LANES) * size)
            found.count += 1
            found.power += dot(own, own, 2 * width) * link.n_items / (link.spectra.fft.length * live)
            self.sweep(slot, count, 1)

    def admit(self, slot: Slot) -> None:
        """Give them back to the link, after it has taken the users' channels."""
        block = slot[self.link.block]
        block.n_streams, block.interference = self.link.n_users + slot[self.found].count, slot[self.found].power
