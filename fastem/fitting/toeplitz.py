"""The Toeplitz fit's two quadratic forms in O(N²), for a linear array.

Let a = C⁻¹e₀ / √(C⁻¹)₀₀, and b that reversed, conjugated and delayed by one. With L(·) lower triangular Toeplitz,
the Christoffel–Darboux formula gives C⁻¹q = ᾱ L(a) q − β̄ L(b) q, where α = qᴴa and β = qᴴb.
"""

import numpy as np
from scipy import fft
from scipy.linalg import solve_toeplitz

from fastem.common.checks import Array


def diagonal_tails(samples: Array) -> Array:
    """Replace each S[p, q] by Σ_n S[p + n, q + n], in place."""
    for p in range(samples.shape[1] - 2, -1, -1):
        samples[:, p, :-1] += samples[:, p + 1, 1:]
    return samples


def linear_ratios(columns: Array, tails: Array) -> Array:
    """qᴴC⁻¹SC⁻¹q / qᴴC⁻¹q on 2N frequencies, from the first columns of C (K, N) and the `diagonal_tails` of S."""
    n = columns.shape[1]
    a = np.array([solve_toeplitz(column, np.eye(1, n)[0], check_finite=False) for column in columns])
    a /= np.sqrt(a[:, :1].real)
    pair = np.stack([np.pad(a, ((0, 0), (0, 1))), np.pad(a[:, ::-1].conj(), ((0, 0), (1, 0)))], axis=1)
    spectra, truncated = fft.fft(pair, 2 * n), pair[:, :, :n]
    # The sum of L(x)ᴴ S L(y) along its diagonal d ≥ 0 is the correlation of x with tails · y.
    products = fft.fft((tails @ truncated.swapaxes(1, 2)).swapaxes(1, 2), 2 * n)
    lower = fft.ifft(fft.fft(truncated, 2 * n).conj()[:, :, None] * products[:, None])[..., :n]
    lower[..., 0] /= 2
    weights = spectra * np.array([1, -1])[:, None]
    explained = 2 * np.einsum("kxw,kxyw,kyw->kw", weights, fft.fft(lower, 2 * n), weights.conj()).real
    return np.maximum(explained, 0) / (fft.fft(a * (n - 2 * np.arange(n)), 2 * n) * spectra[:, 0].conj()).real
