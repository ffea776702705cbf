"""One block of data, from the caller's samples to the caller's LLRs."""

import math

from fastem_kernels.adc.layouts import PACKED_BITS
from fastem_kernels.entry.status import BAD_ARGUMENT, BAD_CHANNEL, BAD_NOISE, BAD_OBSERVATION, OK
from fastem_kernels.numerics.algebra import fill
from fastem_kernels.numerics.interleaved import split_row
from fastem_kernels.runtime.memory import Bytes, Reals, address_of
from fastem_kernels.runtime.simd import LANES, is_double, load, rescaled, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, Table, virtual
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
        slot[link.block].source, slot[link.block].layout, slot[link.block].n_symbols, slot[link.block].llr = (
            address_of(r),
            layout,
            n_symbols,
            address_of(llr),
        )
        slot[link.block].noise_var = noise_var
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
        slot[link.block].unit = math.sqrt(power / count * self.response * self.response + slot[link.block].noise_var)
        if not (slot[link.block].unit < math.inf and least == 0):
            return False
        factor, given = self.response / slot[link.block].unit, count * (address_of(err_var) != 0)
        fill(errors, 0.0, rows * width)
        for row in range(rows):
            planes = slot[self.channel][2 * row * width :]
            split_row(h[2 * row * count :], count, factor, planes, planes[width:])
            for n in range(0, given & -LANES, LANES):
                store(errors, row * width + n, rescaled(rescaled(load(err_var, row * count + n), factor), factor))
            for n in range(given & -LANES, given):
                errors[row * width + n] = err_var[row * count + n] * factor * factor
        return True
