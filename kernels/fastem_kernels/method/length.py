"""The length of a one-bit estimate, where the signs no longer show it.

Only signs that noise has flipped tell a long channel from a short one. Without them the MAP
point shrinks toward zero, and the posterior mean follows the prior's smallest eigenvalues,
which no fit gets right. The direction stays good in both cases.
"""

import math

from fastem_kernels.adc.base import Adc
from fastem_kernels.numerics.algebra import combine, dot
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES
from fastem_kernels.runtime.slot import Slot

TYPICAL = 0.88  # the best length for a good direction, over the prior's RMS length: about E|x| / √E|x|²
HALFWAY_NOISE = 0.01  # at this SNR for each sample, 20 dB, twice the typical length is still believed
SHRINKING = 1.25  # unless the statistic's noise is this far above the likelihood's, the problem is nearly linear
FREE = 200.0  # and so it is at this `latitude`, of 5 dB, whatever dead antennas add to the statistic's noise
# These six are tuned to keep the loss against EM small over the grid of bench/robustness.py.
LOOSE, FIRM = 0.65, 1.9
LINEAR_SHARE, LINEAR_TRIM, LEAST_STRETCH = 0.85, 0.92, 0.35
DISTRUST = 0.3


@kernel
def looseness(hold: float) -> float:
    """0 while signs that are in doubt hold the MAP point's length, rising to 1 as they run out.

    `hold` is the geometric mean of the likelihood's curvature along h and hᴴC⁻¹h, over the degrees of
    freedom tr W. Either alone misleads: for repeated pilots, and for a channel that is truly weak.
    """
    return min(max((FIRM - hold) / (FIRM - LOOSE), 0.0), 1.0)


@kernel
def restore(limit: float, looseness: float, length: float, linear_length: float) -> tuple[float, float, float]:
    """Mend a MAP point that has shrunk: its new length, the share it gives up, and the linear estimate's weight."""
    reference = min(LINEAR_TRIM * linear_length, limit)
    share = LINEAR_SHARE * looseness
    wanted = length + looseness * max(reference - length, LEAST_STRETCH * length)
    return wanted, share, share * reference / max(linear_length, 1e-30)


@kernel
def latitude(adc: Adc, slot: Slot) -> float:
    """The factor by which an observation at this noise level can vouch for another length than the typical one."""
    if adc.level:
        return math.inf
    # A known offset is a reference, as the noise is. The noise floor is only half of one.
    offset, actual = adc.offset / slot.unit, slot.noise_var / slot.unit / slot.unit
    noise = (math.sqrt(slot.noise * actual) + offset * offset) * adc.n_pilots / HALFWAY_NOISE
    return 1 + noise * math.sqrt(noise)


@kernel
def longest(adc: Adc, slot: Slot) -> float:
    """The greatest length that an observation can vouch for."""
    return TYPICAL * math.sqrt(adc.n_antennas) * latitude(adc, slot)


@kernel
def hedge(adc: Adc, slot: Slot, z: Reals, h: Reals, size: int) -> None:
    """Where signs show no length at all, give h the typical one, and lean on the white prior's estimate.

    Signs are then hard constraints, which a prior that rules out a direction of the channel meets
    only by distorting the rest.
    """
    blind = max(2 - latitude(adc, slot), 0.0) ** 2  # rises from 0 at HALFWAY_NOISE
    if not blind:
        return
    length, white = math.sqrt(max(dot(h, h, size), 1e-30)), math.sqrt(max(dot(z, z, size), 1e-30))
    share = blind * DISTRUST
    combine((1 - share) / length, h, share / white, z, h, size)
    wanted = length + blind * max(TYPICAL * math.sqrt(adc.n_antennas) - length, 0.0)
    combine(wanted / math.sqrt(max(dot(h, h, size), 1e-30)), h, 0.0, h, h, size)
    slot.m_flops += 12 * size + 3 * LANES
