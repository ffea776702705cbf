"""The Toeplitz fit's two quadratic forms in O(N²), for a linear array.

Let a = C⁻¹e₀ / √(C⁻¹)₀₀, and b that reversed, conjugated and delayed by one. With L(·) lower triangular Toeplitz,
the Christoffel–Darboux formula gives C⁻¹q = ᾱ L(a) q − β̄ L(b) q, where α = qᴴa and β = qᴴb.
"""

import numpy as np
from scipy import fft

from fastem.common.checks import Array


def diagonal_tails(samples: Array) -> Array:
    """Replace each S[p, q] by Σ_n S[p + n, q + n], in place."""
    for p in range(samples.shape[1] - 2, -1, -1):
        samples[:, p, :-1] += samples[:, p + 1, 1:]
    return samples


def predictors(columns: Array) -> Array:
    """a for all components at once, by Levinson's recursion on the first columns of C (K, N)."""
    a, error = np.zeros_like(columns), columns[:, 0].real
    a[:, 0] = 1
    for m in range(1, columns.shape[1]):
        reflection = -np.einsum("kn,kn->k", a[:, :m], columns[:, m:0:-1]) / error
        a[:, 1 : m + 1] += reflection[:, None] * a[:, m - 1 :: -1].conj()
        error = error * (1 - abs(reflection) ** 2)
    return a / np.sqrt(error)[:, None]


def linear_ratios(columns: Array, tails: Array) -> Array:
    """qᴴC⁻¹SC⁻¹q / qᴴC⁻¹q on 2N frequencies, from the first columns of C (K, N) and the `diagonal_tails` of S."""
    n = columns.shape[1]
    a = predictors(columns)
    pair = np.stack([np.pad(a, ((0, 0), (0, 1))), np.pad(a[:, ::-1].conj(), ((0, 0), (1, 0)))], axis=1)
    spectra, truncated = fft.fft(pair, 2 * n), pair[:, :, :n]
    # The sum of L(x)ᴴ S L(y) along its diagonal d ≥ 0 is the correlation of x with tails · y.
    products = fft.fft((tails @ truncated.swapaxes(1, 2)).swapaxes(1, 2), 2 * n)
    lower = fft.ifft(fft.fft(truncated, 2 * n).conj()[:, :, None] * products[:, None])[..., :n]
    lower[..., 0] /= 2
    weights = spectra * np.array([1, -1])[:, None]
    explained = 2 * np.einsum("kxw,kxyw,kyw->kw", weights, fft.fft(lower, 2 * n), weights.conj()).real
    return np.maximum(explained, 0) / (fft.fft(a * (n - 2 * np.arange(n)), 2 * n) * spectra[:, 0].conj()).real
