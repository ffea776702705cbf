"""The common length of all rows, which signs show only as far as noise has flipped them."""

import math

from fastem_kernels.joint.rows import Rows
from fastem_kernels.joint.sites import assumed_noise
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import dot
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.slot import Slot

OWN_PRECISION = 200.0  # of the log-length that the iteration finds with no noise to show it: 7%, as measured
WOBBLE = 0.07  # of one row alone with no noise, as measured


@kernel
def shown_precision(slot: Slot, curvature: float) -> float:
    """The precision of the log-length that real noise gives. Noise that is assumed on top of it biases that."""
    noise = assumed_noise(slot)
    shown, bias = 2 * curvature * (slot.noise / (noise + slot.cavity)) ** 2, math.log(noise / slot.noise) / 2
    return shown / (1 + shown * bias * bias)


@kernel
def stretch(rows: Rows, slot: Slot, h: Reals, curvature: float, fading: float) -> float:
    """The factor that takes h to the posterior between its own length and the prior's; sets `slot.length_variance`.

    `curvature` is the likelihood's along h, and `fading` the variance of a user's log-power at a known gain.
    """
    adc, gains, size = rows.gains.likelihood.adc, rows.gains, 2 * rows.gains.n_users * rows.gains.n_taps * rows.width
    if adc.level or adc.offset:  # known thresholds show the length
        return 1.0
    energy, freedom, wanted, squares, noise = dot(h, h, size), 0.0, 0.0, 0.0, assumed_noise(slot)
    for i in range(gains.n_users * gains.n_taps):
        energy, freedom = energy + slot[rows.noises][i] * slot[rows.freedoms][i], freedom + slot[rows.freedoms][i]
    for u in range(gains.n_users):
        gain = math.exp(gains.centre) / slot.gain if slot.inferring else slot[gains.users][u]
        wanted, squares = wanted + gain, squares + gain * gain
    # Noise that was only assumed lengthens h, and shows in hᴴC̄⁻¹h, which would otherwise be tr W̄.
    own = (1 - slot.noise / noise) * min(max(math.log(freedom / max(dot(h, h[size:], size), 1e-30)), -0.5), 0.5)
    variance = (fading + slot.inferring * gains.variance) * squares / (wanted * wanted) / 4
    excess, precision = math.log(energy / (wanted * adc.n_antennas)) / 2, OWN_PRECISION
    shown, feigned = (
        shown_precision(slot, curvature),
        2 * curvature * ((noise - slot.noise) / (noise + slot.cavity)) ** 2,
    )
    precision /= 1 + (feigned / precision) ** 2  # as far as that noise holds the length, the length says nothing
    if gains.is_free(slot, 0):  # free gains follow any length; only flips can ask for a shorter one
        own, precision = 0.0, OWN_PRECISION * (excess < 0) * slot.inferring
    slot.length_variance = 1 / (shown + precision + 1 / variance)
    slot.m_flops += 2 * flops.dot(size)
    return math.exp(own - (excess + own) * slot.length_variance / variance)


@kernel
def audible_gain(rows: Rows, slot: Slot, z: Reals, noises: Doubles) -> float:
    """The factor by which the first z shows the gains too high; 1 unless it shows noise beyond doubt.

    Signs scale with the share of the received power that is signal, and so does the energy of z beyond its noise.
    """
    adc, count, expected, found = rows.gains.likelihood.adc, rows.gains.n_users * rows.gains.n_taps, 0.0, 0.0
    if adc.level or adc.offset or 2 * count > adc.n_pilots:
        return 1.0
    for i in range(count):
        row = z[2 * i * rows.width :]
        expected += slot[rows.gains.rows][i] / noises[i]
        found += dot(row, row, 2 * rows.width) / (adc.n_antennas * noises[i]) - 1
    slot.m_flops += count * flops.dot(2 * rows.width)
    doubt = math.sqrt(count / adc.n_antennas) / expected + 1 / math.sqrt(adc.n_antennas * adc.n_pilots)
    share = (max(found / expected, 0.0) + doubt) * slot.cavity / (slot.cavity + assumed_noise(slot))
    return min(share / (1 - share) * slot.noise / slot.cavity, 1.0) if share + doubt < 1 else 1.0


@kernel
def wobble(rows: Rows, slot: Slot, h: Reals, curvature: float) -> float:
    """The relative variance of the length at each antenna, which a shared precision for all directions leaves out.

    It grows as the curvature along h falls below the mean, and shrinks with the number of strong rows.
    """
    size, energy, squares, mean, freedom = 2 * rows.width, 0.0, 1e-300, 1e-300, 1e-300
    for i in range(rows.gains.n_users * rows.gains.n_taps):
        own = dot(h[i * size :], h[i * size :], size)
        energy, squares, mean = energy + own, squares + own * own, mean + own / slot[rows.noises][i]
        freedom += own * slot[rows.freedoms][i]
    variance = WOBBLE * max(1 - math.sqrt(curvature / mean), 0.0) ** 3 * squares / max(energy * energy, 1e-300)
    return variance / (1 + variance * shown_precision(slot, curvature) * energy / freedom)
