"""The E-step of fitting: a chunk's responsibilities, reduced to sufficient statistics."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from fastem.common.checks import Array
from fastem.common.threads import parallel_map, spans
from fastem.fitting.transforms import power_spectra
from fastem.model.lags import Shape
from fastem.priors.covariance import Circulant, Covariances, Factored
from fastem_kernels.numerics import layout
from fastem_kernels.numerics.algebra import COLUMN, padded
from fastem_kernels.runtime.image import Image
from fastem_kernels.runtime.memory import aligned
from fastem_kernels.runtime.simd import LANES
from fastem_kernels.selection.whitening import GROUP
from fastem_kernels.training.inverse_root import InverseRoot
from fastem_kernels.training.pruning import HEADS, Pruning, RealPruning
from fastem_kernels.training.responsibilities import Training
from fastem_kernels.training.scatter import MEMBERS, Scatter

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


def scatter(x: Array, weights: Array, n: int, threads: int = 1) -> Array:
    """Σ_t weights[k, t] x_t x_tᴴ for padded complex64 rows."""
    result, image = np.empty((len(weights), n, n), complex), Image(Scatter(n=n), np.float32)

    def work(k: int) -> None:
        rooms = (aligned(size, np.float64) for size in (2 * MEMBERS * padded(n), layout.triangle_size(n)))
        image.bind(image.root, "form")(x, len(x), weights[k], *rooms, result[k])

    parallel_map(work, range(len(weights)), threads)
    return result


def inverse_roots(
    matrix: Callable[[int], Array], count: int, n: int, real: bool, threads: int = 1
) -> tuple[Array, Array]:
    """For each `matrix(k)` = L Lᴴ, `real` or complex: L⁻¹ as a float32 triangle of panels, and the diagonal of L."""
    size = layout.triangle_size(n)
    panels, diagonals = aligned(count * size, np.float32), np.empty((count, n))
    image = Image(InverseRoot(n=n, parts=1 if real else 2), np.float32)

    def work(k: int) -> None:
        own = np.ascontiguousarray(matrix(k), float if real else complex)
        rooms = aligned(size, np.float64), aligned(padded(n) * COLUMN, np.float64)
        if not image.bind(image.root, "form")(own, *rooms, diagonals[k], panels[k * size :]):
            raise np.linalg.LinAlgError(f"the covariance of component {k} is not positive definite")

    parallel_map(work, range(count), threads)
    return panels, diagonals


class ScatterStep:
    """For any covariances, by whitening. Calls take rows that `scale` brings to unit power.

    Mirrored covariances are whitened where they are real, in the basis of `structure.dense.Mirrored`. Its coordinates
    are taken from the centre outward, so that the first panel sees neighbouring antennas and rules out the most.
    """

    def __init__(self, weights: Array, covariances: Covariances, scale: float, threads: int) -> None:
        n = self.n = covariances.n
        self.scale, self.threads, self.mirrored = scale, threads, covariances.mirrored
        self.order = np.argsort(abs(2 * np.arange(n) - (n - 1)), kind="stable")
        panels, diagonals = inverse_roots(partial(self.matrix, covariances), len(weights), n, self.mirrored, threads)
        logs = 2 * np.log(diagonals)
        offsets, rests = np.log(weights) - n * np.log(np.pi) - logs.sum(axis=1), logs[:, LANES:].sum(axis=1)
        kind = RealPruning if self.mirrored else Pruning
        self.whitening = kind(size=padded(n), stride=padded(len(weights)), panels=panels, offsets=offsets, rests=rests)

    def matrix(self, covariances: Covariances, k: int) -> Array:
        """Covariance k in the coordinates of the whitening."""
        matrix = covariances.matrix(k)
        return (matrix.real - matrix.imag[:, ::-1])[self.order][:, self.order] if self.mirrored else matrix

    def entered(self, x: Array) -> Array:
        """Padded rows in the coordinates of the whitening."""
        if not self.mirrored:
            return x
        return _interleaved(x.take(self.order, axis=1) - 1j * x.take(self.n - 1 - self.order, axis=1), 0.5**0.5)

    def __call__(self, position: int, rows: Array) -> Statistics:
        count, score = (
            len(self.whitening.offsets),
            Image(self.whitening, np.float32).bind(self.whitening, "leading_scores"),
        )
        x, weights = _interleaved(rows, self.scale), np.empty((count, len(rows)))

        def work(span: tuple[int, int]) -> float:
            block = self.entered(x[span[0] : span[1]])
            best, alive = np.empty(BLOCK + HEADS), np.empty(2 * BLOCK + GROUP, np.int64)
            scores = _blank_scores(len(block), count)
            score(block, len(block), count, WINDOW, best, alive, scores)
            likelihood = _normalise(scores, count)
            weights[:, span[0] : span[1]] = scores[:, :count].T
            return likelihood

        likelihood = sum(parallel_map(work, spans(len(x), BLOCK), self.threads))
        return Statistics(weights.sum(axis=1), scatter(x, weights, self.n, self.threads), likelihood)

    @staticmethod
    def labelled(rows: Array, members: Array, shape: Shape) -> Statistics:
        """The statistics of unit-power rows with given responsibilities (K, T)."""
        return Statistics(
            members.sum(axis=1),
            scatter(_interleaved(rows, 1.0), np.ascontiguousarray(members, float), rows.shape[1]),
            -np.inf,
        )


class FactorStep(ScatterStep):
    """For a low rank. With V = Ψ^(−1/2) W and I + VᴴV = L Lᴴ, xᴴC⁻¹x = ‖u‖² − ‖L⁻¹Vᴴu‖² for u = Ψ^(−1/2) x."""

    def __init__(self, weights: Array, covariances: Covariances, scale: float, threads: int) -> None:
        assert isinstance(covariances, Factored)
        self.n, self.scale, self.threads, noise = covariances.n, scale, threads, covariances.diagonals
        weighted = (covariances.loadings / noise[:, :, None]).conj().swapaxes(1, 2)
        roots = np.linalg.cholesky(np.eye(covariances.rank) + weighted @ covariances.loadings)
        self.projections, self.slopes = np.linalg.solve(roots, weighted).reshape(-1, self.n).T, -1 / noise.T
        determinants = np.log(np.pi * noise).sum(axis=1) + 2 * np.log(np.einsum("kii->ki", roots).real).sum(axis=1)
        self.offsets = np.log(weights) - determinants

    def __call__(self, position: int, rows: Array) -> Statistics:
        x, count = _interleaved(rows, self.scale), len(self.offsets)
        scores = _blank_scores(len(x), count)
        for start, stop in spans(len(x), BLOCK):
            block = x[start:stop, : self.n].astype(complex)
            along = (block @ self.projections).view(float).reshape(len(block), count, -1)
            explained = np.einsum("tki,tki->tk", along, along)
            scores[start:stop, :count] = abs(block) ** 2 @ self.slopes + explained + self.offsets
        likelihood, weights = _normalise(scores, count), np.ascontiguousarray(scores[:, :count].T)
        return Statistics(weights.sum(axis=1), scatter(x, weights, self.n, self.threads), likelihood)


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
