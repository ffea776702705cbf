"""One observation, from the caller's memory to the caller's memory."""

import math

from fastem_kernels.adc.base import Adc
from fastem_kernels.linear import padded
from fastem_kernels.method.base import Method
from fastem_kernels.observation import COMPLEX64, PACKED_BITS, interleave, unpack
from fastem_kernels.runtime.memory import Bytes, Doubles, Reals
from fastem_kernels.runtime.simd import is_double
from fastem_kernels.runtime.table import DoubleScratch, Scratch, Table, table_view, virtual
from fastem_kernels.selection.base import Selection, argmax
from fastem_kernels.slot import Slot

# The status codes of fastem.h. None is 0, which is what a C callback returns if it fails.
OK, NOT_CONVERGED = 1, 2
BAD_OBSERVATION, BAD_NOISE, BAD_ARGUMENT, NOT_FINITE = -1, -2, -3, -4

# Normalised noise outside this range would leave float32. It spans ±120 dB of SNR.
MIN_NOISE, MAX_NOISE = 1e-12, 1e12


class Pipeline(Table):
    """Reads, selects, solves and writes. It is never changed, so threads can share it."""

    adc: Adc
    selection: Selection
    method: Method
    noise_var: float  # the receiver's
    amplitude: float  # the prior's RMS amplitude
    pilot_norm: float
    tied: int  # whether the tables hold only for the receiver's noise variance and a gain of 1
    statistic: Scratch
    estimate: Scratch
    variance: Scratch
    scores: DoubleScratch

    @virtual
    def read(
        self,
        slot: Slot,
        source: Bytes,
        layout: int,
        pilot_stride: int,
        antenna_stride: int,
        magnitude: float,
        noise_var: float,
        gain: float,
    ) -> int:
        """Take in one observation and form its statistic. `magnitude` is that of a one-bit sample."""
        if not (0 < noise_var < math.inf and 0 < gain < math.inf):
            return BAD_NOISE
        if self.tied and (noise_var != self.noise_var or gain != 1):
            return BAD_NOISE
        if not COMPLEX64 <= layout <= PACKED_BITS or (layout == PACKED_BITS and self.adc.level != 0):
            return BAD_ARGUMENT
        level = self.adc.level if self.adc.level else magnitude
        if not 0 < level < math.inf:
            return BAD_OBSERVATION
        slot.unit = self.pilot_norm * self.amplitude * math.sqrt(gain)
        floor = self.method.floor * self.adc.noise_floor(slot)
        slot.noise = min(max(noise_var / slot.unit / slot.unit, floor, MIN_NOISE), MAX_NOISE)
        slot.e_flops = slot.m_flops = 0
        unpack(self.adc, slot, source, layout, pilot_stride, antenna_stride, level)
        if not self.adc.admit(slot):
            return BAD_OBSERVATION
        self.adc.statistic(slot, slot[self.statistic])
        return OK

    @virtual
    def select(self, slot: Slot, window: float) -> None:
        """Score the components."""
        slot.component = self.selection.choose(slot, slot[self.statistic], window, slot[self.scores])

    @virtual
    def adopt(self, slot: Slot, scores: Doubles) -> None:
        """Take scores that were computed for a whole batch at once."""
        for k in range(self.selection.n_components):
            slot[self.scores][k] = scores[k]
        slot.component = argmax(scores, self.selection.n_components)

    @virtual
    def solve(self, slot: Slot, out: Reals) -> int:
        """Write the estimate as interleaved complex numbers."""
        slot.selection_flops, slot.e_flops, slot.m_flops = slot.e_flops + slot.m_flops, 0, 0
        h, width, scale = slot[self.estimate], padded(self.adc.n_antennas), slot.unit / self.pilot_norm
        self.method.solve(slot, slot[self.statistic], slot[self.scores], h)
        limit, finite = (1e308 if is_double(h) else 3e38), True
        for n in range(self.adc.n_antennas):
            re, im = h[n] * scale, h[width + n] * scale
            out[2 * n], out[2 * n + 1] = re, im
            finite &= abs(re) + abs(im) < limit
        if not finite:
            return NOT_FINITE
        return OK if slot.converged else NOT_CONVERGED

    @virtual
    def error(self, slot: Slot, out: Reals) -> None:
        """Write the error variance of the last estimate."""
        variance, scale = slot[self.variance], slot.unit / self.pilot_norm
        self.method.error(slot, slot[self.statistic], slot[self.estimate], variance)
        for n in range(self.adc.n_antennas):
            out[n] = variance[n] * scale * scale

    @virtual
    def samples(self, slot: Slot, out: Reals) -> None:
        """Write the observation as the exact selection wants it."""
        interleave(self.adc, slot, out)

    @virtual
    def write_statistic(self, slot: Slot, out: Reals) -> float:
        """Write z as interleaved complex numbers, and return v."""
        z, width = slot[self.statistic], padded(self.adc.n_antennas)
        for n in range(self.adc.n_antennas):
            out[2 * n], out[2 * n + 1] = z[n], z[width + n]
        return slot.spread


as_pipeline = table_view(Pipeline)
