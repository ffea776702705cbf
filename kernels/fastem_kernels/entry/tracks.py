"""The channel at each symbol of a slot: exp(jωt)(h₀ + t h₁)."""

import math

from fastem_kernels.linear.ofdm import Ofdm
from fastem_kernels.numerics.algebra import combine, dot
from fastem_kernels.numerics.columns import turned
from fastem_kernels.numerics.interleaved import join_rows, join_variances
from fastem_kernels.runtime.memory import Reals, address_of
from fastem_kernels.runtime.simd import LANES, load, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, Table, virtual
from fastem_kernels.solver.offsets import Offsets


class Tracks(Table):
    """A user's rows are the taps of h₀, then those of h₁."""

    link: Ofdm
    offsets: Offsets
    duration: float  # the unit of the link's times, in FFT lengths
    room: Scratch  # one user's taps

    @virtual
    def drift(self, slot: Slot, h: Reals, u: int) -> float:
        """The part of a user's slope that turns all antennas alike, as an offset."""
        width, taps, turning = self.link.spectra.width, self.link.spectra.n_taps, 0.0
        mean = h[2 * u * self.link.n_rows * width :]
        for i in range(0, 2 * taps * width * (self.link.spectra.n_terms - 1), 2 * width):
            slope = mean[2 * taps * width + i :]
            turning += dot(mean[i:], slope[width:], width) - dot(mean[i + width :], slope, width)
        return turning / (dot(mean, mean, 2 * taps * width) + 1e-30) / self.duration

    @virtual
    def write(self, slot: Slot, h: Reals, variance: Reals, unit: float, out: Reals, err_var: Reals) -> int:
        """(S, U, L, N) of each that is not null. Returns whether they are finite."""
        link, room, finite = self.link, slot[self.room], 1
        width, taps, count = link.spectra.width, link.spectra.n_taps, link.n_antennas
        size, moving = taps * width, link.spectra.n_terms - 1
        for i in range(link.span * link.n_users):
            frame, u = i // link.n_users, i % link.n_users
            time, own, angle = link.times[frame] * moving, u * link.n_rows * width, self.offsets.angle(slot, frame, u)
            if address_of(out):
                combine(1.0, h[2 * own :], time, h[2 * (own + size * moving) :], room, 2 * size)
                wr, wi = math.cos(angle), math.sin(angle)
                for row in range(0, 2 * size, 2 * width):
                    for n in range(row, row + width, LANES):
                        re, im = turned(load(room, n), load(room, n + width), wr, wi)
                        store(room, n, re)
                        store(room, n + width, im)
                finite &= join_rows(room, taps, count, unit, out[2 * i * taps * count :])
            if address_of(err_var):
                combine(1.0, variance[own:], time * time, variance[own + size * moving :], room, size)
                finite &= join_variances(room, taps, count, unit, err_var[i * taps * count :])
        return finite
