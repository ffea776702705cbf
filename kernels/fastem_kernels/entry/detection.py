"""One block of data, from the caller's samples to the caller's LLRs."""

import math

from fastem_kernels.adc.layouts import PACKED_BITS, is_aligned, sample_bits
from fastem_kernels.entry.status import BAD_ARGUMENT, BAD_CHANNEL, BAD_NOISE, BAD_OBSERVATION, OK
from fastem_kernels.linear.link import Link
from fastem_kernels.numerics.algebra import fill
from fastem_kernels.numerics.interleaved import split_row
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Bytes, Reals, address_of
from fastem_kernels.runtime.simd import LANES, is_double, load, rescaled, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, Table, virtual
from fastem_kernels.solver.detector import Detector


@kernel
def open_block(link: Link, slot: Slot, r: Bytes, layout: int, first: int, n_symbols: int) -> int:
    """Check and describe a call's samples, of which the one at `first` shows the scale of signs. Returns a status."""
    if not (is_aligned(r, layout) and n_symbols > 0) or (layout == PACKED_BITS and link.adc.level):
        return BAD_ARGUMENT
    block = slot[link.block]
    block.source, block.layout, block.n_symbols, block.first = address_of(r), layout, n_symbols, 0
    block.moving = 0
    block.level = link.adc.scale_of(r, layout, (first * link.n_antennas + link.first_live) * sample_bits(layout))
    return OK if 0 < block.level < math.inf else BAD_OBSERVATION


class Detection(Table):
    """Checks a call, normalises its channel, and takes its frames a span at a time."""

    detector: Detector
    response: float  # the RMS of the antennas' response, which the link leaves out
    channel: Scratch
    errors: Scratch

    @virtual
    def run(
        self, slot: Slot, r: Bytes, layout: int, n_symbols: int, noise_var: float, h: Reals, err_var: Reals, llr: Reals
    ) -> int:
        """h is interleaved, and err_var may be null."""
        slot.n_passes = 0
        return self.process(slot, r, layout, n_symbols, noise_var, h, err_var, llr)

    @virtual
    def process(
        self, slot: Slot, r: Bytes, layout: int, n_symbols: int, noise_var: float, h: Reals, err_var: Reals, llr: Reals
    ) -> int:
        """The same, with the passes added to those before."""
        link, real = self.detector.link, 8 if is_double(h) else 4
        if not (address_of(h) and address_of(llr)) or (address_of(h) | address_of(err_var) | address_of(llr)) & (
            real - 1
        ):
            return BAD_ARGUMENT
        status = open_block(link, slot, r, layout, 0, n_symbols)
        if status == OK:
            status = self.load(slot, noise_var, h, err_var)
        while status == OK and slot[link.block].first < link.n_frames(slot):
            status = OK if self.detector.detect(slot, self.span(slot), address_of(llr)) else BAD_OBSERVATION
            slot[link.block].first += self.span(slot)
        return status

    def span(self, slot: Slot) -> int:
        """The frames of the next span. Those that are left are shared evenly, so that no span is short."""
        link = self.detector.link
        left = link.n_frames(slot) - slot[link.block].first
        n_spans = (left + link.span - 1) // link.span
        return (left + n_spans - 1) // n_spans

    @virtual
    def load(self, slot: Slot, noise_var: float, h: Reals, err_var: Reals) -> int:
        """Hand the link the channel, normalised to a sample of about unit power. Returns a status."""
        link, errors, power, least = self.detector.link, slot[self.errors], 0.0, 0.0
        rows, count, width, block = link.n_users * link.n_rows, link.n_antennas, link.response.width, slot[link.block]
        if not 0 < noise_var < math.inf:
            return BAD_NOISE
        for i in range(rows * count):
            re, im, error = 1.0 * h[2 * i], 1.0 * h[2 * i + 1], 1.0 * err_var[i] if address_of(err_var) else 0.0
            power, least = power + (re * re + im * im + error), min(least, error)
        block.unit = math.sqrt(power / count * self.response * self.response + noise_var)
        if not (block.unit < math.inf and least == 0):
            return BAD_CHANNEL
        block.noise, factor, given = (
            noise_var / block.unit / block.unit,
            self.response / block.unit,
            count * (address_of(err_var) != 0),
        )
        fill(errors, 0.0, rows * width)
        for row in range(rows):
            planes = slot[self.channel][2 * row * width :]
            split_row(h[2 * row * count :], count, factor, planes, planes[width:])
            for n in range(0, given & -LANES, LANES):
                store(errors, row * width + n, rescaled(rescaled(load(err_var, row * count + n), factor), factor))
            for n in range(given & -LANES, given):
                errors[row * width + n] = err_var[row * count + n] * factor * factor
        link.take(slot, slot[self.channel], errors, 1.0)
        link.prepare(slot)
        return OK
