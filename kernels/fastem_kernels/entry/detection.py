"""One block of data, from the caller's samples to the caller's LLRs."""

import math

from fastem_kernels.entry.c_entry import estimate
from fastem_kernels.entry.pipeline import (
    BAD_ARGUMENT,
    BAD_CHANNEL,
    BAD_NOISE,
    BAD_OBSERVATION,
    NOT_FINITE,
    OK,
    Pipeline,
)
from fastem_kernels.numerics.algebra import fill
from fastem_kernels.output.observation import PACKED_BITS, split_row
from fastem_kernels.runtime.memory import Bytes, Doubles, Reals, address_of
from fastem_kernels.runtime.simd import LANES, is_double, load, rescaled, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch, Table, virtual
from fastem_kernels.solver.detector import Detector


class Detection(Table):
    """Checks a call, and normalises its channel."""

    detector: Detector
    response: float  # the RMS of the antennas' response, which the link leaves out
    channel: Scratch
    errors: Scratch

    @virtual
    def run(
        self, slot: Slot, r: Bytes, layout: int, n_symbols: int, noise_var: float, h: Reals, err_var: Reals, llr: Reals
    ) -> int:
        """h is interleaved, and err_var may be null."""
        link, real = self.detector.link, 8 if is_double(h) else 4
        if not (address_of(r) and address_of(h) and address_of(llr) and 0 <= layout <= PACKED_BITS and n_symbols > 0):
            return BAD_ARGUMENT
        if address_of(r) & (0 if layout == PACKED_BITS else (4 << layout) - 1) or (
            layout == PACKED_BITS and link.adc.level
        ):
            return BAD_ARGUMENT
        if (address_of(h) | address_of(err_var) | address_of(llr)) & (real - 1):
            return BAD_ARGUMENT
        if not 0 < noise_var < math.inf:
            return BAD_NOISE
        slot.source, slot.layout, slot.n_symbols, slot.llr = address_of(r), layout, n_symbols, address_of(llr)
        slot.noise_var = noise_var
        if not self.normalise(slot, h, err_var):
            return BAD_CHANNEL
        link.load(slot, slot[self.channel], slot[self.errors], 1)
        return OK if self.detector.detect(slot) else BAD_OBSERVATION

    def normalise(self, slot: Slot, h: Reals, err_var: Reals) -> bool:
        """To a sample of about unit power. Returns whether h is finite, and err_var finite and not negative."""
        link, errors, power, least = self.detector.link, slot[self.errors], 0.0, 0.0
        rows, count, width = link.n_users * link.n_taps, link.n_antennas, link.response.width
        for i in range(rows * count):
            re, im, error = 1.0 * h[2 * i], 1.0 * h[2 * i + 1], 1.0 * err_var[i] if address_of(err_var) else 0.0
            power, least = power + (re * re + im * im + error), min(least, error)
        slot.unit = math.sqrt(power / count * self.response * self.response + slot.noise_var)
        if not (slot.unit < math.inf and least == 0):
            return False
        factor, given = self.response / slot.unit, count * (address_of(err_var) != 0)
        fill(errors, 0.0, rows * width)
        for row in range(rows):
            planes = slot[self.channel][2 * row * width :]
            slot.e_flops += split_row(h[2 * row * count :], 2, count, factor, planes, planes[width:])
            for n in range(0, given & -LANES, LANES):
                store(errors, row * width + n, rescaled(rescaled(load(err_var, row * count + n), factor), factor))
            for n in range(given & -LANES, given):
                errors[row * width + n] = err_var[row * count + n] * factor * factor
        return True


class Uplink(Table):
    """A slot: estimate, detect, and `rounds` times estimate again from the soft symbols and detect again."""

    first: Pipeline
    aided: Pipeline  # the same, but for the solver's start and linear part
    detection: Detection
    rounds: int
    lengths: DoubleScratch
    factors: DoubleScratch  # of `Aided`

    @virtual
    def run(
        self,
        slot: Slot,
        r_pilots: Bytes,
        r: Bytes,
        layout: int,
        n_symbols: int,
        noise_var: float,
        gain: Doubles,
        llr: Reals,
        h: Reals,
        err_var: Reals,
    ) -> int:
        """Returns the status of the last estimate, or that of what fails. `gain` may be null."""
        if not address_of(err_var):
            return BAD_ARGUMENT
        status = estimate(self.first, slot, r_pilots, layout, noise_var, gain, h, err_var)
        unseen = slot.length_variance
        for left in range(self.rounds, -1, -1):
            if status <= 0:
                break
            unit, detected = slot.unit, self.detection.run(slot, r, layout, n_symbols, noise_var, h, err_var, llr)
            slot.unit = unit
            if detected != OK:
                return detected
            if left == self.rounds and not self.pays(slot, h, err_var):
                return status
            if left:
                status = self.aided.solve(slot, h)
                status = status if status <= 0 or self.aided.error(slot, err_var) else NOT_FINITE
                self.hold_lengths(slot, h, left < self.rounds)
        if status > 0 and self.rounds:
            self.widen(slot, unseen, h, err_var)
        return status

    def pays(self, slot: Slot, h: Reals, err_var: Reals) -> bool:
        """Whether the estimate exceeds its error. Symbols that are detected under a worse one only fit the noise."""
        link, excess = self.detection.detector.link, 0.0
        for i in range(link.n_users * link.n_taps * link.n_antennas):
            excess += 1.0 * h[2 * i] * h[2 * i] + 1.0 * h[2 * i + 1] * h[2 * i + 1] - err_var[i]
        return excess > 0

    def hold_lengths(self, slot: Slot, h: Reals, again: bool) -> None:
        """Keep each user's length as the first round left it. Later symbols were detected under it, and repeat it."""
        link = self.detection.detector.link
        size = 2 * link.n_taps * link.n_antennas
        for u in range(link.n_users):
            own, length = h[u * size :], 0.0
            for i in range(size):
                length += 1.0 * own[i] * own[i]
            if not again:
                slot[self.lengths][u] = length
            for i in range(size * (again and length > 0)):
                own[i] *= math.sqrt(slot[self.lengths][u] / length)

    def widen(self, slot: Slot, unseen: float, h: Reals, err_var: Reals) -> None:
        """Add the error of each user's factor, at least what saturated signs hid from the first estimate.

        The detector is not told of it: it is no noise, and the detector fits the gain.
        """
        link = self.detection.detector.link
        size = link.n_taps * link.n_antennas
        for i in range(link.n_users * size):
            err_var[i] += max(slot[self.factors][i // size], unseen) * (
                1.0 * h[2 * i] * h[2 * i] + 1.0 * h[2 * i + 1] * h[2 * i + 1]
            )
