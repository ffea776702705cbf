"""The E-step of fitting: a chunk's responsibilities, reduced to sufficient statistics."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import lapack

from fastem.common.checks import Array
from fastem.common.threads import parallel_map, spans
from fastem.fitting.transforms import power_spectra
from fastem.model.lags import Shape
from fastem.priors.covariance import Circulant, Covariances
from fastem_kernels import layout
from fastem_kernels.linear import padded
from fastem_kernels.runtime.image import Image
from fastem_kernels.runtime.memory import aligned
from fastem_kernels.training import Training
from fastem_kernels.whitening import GROUP, HEADS, Whitening

WINDOW = 16.0  # a component this far below the best has no responsibility worth counting
BLOCK = 256  # samples that stay in cache while every component passes over them


@dataclass(frozen=True)
class Statistics:
    """Sums over samples, weighted by responsibility."""

    counts: Array
    moments: Array  # scatter matrices (K, N, N), or power spectra (K, N)
    log_likelihood: float

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(
            self.counts + other.counts, self.moments + other.moments, self.log_likelihood + other.log_likelihood
        )

    def __iadd__(self, other: "Statistics") -> "Statistics":
        moments = np.add(self.moments, other.moments, out=self.moments)
        return Statistics(self.counts + other.counts, moments, self.log_likelihood + other.log_likelihood)


@cache
def _training(n_components: int) -> Image:
    return Image(Training(stride=padded(n_components)), np.float64)


def _blank_scores(count: int, n_components: int) -> Array:
    scores = np.empty((count, padded(n_components)))
    scores[:, n_components:] = -np.inf
    return scores


def _normalise(scores: Array, n_components: int) -> float:
    image = _training(n_components)
    return float(image.bind(image.root, "normalise")(scores, len(scores)))


def _interleaved(rows: Array, scale: float) -> Array:
    x = aligned(len(rows) * padded(rows.shape[1]), np.complex64).reshape(len(rows), -1)
    np.multiply(rows, scale, out=x[:, : rows.shape[1]], casting="same_kind")
    return x


def scatter(x: Array, weights: Array, n: int) -> Array:
    """Σ_t weights[k, t] x_t x_tᴴ for padded complex64 rows, in float64: float32 sums would lose definiteness."""
    result, parts = np.empty((len(weights), n, n), complex), x.view(np.float32)[:, : 2 * n]
    for k, shares in enumerate(weights):
        members = np.flatnonzero(shares)
        rows = parts[members] * np.sqrt(shares[members, None])
        real = rows.T @ rows
        np.add(real[::2, ::2], real[1::2, 1::2], out=result[k].real)
        np.subtract(real[1::2, ::2], real[::2, 1::2], out=result[k].imag)
    return result


class ScatterStep:
    """For any covariances, by whitening. Calls take rows that `scale` brings to unit power."""

    def __init__(self, weights: Array, covariances: Covariances, scale: float, threads: int) -> None:
        self.n, self.scale, self.threads = covariances.n, scale, threads
        offsets, panels = (
            np.log(weights) - self.n * np.log(np.pi),
            aligned(len(weights) * layout.triangle_size(self.n), np.float32),
        )
        for k, triangle in enumerate(panels.reshape(len(weights), -1)):
            lower = np.linalg.cholesky(covariances.matrix(k))
            offsets[k] -= 2 * np.log(lower.diagonal().real).sum()
            triangle[:] = layout.triangle(lapack.ztrtri(lower.T, overwrite_c=True)[0].T, np.float32)
        self.whitening = Whitening(size=padded(self.n), stride=padded(len(weights)), panels=panels, offsets=offsets)

    def __call__(self, position: int, rows: Array) -> Statistics:
        count, x = len(self.whitening.offsets), _interleaved(rows, self.scale)
        score, scores = (
            Image(self.whitening, np.float32).bind(self.whitening, "leading_scores"),
            _blank_scores(len(x), count),
        )

        def work(span: tuple[int, int]) -> float:
            best, alive = np.empty(BLOCK + HEADS), np.empty(2 * BLOCK + GROUP, np.int64)
            score(x[span[0] :], span[1] - span[0], count, WINDOW, best, alive, scores[span[0] :])
            return _normalise(scores[span[0] : span[1]], count)

        likelihood = sum(parallel_map(work, spans(len(x), BLOCK), self.threads))
        weights = np.ascontiguousarray(scores[:, :count].T)
        return Statistics(weights.sum(axis=1), scatter(x, weights, self.n), likelihood)

    @staticmethod
    def labelled(rows: Array, members: Array, shape: Shape) -> Statistics:
        """The statistics of unit-power rows with given responsibilities (K, T)."""
        return Statistics(members.sum(axis=1), scatter(_interleaved(rows, 1.0), members, rows.shape[1]), -np.inf)


class SpectrumStep:
    """For circulant covariances only the power spectrum matters."""

    def __init__(self, weights: Array, covariances: Covariances, scale: float, threads: int) -> None:
        assert isinstance(covariances, Circulant)
        spectra = covariances.spectra.reshape(len(weights), -1)
        self.shape, self.scale, self.slopes = covariances.shape, scale, -1 / spectra.T
        self.offsets = np.log(weights) - np.log(np.pi * spectra).sum(axis=1)

    def __call__(self, position: int, rows: Array) -> Statistics:
        count, n = len(self.offsets), rows.shape[1]
        power = power_spectra(_interleaved(rows, self.scale)[:, :n], self.shape).astype(float)
        scores = _blank_scores(len(rows), count)
        np.add(power @ self.slopes, self.offsets, out=scores[:, :count])
        likelihood, weights = _normalise(scores, count), scores[:, :count].T
        return Statistics(weights.sum(axis=1), weights @ power, likelihood)

    @staticmethod
    def labelled(rows: Array, members: Array, shape: Shape) -> Statistics:
        """The statistics of unit-power rows with given responsibilities (K, T)."""
        return Statistics(members.sum(axis=1), members @ power_spectra(rows, shape), -np.inf)
