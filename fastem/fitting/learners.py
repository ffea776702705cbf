"""The M-step of fitting, for each structure. All work at unit power, so floors are relative."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from fastem.common.checks import Array
from fastem.common.threads import spans
from fastem.fitting.statistics import FactorStep, ScatterStep, SpectrumStep, Statistics
from fastem.fitting.toeplitz import diagonal_tails, linear_ratios
from fastem.model import lags
from fastem.model.lags import Shape
from fastem.priors.covariance import Circulant, Covariances, Factored, Full, Toeplitz

FLOOR = 1e-6  # of each component's own power
WORKING_FLOOR = 1e-4  # while iterating, so that no component is spent on detail that noise will hide
PLENTY = 2  # samples for each component and antenna that feed every component
SLIGHT = 0.003
STARVED = 0.05  # of the mean count
SHARES_FROM = 4  # samples for each antenna
WEAKEST = 1e-9  # the least power of a component, for data with rows of zeros
CAUTION = 3.0  # EM picks a component's samples to look unlike the others, which hides sampling noise
# The plain share minimises the squared error of C, but it fills the empty directions that an
# estimator gains most from. Its power leaves well-fed components alone.
STEEPNESS = 4
OVERSAMPLING, POWER_STEPS = 8, 2  # of a subspace iteration, which goes on from the last pass's subspace
SETTLING = 6  # steps of the Toeplitz fit that follow a large change


def _each(values: Array, model: Array) -> Array:
    """Shape one number for each component to multiply the arrays in `model`."""
    return values.reshape(-1, *[1] * (model.ndim - 1))


def _energy(x: Array) -> Array:
    parts = np.ascontiguousarray(x).view(float).reshape(len(x), -1)
    return np.einsum("ki,ki->k", parts, parts)


class Learner(ABC):
    """Turns statistics into covariances, and keeps what the next iteration starts from."""

    step: type[ScatterStep] | type[SpectrumStep] = ScatterStep

    def __init__(self, shape: Shape) -> None:
        self.shape, self.n = shape, shape[0] * shape[1]
        self.carried: Array | None = None  # for each component, what its next fit starts from
        self.splits = 0

    def revive(self, statistics: Statistics, rng: np.random.Generator) -> Statistics:
        """Give each starved component half of a large one, while one is large enough to share. Changes the moments."""
        counts, moments = statistics.counts.copy(), statistics.moments
        for starved in np.flatnonzero(counts < STARVED * counts.mean()):
            parent = int(counts.argmax())
            if counts[parent] < SHARES_FROM * self.n or self.splits >= len(counts):
                break
            half = moments[parent] / 2
            tilt = self.tilt(half, rng)
            moments[parent], moments[starved] = half + tilt, half - tilt
            counts[parent] = counts[starved] = counts[parent] / 2
            if self.carried is not None:
                self.carried[starved] = self.carried[parent]
            self.splits += 1
        return Statistics(counts, moments, statistics.log_likelihood)

    def directions(self, moment: Array) -> tuple[Array, Array]:
        """Eigenvalues and vectors, with the two strongest last."""
        return np.linalg.eigh(moment)

    def tilt(self, moment: Array, rng: np.random.Generator) -> Array:
        """A change that keeps the moment positive with either sign: it mixes the two strongest directions."""
        values, vectors = self.directions(moment)
        first, second = (vectors * np.sqrt(np.maximum(values, 0))).T[[-1, -min(2, self.n)]]
        cross = 0.4 * np.exp(2j * np.pi * rng.random()) * np.outer(first, second.conj())
        return cross + cross.conj().T

    def update(self, statistics: Statistics, n_samples: int, final: bool = False) -> tuple[Array, Covariances]:
        """Return weights and covariances. The moments are used up.

        Each sample covariance is drawn toward the whole set's, scaled to its own power, as the
        share of their distance that sampling noise explains grows. A component with few samples
        thus becomes the single Gaussian.

        Channels leave most directions empty, so a slightly higher floor costs a component all its
        samples. That rightly merges components when samples are scarce. Otherwise all get the same
        share until the `final` update; slight shares always wait for it.
        """
        counts, whole = (
            statistics.counts + 1e-3,
            statistics.moments.sum(axis=0, keepdims=True) / statistics.counts.sum(),
        )
        samples = statistics.moments
        samples += 1e-3 * whole
        samples /= _each(counts, whole)
        powers = self.powers(samples)
        targets = powers / max(self.powers(whole)[0], WEAKEST)  # multiples of the whole set's
        noise, distance = self.deviations(samples, whole, targets)
        share = (
            np.minimum(CAUTION * noise / np.maximum(counts * distance, 1e-300), 1) ** STEEPNESS
            if len(counts) > 1
            else np.zeros(1)
        )
        if not final:
            plenty = n_samples >= PLENTY * len(counts) * self.n
            share = np.median(share, keepdims=True) if plenty else share * (share > SLIGHT)
        for sample, weight, target in zip(samples, np.broadcast_to(share, len(samples)), targets, strict=True):
            sample += weight * (target * whole[0] - sample)
        # A small set cannot rule out the directions that it has not seen.
        unseen = self.unseen(whole) / statistics.counts.sum() * min(4 * self.n / statistics.counts.sum(), 1) ** 2
        level, floor = (powers, FLOOR) if final else (np.minimum(10 * powers, 1), WORKING_FLOOR)
        white = np.maximum(level, WEAKEST) * np.clip(unseen, floor, 1)
        return counts / counts.sum(), self.fit(samples, white, final or self.carried is None)

    def powers(self, samples: Array) -> Array:
        """tr S / N."""
        return np.trace(samples, axis1=1, axis2=2).real / self.n

    def deviations(self, samples: Array, whole: Array, targets: Array) -> tuple[Array, Array]:
        """The squared error of a covariance from one sample, and the squared distance to the target."""
        return (self.n * self.powers(samples)) ** 2, np.concatenate(
            [_energy(s - t * whole) for s, t in zip(samples, targets, strict=True)]
        )

    def unseen(self, whole: Array) -> float:
        """About the share of the power that lies outside the samples' span, times their number."""
        return 0.0

    @abstractmethod
    def fit(self, samples: Array, white: Array, settle: bool) -> Covariances:
        """Fit the structure to sample covariances, with at least this white floor. `settle` follows a large change."""


