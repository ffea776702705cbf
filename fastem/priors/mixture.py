"""Zero-mean complex Gaussian mixtures."""

import warnings
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import scipy  # its subpackages load on first use
from numpy.typing import ArrayLike

from fastem.common import checks
from fastem.common.checks import Array
from fastem.common.threads import spans
from fastem.model.lags import Shape
from fastem.priors.base import Prior
from fastem.priors.covariance import STRUCTURES, Covariances, Factored, Full
from fastem.priors.covariance.base import TOLERANCE
from fastem.priors.path_loss import PathLoss
from fastem.storage.atomic import PathLike

DRAWN_COMPONENTS = 64  # each costs a decomposition
SCORE_FLOOR = 1e-12  # a singular Gaussian has no density


@dataclass(frozen=True)
class FitReport:
    """How a fit ended."""

    converged: bool
    """Whether the mean log-likelihood changed by less than `tol` in the last iteration."""
    n_iter: int
    log_likelihoods: tuple[float, ...]
    """The mean log-likelihood of the training data at each iteration, under the fit's working floor."""


def _weights(weights: ArrayLike, count: int) -> Array:
    values = checks.finite("weights", weights)
    if values.shape != (count,) or values.dtype.kind == "c":
        raise ValueError(f"weights is {values.dtype}{values.shape}; expected real ({count},), one for each covariance")
    if (values < 0).any() or abs(values.sum() - 1) > 1e-4:
        raise ValueError(
            f"weights sum to {values.sum():.6g}, the least is {values.min():.3g}; expected ≥ 0 and a sum of 1"
        )
    return values.astype(float)


