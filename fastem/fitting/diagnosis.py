"""Signs that channels do not suit the prior that is about to be fitted."""

import math

import numpy as np

from fastem.common.checks import Array
from fastem.fitting.data import powers
from fastem.model.lags import Shape
from fastem.priors.covariance import STRUCTURES

SAMPLES = 20_000
CORNER = 512  # the most antennas whose covariance is formed
STRONG_MEAN = 0.1  # of the power
MISFIT = 0.1  # of the covariance's squared norm
DEAD = 0.05  # of the median antenna's power
MISMATCH = 0.01  # the variance of the antennas' gains; a stationary prior cannot follow errors below about this


def shapes(h: Array) -> Array:
    """A sample of the rows that are not zero, each at unit power."""
    rows = np.asarray(h[:: -(-len(h) // SAMPLES)], complex)
    power = powers(rows)
    return rows[power > 0] / np.sqrt(power[power > 0, None])


def silent_antennas(rows: Array) -> list[int]:
    """The antennas with next to no power."""
    power = np.mean(abs(rows) ** 2, axis=0)
    return np.flatnonzero(power < DEAD * np.median(power)).tolist() if len(rows) >= 10 else []


def gain_variance(rows: Array, shape: Shape) -> float:
    """The variance of the antennas' complex gains, less what sampling noise explains.

    On a uniform array all antennas have one power, and h[n−1] h[n+1] h̄[n]² has a real mean for any
    angles. Independent phase errors give its phase six times their variance.
    """
    power = abs(rows) ** 2
    amplitude = (np.var(power.mean(axis=0)) - 2 * power.var(axis=0).mean() / len(rows)) / 4
    grid = rows.reshape(-1, *shape)
    closure = (grid[..., :-2] * grid[..., 2:] * grid[..., 1:-1].conj() ** 2).reshape(len(rows), -1)
    mean, noise = closure.mean(axis=0), closure.var(axis=0) / len(rows)
    clear = abs(mean) ** 2 > 25 * noise
    phase = np.mean(np.angle(mean[clear]) ** 2 - noise[clear] / abs(mean[clear]) ** 2) / 6 if clear.any() else 0.0
    return float(max(amplitude, 0) + max(phase, 0))


def _structure_findings(rows: Array, structure: str, shape: Shape) -> list[str]:
    height = min(shape[0], max(CORNER // shape[1], math.isqrt(CORNER)))
    corner, remedy = (height, min(shape[1], CORNER // height)), "use --structure full"
    part = rows.reshape(-1, *shape)[:, : corner[0], : corner[1]].reshape(len(rows), -1)
    covariance = part.T @ part.conj() / len(rows)
    nearest = STRUCTURES[structure if corner == shape else "toeplitz"].project(covariance[None], corner).matrix(0)
    misfit = (np.sum(abs(covariance - nearest) ** 2) - 2 * len(nearest) ** 2 / len(rows)) / np.sum(abs(covariance) ** 2)
    if silent := silent_antennas(rows):
        return [f"the antennas {silent} look dead, which a {structure} prior cannot express; {remedy}"]
    if misfit > MISFIT:
        return [
            f"{misfit:.0%} of the channels' covariance is not {structure}; "
            f"check the antennas' order and --array-shape, or {remedy}"
        ]
    if (variance := gain_variance(rows, shape)) > MISMATCH:
        return [
            f"the antennas' gains and phases are mismatched by {10 * np.log10(variance):.0f} dB of the channel, "
            f"which a {structure} prior cannot express; calibrate the array, or {remedy}"
        ]
    return []


def diagnose(h: Array, structure: str, shape: Shape) -> list[str]:
    """Return warnings. What sampling noise explains is subtracted first."""
    rows, findings = shapes(h), []
    if not len(rows):
        return []
    if (share := np.mean(abs(rows.mean(axis=0)) ** 2)) > STRONG_MEAN + 4 / len(rows):
        findings.append(
            f"the channels' mean holds {share:.0%} of their power; the prior has zero mean, "
            "so it treats that part's phase as unknown"
        )
    stationary = {"toeplitz": "toeplitz", "circulant": "circulant", "vae": "toeplitz"}.get(structure)
    return findings + (_structure_findings(rows, stationary, shape) if stationary else [])
