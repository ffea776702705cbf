"""The solver's linear part when detected data serve as further pilots.

The pilots keep their own form. The data add a slope and a precision, from one pass that stores nothing for a sample, so
a block may be of any length. They far outnumber the unknowns, so their cavities are taken as points, and random
symbols as orthogonal.

Doubtful symbols, detected under some length of a channel, only confirm that length, and rounds would let it drift.
"""

import math

from fastem_kernels.linear.base import Linear, Messages
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import combine, dot, fill
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, like, load, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch
from fastem_kernels.solver.detector import Detector


class Aided(Linear):
    """The data's Gaussian has the slope `natural` − D h, with D[u, n] = `energies`[u] · `curvature`[n]."""

    pilots: Linear
    detector: Detector
    amplitude: float  # the physical size of a normalised sample of the data, at a gain of 1
    pilot_energy: float  # of one user
    natural: Scratch
    curvature: Scratch
    zeros: Scratch
    energies: DoubleScratch
    doubts: DoubleScratch  # the mean variance of each user's symbols
    sums: DoubleScratch
    priors: DoubleScratch  # v of each row
    factors: DoubleScratch  # the variance of each user's complex factor, which white noise e does not show

    def start(self, slot: Slot, h: Reals, errors: Doubles) -> None:
        """The data have no sites."""
        self.pilots.start(slot, h, errors)

    def sweep(self, slot: Slot, h: Reals) -> None:
        """One pass over the data, which leaves their slope at h in `natural`."""
        link, curvature = self.detector.link, slot[self.curvature]
        fill(slot[self.zeros], 0.0, self.n_rows * self.width)
        fill(curvature, 0.0, self.width)
        link.load(slot, h, slot[self.zeros], 0)
        for u in range(link.n_users):
            slot[self.energies][u] = slot[self.doubts][u] = 0.0
        for frame in range(link.n_frames(slot)):
            for u in range(link.n_users):
                self.detector.recall(slot, frame, u, slot[self.sums])
                slot[self.energies][u] += slot[self.sums][0] / link.n_frames(slot)
                slot[self.doubts][u] += slot[self.sums][1] / (link.n_frames(slot) * link.count(slot, frame))
            link.read(slot, frame)
            link.correlate(slot, curvature)
        link.collect(slot, slot[self.natural])
        for n in range(0, self.width, LANES):
            link.response.turn(slot[self.natural], n, self.n_rows, -1.0, slot[self.natural])
            store(curvature, n, load(curvature, n) * load(link.response.powers, n))
        slot.m_flops += 6 * self.n_rows * self.width + self.width

    def release(self, slot: Slot, h: Reals, messages: Messages, u: int, precision: float, along: float) -> None:
        """Weigh down the data's slope along a user's channel, toward its mean: the directions that they determine.

        `along` is the pilots' hᵀHh, for one user. The data show the length as well for the same energy, but it is off
        by about the symbols' variance.
        """
        link, freedom, size = self.detector.link, 0.0, 2 * self.detector.link.n_taps * self.width
        slope, own, doubt = slot[self.natural][u * size :], h[u * size :], slot[self.doubts][u]
        for i in range(u * link.n_taps, (u + 1) * link.n_taps):
            freedom += precision * slot[messages.errors][i] * link.n_antennas
        shown = along * slot[self.energies][u] * link.n_frames(slot) / self.pilot_energy
        weight = 1 / (1 + 2 * shown * doubt * doubt)
        step = (1 - weight) * (freedom - dot(slope, own, size)) / max(dot(own, own, size), 1e-30)
        combine(1.0, slope, step, own, slope, size)
        slot[self.factors][u] = 1 / (1 + along + weight * shown)
        slot.m_flops += 2 * flops.dot(size) + flops.combine(size)

    def update(self, slot: Slot, h: Reals, messages: Messages, gauged: int, out: Reals) -> None:
        """To the pilots' part, the data's precision is one more prior."""
        link, size, variances, mean = self.detector.link, 2 * self.n_rows * self.width, slot[messages.variances], 0.0
        slot[link.block].unit = self.amplitude * math.sqrt(slot.gain)
        self.sweep(slot, h)
        for n in range(link.n_antennas):
            mean += slot[self.curvature][n] / link.n_antennas
        for i in range(self.n_rows):
            slot[self.priors][i] = variances[i]
            variances[i] = 1 / (1 / variances[i] + mean * slot[self.energies][i // link.n_taps])
        self.pilots.update(slot, h, messages, gauged, out)
        for i in range(self.n_rows):
            precision, variances[i] = mean * slot[self.energies][i // link.n_taps], slot[self.priors][i]
            slot[messages.noises][i] = 1 / (1 / slot[messages.noises][i] + precision)
        self.complete(slot, messages, link.n_antennas)
        self.pilots.curvatures(slot, h, h, h, slot[self.sums])
        for u in range(link.n_users):
            self.release(slot, h, messages, u, mean * slot[self.energies][u], slot[self.sums][0] / link.n_users)
        combine(1.0, out, 1.0, slot[self.natural], out, size)
        self.add(slot, 1.0, h, slot[self.natural])
        slot.m_flops += flops.combine(size)

    def add(self, slot: Slot, sign: float, h: Reals, out: Reals) -> None:
        """out ← out ± D h."""
        for i in range(2 * self.n_rows):
            energy, row = sign * slot[self.energies][i // (2 * self.detector.link.n_taps)], i * self.width
            for n in range(0, self.width, LANES):
                store(out, row + n, load(out, row + n) + load(h, row + n) * load(slot[self.curvature], n) * energy)
        slot.m_flops += 6 * self.n_rows * self.width

    def gradient(self, slot: Slot, h: Reals, out: Reals) -> None:
        """With no pass over the data."""
        self.pilots.gradient(slot, h, out)
        combine(1.0, out, 1.0, slot[self.natural], out, 2 * self.n_rows * self.width)
        self.add(slot, -1.0, h, out)
        slot.m_flops += 6 * self.n_rows * self.width

    def separate(self, slot: Slot, x: Reals, y: Reals) -> None:
        """The pilots' Σ has the data's precision in it."""
        self.pilots.separate(slot, x, y)

    def curvatures(self, slot: Slot, p: Reals, h: Reals, d: Reals, out: Doubles) -> None:
        """The pilots', and those of D."""
        self.pilots.curvatures(slot, p, h, d, out)
        pp = ph = pd = hh = hd = dd = like(p, 0.0)
        for i in range(2 * self.n_rows):
            energy, row = slot[self.energies][i // (2 * self.detector.link.n_taps)], i * self.width
            for n in range(0, self.width, LANES):
                c, a, b, e = (
                    load(slot[self.curvature], n) * energy,
                    load(p, row + n),
                    load(h, row + n),
                    load(d, row + n),
                )
                ca, cb = c * a, c * b
                pp, ph, pd, hh, hd, dd = pp + ca * a, ph + ca * b, pd + ca * e, hh + cb * b, hd + cb * e, dd + c * e * e
        out[0], out[1], out[2] = out[0] + total(pp), out[1] + total(ph), out[2] + total(pd)
        out[3], out[4], out[5] = out[3] + total(hh), out[4] + total(hd), out[5] + total(dd)
        slot.m_flops += 32 * self.n_rows * self.width + 6 * LANES

    def advance(self, slot: Slot, a: float, b: float, c: float) -> None:
        """Only the pilots' part follows h."""
        self.pilots.advance(slot, a, b, c)

    def jump(self, slot: Slot, h: Reals) -> None:
        """Likewise."""
        self.pilots.jump(slot, h)