class GaussianMixture(Prior):
    """p(h) = Σ_k p(k) CN(h; 0, C_k). Make one with `fit_gmm`, `fit_mfa` or `from_covariances`."""

    kind = "mixture"

    def __init__(
        self, weights: Array, parts: Covariances, report: FitReport | None = None, path_loss: PathLoss | None = None
    ) -> None:
        checks.instance("parts", parts, Covariances, "none: call GaussianMixture.from_covariances")
        self._weights, self.parts, self._shape = checks.frozen(weights, float), parts, parts.shape
        self._report, self.path_loss = report, path_loss
        if not 0 < self.power < np.inf:
            raise ValueError(f"covariances have the mean power {self.power}; expected a finite power > 0")

    @classmethod
    def from_covariances(
        cls, weights: ArrayLike, covariances: ArrayLike, structure: str = "full", *, array_shape: Shape | None = None
    ) -> Self:
        """Make a mixture from weights (K,) and covariances (K, N, N) with C = E[h hᴴ].

        The matrices must be Hermitian, positive semi-definite and of the declared structure, each
        to 1e-5 of its largest entry or eigenvalue.
        """
        kind = STRUCTURES[checks.one_of("structure", structure, STRUCTURES)]
        matrices = checks.finite("covariances", covariances).astype(complex, copy=False)
        if matrices.ndim != 3 or matrices.shape[1] != matrices.shape[2] or not matrices.size:
            raise ValueError(f"covariances has shape {matrices.shape}; expected (K, N, N)")
        shape, shares = checks.array_shape(array_shape, matrices.shape[1]), _weights(weights, len(matrices))
        Full(shape, matrices).validate()
        parts = kind.project(matrices, shape)
        for k, matrix in enumerate(matrices):
            if (gap := abs(parts.matrix(k) - matrix).max()) > TOLERANCE * abs(matrix).max():
                raise ValueError(
                    f"covariances[{k}] is {gap / abs(matrix).max():.2g} of its largest entry away from {structure}; "
                    f"expected that structure, or pass structure='full'"
                )
        if kind is not Full:
            parts.validate()
        return cls(shares, parts)

    @classmethod
    def from_model(cls, model: Any) -> Self:
        """Import a fitted model of `cplx-gmm` or `cplx-mfa`, as full covariances or as factors.

        A mean that is not zero is folded in, C + μμᴴ, with a warning.
        """
        if missing := [name for name in ("weights_", "means_", "covariances_") if getattr(model, name, None) is None]:
            raise TypeError(f"model has no {missing[0]}; expected a fitted model of cplx-gmm or cplx-mfa")
        means = checks.finite("model.means_", model.means_).astype(complex)
        count, n = means.shape
        matrices = checks.finite("model.covariances_", model.covariances_)
        if matrices.ndim < 3:  # "diag" and "spherical"
            matrices = matrices.reshape(count, 1, -1) * np.eye(n)
        if means.any():
            warnings.warn("the model's means are not zero; each is folded into its covariance", stacklevel=2)
        if getattr(model, "loadings_", None) is None:
            return cls.from_covariances(model.weights_, matrices + means[:, :, None] * means[:, None].conj())
        loadings = checks.finite("model.loadings_", model.loadings_).astype(complex)
        diagonals = np.maximum(np.einsum("knn->kn", matrices).real - np.sum(abs(loadings) ** 2, axis=2), 0)
        parts = Factored((1, n), np.dstack([loadings, means]) if means.any() else loadings, diagonals)
        return cls(_weights(np.divide(model.weights_, np.sum(model.weights_)), count), parts)

    @property
    def weights(self) -> Array:
        """p(k), (K,)."""
        return self._weights

    @property
    def n_components(self) -> int:
        """K."""
        return self.parts.count

    @property
    def structure(self) -> str:
        """One of "full", "toeplitz", "circulant" and "factor"."""
        return self.parts.name

    @property
    def fit_report(self) -> FitReport | None:
        """How the fit ended, or None if the mixture was not fitted here."""
        return self._report

    @property
    def power(self) -> float:
        """Σ_k p(k) tr C_k / N."""
        return float(self._weights @ self.parts.powers())

    @property
    def n_parameters(self) -> int:
        """The real numbers in the weights and covariances."""
        return self.n_components * (1 + self.parts.n_parameters(self.array_shape, self.parts.rank))

    def covariances(self) -> Array:
        """The dense covariances, (K, N, N), as a new array."""
        return self.parts.matrices()

    def single_gaussian(self) -> "GaussianMixture":
        """The Gaussian with this mixture's covariance: the prior of the "global" baselines."""
        covariance = sum(weight * self.parts.matrix(k) for k, weight in enumerate(self._weights))
        return GaussianMixture(
            np.ones(1), Full.project(np.asarray(covariance)[None], self.array_shape), None, self.path_loss
        )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        h, shares = super().draw(count, rng), self._weights / self._weights.sum()
        drawn = np.resize(rng.choice(self.n_components, min(count, DRAWN_COMPONENTS), p=shares), count)
        for k in np.unique(drawn):
            h[drawn == k] = self.parts.draw(k, h[drawn == k] / np.sqrt(self.power), rng)
        return h

    def antenna_powers(self) -> Array:
        return self._weights @ self.parts.antenna_powers()

    def score(self, h: ArrayLike) -> float:
        """The mean log-likelihood of channels (..., N), with eigenvalues floored at 1e-12 of the power.

        Under a prior with path loss it is that of their shapes: each channel is first scaled to the prior's power.
        """
        channels = checks.as_array("h", h)
        if channels.shape[-1:] != (self.n_antennas,) or not channels.size:
            raise ValueError(f"h has shape {channels.shape}; expected (..., {self.n_antennas})")
        rows, total = channels.reshape(-1, self.n_antennas), 0.0
        for start, stop in spans(len(rows), max(1, 2**21 // max(self.n_antennas, self.n_components))):
            x, scores = checks.finite("h", rows[start:stop]).astype(complex), []
            if self.path_loss:
                x *= np.sqrt(self.power / np.maximum(np.mean(abs(x) ** 2, axis=1, keepdims=True), 1e-200 * self.power))
            for values, vectors in self.parts.eigen():
                floored = np.maximum(values, SCORE_FLOOR * self.power)
                white = (x @ (vectors.conj() / np.sqrt(floored))).view(float)
                scores.append(-np.einsum("tn,tn->t", white, white) - np.log(np.pi * floored).sum())
            total += scipy.special.logsumexp(scores, axis=0, b=self._weights[:, None]).sum()
        return float(total / len(rows))

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw each component's power over angle and its weight, and the taps' profile. Returns the figure."""
        from fastem.common.figures import save_figure
        from fastem.priors.plot import draw_prior

        figure = draw_prior(self)
        if path is not None:
            save_figure(figure, path)
        return figure

    def sizes(self, path: str) -> tuple[int, int, type[Covariances], str]:
        return self.n_components, self.parts.rank, type(self.parts), path

    def mixture_of(self, t: int) -> "GaussianMixture":
        """The mixture that observation t is drawn from: this one."""
        return self

    def fading(self) -> float:
        return float(self._weights @ self.parts.concentrations())

    def stored_arrays(self) -> dict[str, Any]:
        arrays = {name: getattr(self.parts, name) for name in self.parts.fields} | super().stored_arrays()
        report = asdict(self._report) if self._report else {}
        return {"structure": self.structure, "weights": self._weights} | arrays | report

    @classmethod
    def from_arrays(cls, shape: Shape, arrays: dict[str, Array]) -> Self:
        kind: Any = STRUCTURES[checks.one_of("structure", str(arrays["structure"]), STRUCTURES)]
        parts = kind(shape, *(checks.finite(name, arrays[name]) for name in kind.fields))
        parts.validate()
        report = None
        if "converged" in arrays:
            report = FitReport(
                bool(arrays["converged"]), int(arrays["n_iter"]), tuple(arrays["log_likelihoods"].tolist())
            )
        return cls(_weights(arrays["weights"], parts.count), parts, report, PathLoss.stored(arrays.get("log_gain")))

    def __repr__(self) -> str:
        return f"<GaussianMixture: {self.n_components} {self.structure} components, {self.n_antennas} antennas>"
