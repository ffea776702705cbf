"""Each user's frequency offset, from the messages of a whole slot under an estimate from its first pilots.

A known value's message turns with the offset. The fourth power of a QAM symbol's turns four times as fast, and has no
ambiguity between symbols that are far apart. The sum of their log-likelihoods is searched on a grid.
"""

import math

from fastem_kernels.linear.ofdm import Ofdm
from fastem_kernels.numerics import flops
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles
from fastem_kernels.runtime.simd import LANES, is_double, like, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Table, virtual
from fastem_kernels.solver.fit import Fit

WIDEST = 0.7  # radians in a symbol, 0.11 spacings: the fourth power repeats after π/4 to either side
USUAL = 0.2  # the deviation of their prior, which decides only where the slot shows nothing
FINEST = 0.1  # radians over the whole slot: the grid's step. The channel's slope takes up the rest
FOURTH = 0.1  # twice the inverse variance of a normalised fourth power, at an SNR of about 10 dB
SHARPEST = 8.0  # the precision of a known value's message at most, as motion turns the channel too


class Offsets(Table):
    """User u sends frame s times exp(j (phases[s] + ω_u (times[s] − anchors[u])))."""

    link: Ofdm
    fit: Fit
    times: Doubles  # of the frames, in FFT lengths
    phases: Doubles
    anchors: Doubles  # the time of each user's first pilots
    n_trials: int  # to either side of 0
    omegas: DoubleScratch
    terms: DoubleScratch  # for each frame: three complex numbers

    def angle(self, slot: Slot, frame: int, u: int) -> float:
        """What the offset has turned a user by."""
        return slot[self.omegas][u] * (self.times[frame] - self.anchors[u])

    @virtual
    def clear(self, slot: Slot) -> None:
        """No offsets. Interferers never have any."""
        for u in range(self.link.max_streams):
            slot[self.omegas][u] = 0.0
            self.turn(slot, u)

    def turn(self, slot: Slot, u: int) -> None:
        """Write a stream's turns."""
        for frame in range(self.link.span):
            angle = self.phases[frame] + self.angle(slot, frame, u) if u < self.link.n_users else 0.0
            out = slot[self.link.turns][2 * (frame * self.link.max_streams + u) :]
            out[0], out[1] = math.cos(angle), math.sin(angle)

    def gather(self, slot: Slot, frame: int, u: int, out: Doubles) -> None:
        """The frame's two sums: of the known values' messages, and of the data's fourth powers."""
        symbols = self.fit.symbols
        ar = ai = br = bi = like(slot[symbols.room], 0.0)
        for group in range(self.link.n_groups):
            (p, kr), (_, ki) = symbols.message(slot, frame, group, u, 0), symbols.message(slot, frame, group, u, 1)
            xr, xi = symbols.elements.value(slot, frame, group, u, 0), symbols.elements.value(slot, frame, group, u, 1)
            weight, (re, im, _) = 2.0 / (p * (1 / SHARPEST) + 1.0), self.fit.fourth_powers(slot, frame, group, u)
            ar, ai, br, bi = ar + (kr * xr + ki * xi) * weight, ai + (ki * xr - kr * xi) * weight, br + re, bi + im
        out[0], out[1], out[2], out[3] = total(ar), total(ai), total(br) * FOURTH, total(bi) * FOURTH
        slot.m_flops += LANES * (4 + self.link.n_groups * (43 + flops.exp2(is_double(ar))))

    @virtual
    def search(self, slot: Slot) -> None:
        """Find them all, from messages that were formed with none."""
        terms, step = slot[self.terms], WIDEST / self.n_trials
        for u in range(self.link.n_users):
            for frame in range(self.link.span):
                own, time = terms[6 * frame :], self.times[frame] - self.anchors[u]
                self.gather(slot, frame, u, own)
                rotate(own, math.cos(WIDEST * time), math.sin(WIDEST * time))
                own[4], own[5] = math.cos(step * time), -math.sin(step * time)
            best = -math.inf
            for i in range(-self.n_trials, self.n_trials + 1):
                score = -((i * step / USUAL) ** 2) / 2
                for at in range(0, 6 * self.link.span, 6):
                    score += terms[at] + terms[at + 2]
                    rotate(terms[at:], terms[at + 4], terms[at + 5])
                if score > best:
                    best, slot[self.omegas][u] = score, i * step
            self.turn(slot, u)


@kernel
def rotate(pair: Doubles, re: float, im: float) -> None:
    """Turn two complex numbers, the second four times as far."""
    pair[0], pair[1] = pair[0] * re - pair[1] * im, pair[0] * im + pair[1] * re
    for _ in range(2):
        re, im = re * re - im * im, 2 * re * im
    pair[2], pair[3] = pair[2] * re - pair[3] * im, pair[2] * im + pair[3] * re
