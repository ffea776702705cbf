"""The error of an estimate, and the worth of LLRs."""

import numpy as np
from numpy.typing import ArrayLike

from fastem.common import checks
from fastem.common.checks import Array
from fastem.model.qam import check_bits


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


def _wrongness(llr: ArrayLike, bits: ArrayLike) -> Array:
    """Each LLR in favour of the wrong bit."""
    ratios, sent = checks.finite("llr", llr), check_bits("bits", bits)
    if ratios.shape != sent.shape or not ratios.ndim or not ratios.size or ratios.dtype.kind == "c":
        raise ValueError(
            f"llr is {ratios.dtype}{ratios.shape}; expected real numbers of the shape of bits, {sent.shape}"
        )
    return ratios * (1 - 2.0 * sent)


def bit_error_rate(llr: ArrayLike, bits: ArrayLike) -> float:
    """The share of bits that their LLR's sign gets wrong. An LLR of zero counts as half an error."""
    return float(np.mean(np.sign(_wrongness(llr, bits)) + 1) / 2)


def gmi(llr: ArrayLike, bits: ArrayLike) -> float:
    """The generalised mutual information: the bits of a symbol that a decoder gets from LLRs (..., q) as they are."""
    return float(np.mean(np.sum(1 - np.logaddexp(0, _wrongness(llr, bits)) / np.log(2), axis=-1)))


def ratio_with_margin_db(errors: Array, powers: Array) -> tuple[float, float]:
    """Σ errors / Σ powers in dB, and the half-width of its 95% interval by the delta method."""
    ratio = errors.sum() / powers.sum()
    if len(errors) < 2:
        return float(10 * np.log10(ratio)), np.inf
    deviation = np.std(errors - ratio * powers, ddof=1) * np.sqrt(len(errors)) / errors.sum()
    return float(10 * np.log10(ratio)), float(1.96 * deviation * 10 / np.log(10))
