"""The power of a slot's samples, and the noise in them.

The noise is always learned, since whatever the model leaves out acts as noise. Signs show only its share of the power.
"""

import math

from fastem_kernels.linear.link import CURVATURE, RADIAL, SLOPE
from fastem_kernels.linear.ofdm import Ofdm
from fastem_kernels.numerics.algebra import dot
from fastem_kernels.runtime.memory import Ints
from fastem_kernels.runtime.simd import LANES, like, load, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import State, Table, virtual

FIRST_NOISE = 0.1  # of the power, where it is not given
LONGEST = 4.0  # the factor by which one step may move it
LEAST_SIGNAL = 0.02  # of the power


class Limits(State):
    """Of the slot at hand."""

    least: float = 0.0  # the noise that is known to be there
    first: float = 0.0  # and that which was assumed at the start


class Levels(Table):
    """It sets the unit and the noise of the link's block."""

    link: Ofdm
    expected: float  # the physical power of the users in a sample, under the prior
    blind: int  # whether the samples are signs with no offset
    follows: int  # whether they show the users' power only through the noise, as it varies under the prior
    limits: Limits

    def measured(self, slot: Slot, frames: Ints, count: int) -> float:
        """The physical power of these frames' levels, or 0 if they are not the quantizer's."""
        link, adc = self.link, self.link.adc
        sums = like(slot[adc.row], 0.0)
        for i in range(count):
            if not link.read(slot, slot, frames[i]):
                return 0.0
            for n in range(0, link.spectra.width, LANES):
                adc.values(slot, n, slot[adc.row])
                for row in range(0, 2 * adc.n_pilots * LANES, LANES):
                    sums += load(slot[adc.row], row) * load(slot[adc.row], row) * load(adc.live, n)
        slot.e_flops += 6 * count * adc.n_pilots * link.spectra.width
        power = (
            total(sums) * adc.level * adc.level / (count * adc.n_pilots * dot(adc.live, adc.live, link.spectra.width))
        )
        return max(power - link.offset * link.offset, power * LEAST_SIGNAL)

    @virtual
    def begin(self, slot: Slot, noise_var: float, frames: Ints, count: int) -> float:
        """Take a sample's power as 1. `noise_var` is 0 if it is not known. Returns the users' share; 0 is a fault."""
        block = slot[self.link.block]
        block.unit, power = 1.0, self.expected + noise_var if noise_var else self.expected / (1 - FIRST_NOISE)
        if self.link.adc.level:
            power = self.measured(slot, frames, count)
        if not power:
            return 0.0
        block.unit, block.noise = math.sqrt(power), min(noise_var / power, 1.0) if noise_var else FIRST_NOISE
        slot[self.limits].least = block.noise if noise_var and not self.follows else 0.0
        slot[self.limits].first = block.noise
        return max(1 - block.noise, LEAST_SIGNAL)

    def received(self, slot: Slot) -> float:
        """The power of all streams in a sample, under the link's channels."""
        power = 0.0
        for n in range(self.link.n_antennas):
            power += slot[self.link.powers][n]
        return power / self.link.response.power

    @virtual
    def restart(self, slot: Slot) -> float:
        """If far more noise has shown than was assumed, assume that and return the users' share. Else return 0."""
        block, limits = slot[self.link.block], slot[self.limits]
        share = block.noise / (block.noise + self.received(slot))
        if limits.least or share < LONGEST * limits.first:
            return 0.0
        block.noise = limits.first = share
        return max(1 - share, LEAST_SIGNAL)

    @virtual
    def learn(self, slot: Slot, frames: Ints, count: int) -> None:
        """A step of Fisher scoring on the variance that the last pass gave these frames' samples."""
        link, slope, information = self.link, 0.0, 1.0
        for i in range(count):
            sums = link.sums_of(slot, frames[i])
            slope, information = (
                slope + sums[SLOPE] - sums[CURVATURE],
                information + sums[RADIAL if self.blind else CURVATURE],
            )
        width = link.spectra.width
        variance = dot(slot[link.noises], link.adc.live, width) / dot(link.adc.live, link.adc.live, width)
        self.move(slot, variance * slope / information)

    def move(self, slot: Slot, step: float) -> None:
        """Change the noise, within its limits."""
        block = slot[self.link.block]
        block.noise = max(
            min(block.noise + step, block.noise * LONGEST), block.noise / LONGEST, slot[self.limits].least
        )

    def physical(self, slot: Slot, noise_var: float) -> float:
        """The physical size of a normalised sample, once the noise is learned."""
        block = slot[self.link.block]
        return math.sqrt(noise_var / block.noise) if noise_var and self.follows else block.unit
