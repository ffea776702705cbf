"""The length of a one-bit estimate, where the signs no longer show it.

Only signs that noise has flipped tell a long channel from a short one. Without them the MAP
point shrinks toward zero, and the posterior mean follows the prior's smallest eigenvalues,
which no fit gets right. The direction stays good in both cases.
"""

import math

from fastem_kernels.adc.base import Adc
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.slot import Slot

TYPICAL = 0.88  # the best length for a good direction, over the prior's RMS length: about E|x| / √E|x|²
HALFWAY_NOISE = 0.01  # at this SNR for each sample, 20 dB, twice the typical length is still believed


@kernel
def typical_length(adc: Adc) -> float:
    """The length that the prior alone suggests."""
    return TYPICAL * math.sqrt(adc.n_antennas)


@kernel
def longest(adc: Adc, slot: Slot) -> float:
    """The greatest length that an observation at this noise level can vouch for."""
    if adc.level:
        return math.inf
    noise = slot.noise * adc.n_pilots / HALFWAY_NOISE
    return typical_length(adc) * (1 + noise * math.sqrt(noise))
