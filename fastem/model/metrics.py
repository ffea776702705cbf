"""The normalised mean squared error."""

import numpy as np
from numpy.typing import ArrayLike

from fastem.common import checks
from fastem.common.checks import Array


def energies(x: Array) -> Array:
    """‖x‖² of each row, in float64."""
    return np.sum(abs(x.astype(complex, copy=False)) ** 2, axis=-1)


def nmse_db(h_hat: ArrayLike, h: ArrayLike) -> float:
    """10 log₁₀(Σ‖ĥ − h‖² / Σ‖h‖²). A perfect estimate gives −∞."""
    estimate, truth = checks.finite("h_hat", h_hat), checks.finite("h", h)
    if estimate.shape != truth.shape:
        raise ValueError(f"h_hat has shape {estimate.shape}; expected that of h, {truth.shape}")
    if not truth.any():
        raise ValueError("h is empty or all zero; expected channels with some power")
    ratio = energies(np.ravel(estimate - truth)) / energies(truth.ravel())
    return float(10 * np.log10(ratio)) if ratio else -np.inf


def ratio_with_margin_db(errors: Array, powers: Array) -> tuple[float, float]:
    """Σ errors / Σ powers in dB, and the half-width of its 95% interval by the delta method."""
    ratio = errors.sum() / powers.sum()
    if len(errors) < 2:
        return float(10 * np.log10(ratio)), np.inf
    deviation = np.std(errors - ratio * powers, ddof=1) * np.sqrt(len(errors)) / errors.sum()
    return float(10 * np.log10(ratio)), float(1.96 * deviation * 10 / np.log(10))
