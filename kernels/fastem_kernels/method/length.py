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
SHRINKING = 1.25  # unless the statistic's noise is this far above the likelihood's, the problem is nearly linear
# These five are tuned to keep the loss against EM small over the grid of bench/robustness.py.
LOOSE, FIRM = 0.65, 1.9
LINEAR_SHARE, LINEAR_TRIM, LEAST_STRETCH = 0.85, 0.92, 0.35


@kernel
def restore(adc: Adc, looseness: float, length: float, linear_length: float) -> tuple[float, float, float]:
    """Mend a MAP point that has shrunk: its new length, the share it gives up, and the linear estimate's weight."""
    reference = min(LINEAR_TRIM * linear_length, math.sqrt(adc.n_antennas))
    share = LINEAR_SHARE * looseness
    wanted = length + looseness * max(reference - length, LEAST_STRETCH * length)
    return wanted, share, share * reference / max(linear_length, 1e-30)


@kernel
def longest(adc: Adc, slot: Slot) -> float:
    """The greatest length that an observation at this noise level can vouch for."""
    if adc.level:
        return math.inf
    noise = slot.noise * adc.n_pilots / HALFWAY_NOISE
    return TYPICAL * math.sqrt(adc.n_antennas) * (1 + noise * math.sqrt(noise))