class FullLearner(Learner):
    """The sample covariances themselves."""

    def unseen(self, whole: Array) -> float:
        return float((self.n * self.powers(whole)[0]) ** 2 / max(_energy(whole)[0], 1e-300))

    def fit(self, samples: Array, white: Array, settle: bool) -> Covariances:
        np.einsum("knn->kn", samples)[...] += white[:, None]
        return Full(self.shape, samples)


class CirculantLearner(Learner):
    """Mean power spectra."""

    step = SpectrumStep

    def powers(self, samples: Array) -> Array:
        return samples.mean(axis=1)

    def tilt(self, moment: Array, rng: np.random.Generator) -> Array:
        return moment * rng.uniform(-0.5, 0.5, self.n)

    def deviations(self, samples: Array, whole: Array, targets: Array) -> tuple[Array, Array]:
        return _energy(samples), _energy(samples - targets[:, None] * whole)

    def fit(self, samples: Array, white: Array, settle: bool) -> Covariances:
        return Circulant(self.shape, (samples + white[:, None]).reshape(-1, *self.shape))


class ToeplitzLearner(Learner):
    """C = Qᴴ diag(c) Q on twice as many frequencies as antennas along each axis."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self.grid = (2 * shape[0] if shape[0] > 1 else 1, 2 * shape[1])

    def forms(self, matrices: Array) -> Array:
        """qᴴ M q for the steering vector q of each frequency."""
        sums = np.concatenate(
            [lags.diagonal_sums(matrices[a:b], self.shape) for a, b in spans(len(matrices), max(2**17 // self.n**2, 1))]
        )
        return np.maximum(lags.to_spectra(sums, self.shape, self.grid), 0)

    def deviations(self, samples: Array, whole: Array, targets: Array) -> tuple[Array, Array]:
        own, target = self.forms(samples), targets[:, None, None] * self.forms(whole)
        return _energy(own), _energy(own - target)

    def fit(self, samples: Array, white: Array, settle: bool) -> Covariances:
        """c ← c √(qᴴC⁻¹SC⁻¹q / qᴴC⁻¹q), which never lowers the likelihood."""
        floor = _each(white, samples)
        spectra = self.forms(samples) / self.n + floor if self.carried is None else self.carried
        tails = diagonal_tails(samples) if self.shape[0] == 1 else samples
        for _ in range(SETTLING if settle else 1):
            values = lags.from_spectra(spectra, self.shape)
            ratios = (
                linear_ratios(values[:, 0, self.n - 1 :], tails)[:, None]
                if self.shape[0] == 1
                else self.planar_ratios(values, samples)
            )
            spectra = np.maximum(spectra * np.sqrt(ratios), floor)
        self.carried = spectra
        return Toeplitz(self.shape, lags.from_spectra(spectra, self.shape))

    def planar_ratios(self, values: Array, samples: Array) -> Array:
        """The ratio under the root, in O(N³): two dimensions have no formula for the inverse."""
        inverses = (np.linalg.inv(lags.to_matrices(own[None], self.shape)) for own in values)
        return np.concatenate([self.forms(m @ s @ m) / self.forms(m) for m, s in zip(inverses, samples, strict=True)])


class FactorLearner(FullLearner):
    """For given ψ the best loadings are eigenvectors of the whitened covariance; ψ takes what they leave."""

    def __init__(self, shape: Shape, rank: int) -> None:
        super().__init__(shape)
        self.rank, self.size = rank, rank + OVERSAMPLING
        self.basis: Array | None = None  # where the search for each component's eigenvectors starts
        if not Factored.prefers_dense(shape, rank):
            self.step = FactorStep

    def leading(self, matrices: Array, scale: Array, start: Array | None) -> tuple[Array, Array]:
        """The largest eigenpairs of diag(1/scale) M diag(1/scale), rising. Subspace iteration takes O(N²) for each."""
        if self.n <= 4 * self.size:
            values, vectors = np.linalg.eigh(matrices / (scale * scale.swapaxes(1, 2)))
            return values[:, -self.size :], vectors[:, :, -self.size :]
        basis = np.random.default_rng(0).standard_normal((self.n, self.size)) if start is None else start
        product = matrices @ (basis / scale) / scale
        for _ in range(POWER_STEPS * (1 + (start is None))):
            basis = np.linalg.qr(product)[0]
            product = matrices @ (basis / scale) / scale
        values, vectors = np.linalg.eigh(basis.conj().swapaxes(1, 2) @ product)
        return values, basis @ vectors

    def directions(self, moment: Array) -> tuple[Array, Array]:
        values, vectors = self.leading(moment[None], np.ones((1, self.n, 1)), None)
        return values[0], vectors[0]

    def fit(self, samples: Array, white: Array, settle: bool) -> Covariances:
        diagonals = np.einsum("knn->kn", samples).real
        if self.carried is None:
            values, self.basis = self.leading(samples, np.ones((len(samples), self.n, 1)), None)
            strong = min(self.rank, self.n - 1)
            rest = (diagonals.sum(axis=1) - values[:, ::-1][:, :strong].sum(axis=1)) / (self.n - strong)
            self.carried = np.maximum(rest, white)[:, None] * np.ones(self.n)
        scale = np.sqrt(self.carried)[:, :, None]
        values, self.basis = self.leading(samples, scale, self.basis)
        loadings = scale * (self.basis * np.sqrt(np.maximum(values - 1, 0))[:, None])[:, :, : -self.rank - 1 : -1]
        self.carried = np.maximum(diagonals - np.sum(abs(loadings) ** 2, axis=2), white[:, None])
        return Factored(self.shape, loadings, self.carried)


LEARNERS: dict[str, Callable[[Shape], Learner]] = {
    "full": FullLearner,
    "toeplitz": ToeplitzLearner,
    "circulant": CirculantLearner,
}
