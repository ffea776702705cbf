"""The 3GPP spatial channel model: clusters with Laplace spreads of angle."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from fastem.common import checks
from fastem.common.checks import Array, Seed
from fastem.common.threads import spans
from fastem.model.lags import from_columns

MAX_ELEVATION_DEG = 45.0


@dataclass(frozen=True, eq=False)
class Simulation:
    """Channels of unit mean power, each drawn from its own Gaussian."""

    h: Array
    """(T, N) channels, or (T, L, N) with taps."""
    covariance_columns: Array
    """(T, N) first column of each true covariance. For a linear array that is the whole Toeplitz matrix."""
    angles_deg: Array
    """(T, clusters) angle of each cluster from broadside."""
    path_gains: Array
    """(T, clusters) share of the power in each cluster."""
    covariance_lags: Array | None = None
    """For a planar array, (T, 2·rows − 1, 2·columns − 1): the covariance at each distance, zero in the middle."""
    delays: Array | None = None
    """With taps, (T, clusters): each cluster's delay in samples. The covariances are then of all taps together."""


class _Axis:
    """Integrals of the steering vector along one axis of the array, as a Fourier series in angle.

    exp(jπn sin γ) = Σ_m J_m(πn) exp(jmγ), and a Laplace density of deviation σ around μ has the
    coefficients exp(jmμ) / (1 + m²σ²/2). Neither is singular at endfire.
    """

    def __init__(self, n: int, spread: float) -> None:
        # J_m(x) dies out within a few x^⅓ past m = x.
        self.size = scipy.fft.next_fast_len(2 * int(np.pi * n + 12 * (np.pi * n) ** (1 / 3) + 4))
        self.n, self.orders = n, np.arange(self.size // 2)
        phases = np.pi * np.outer(np.sin(2 * np.pi * np.arange(self.size) / self.size), np.arange(n))
        bessel = scipy.fft.fft(np.exp(1j * phases), axis=0)[: self.size // 2].real / self.size
        self.series = bessel * (np.where(self.orders, 2, 1) / (1 + (self.orders * spread) ** 2 / 2))[:, None]

    def columns(self, angles: Array, gains: Array) -> Array:
        """First columns (T, n) of the covariance of clusters (T, clusters)."""
        harmonics = np.empty((*angles.shape, len(self.orders)), complex)
        harmonics[..., 0], harmonics[..., 1:] = gains, np.exp(1j * angles)[..., None]
        sums = np.cumprod(harmonics, axis=-1, out=harmonics).sum(axis=1)
        # J₋ₘ = (−1)ᵐ Jₘ leaves the cosines of even orders and the sines of odd ones.
        even, odd = np.ascontiguousarray(sums.real[:, ::2]), np.ascontiguousarray(sums.imag[:, 1::2])
        return even @ self.series[::2] + 1j * (odd @ self.series[1::2])


def _colour(columns: Array, white: Array) -> Array:
    """Give white (T, vectors, n) the Toeplitz covariances of these columns (T, n).

    Schur's recursion yields the Cholesky factor a column at a time, in O(n²) for each.
    """
    u = np.ascontiguousarray(columns.T)
    u[0] += 1e-10 * u[0].real  # a single ray is singular
    u /= np.sqrt(u[0].real)
    v, white = u[1:].copy(), white.T
    h = u[:, None] * white[0]
    for m in range(1, len(white)):
        reflection = v[0] / u[0]
        scale = np.maximum(1 - abs(reflection) ** 2, 1e-16) ** -0.5
        u = (u[:-1] - reflection.conj() * v) * scale
        v = v[1:] / scale - reflection * u[1:]  # this mixed form is the stable one
        h[m:] += u[:, None] * white[m]
    return h.T


def simulate_scm(
    n_samples: int,
    n_antennas: int | None = None,
    n_clusters: int = 1,
    angle_spread_deg: float = 2.0,
    seed: Seed = None,
    *,
    array_shape: tuple[int, int] | None = None,
    n_taps: int | None = None,
) -> Simulation:
    """Draw channels h ~ CN(0, C), C = ∫ ω(γ) t(γ) t(γ)ᴴ dγ, for antennas half a wavelength apart.

    ω is a sum of Laplace densities of standard deviation `angle_spread_deg`, with centres uniform
    on ±90° and uniform gains that sum to 1. `n_antennas` is 64 by default.

    With `array_shape=(rows, columns)` the array is planar and numbered row by row. Each cluster
    then also has an angle to the vertical axis, uniform on ±45° from broadside and with the same
    spread, and its covariance is the Kronecker product of the two axes'.

    With `n_taps` each cluster also has a delay, exponential with a mean of a sixth of the taps and after
    an eighth of them. A sinc pulse spreads it over the taps.
    """
    n_samples, n_clusters = checks.count("n_samples", n_samples), checks.count("n_clusters", n_clusters)
    if n_taps is not None:
        rng = np.random.default_rng(seed)
        clusters = simulate_scm(n_samples * n_clusters, n_antennas, 1, angle_spread_deg, rng, array_shape=array_shape)
        return _delayed(clusters, n_clusters, checks.count("n_taps", n_taps), rng)
    if n_antennas is None:
        n_antennas = 64 if array_shape is None else int(np.prod(array_shape))
    rows, columns = checks.array_shape(array_shape, checks.count("n_antennas", n_antennas))
    spread = np.deg2rad(checks.positive("angle_spread_deg", angle_spread_deg, or_zero=True))
    rng, across, upward = np.random.default_rng(seed), _Axis(columns, spread), _Axis(rows, spread)
    angles, gains = rng.uniform(-np.pi / 2, np.pi / 2, (n_samples, n_clusters)), 1 - rng.random((n_samples, n_clusters))
    gains /= gains.sum(axis=1, keepdims=True)
    h, first = np.empty((2, n_samples, n_antennas), complex)
    lags = np.empty((n_samples, 2 * rows - 1, 2 * columns - 1), complex) if rows > 1 else None
    for start, stop in spans(n_samples, max(16, 2**15 // n_antennas)):
        part = slice(start, stop)
        if lags is None:
            first[part] = across.columns(angles[part], gains[part])
            h[part] = _colour(first[part], _white(rng, stop - start, 1, columns))[:, 0]
        else:
            h[part], lags[part] = _planar(rng, across, upward, angles[part], gains[part])
            first[part] = lags[part, rows - 1 :, columns - 1 :].reshape(-1, n_antennas)
    return Simulation(h, first, np.rad2deg(angles), gains, lags)


def _delayed(clusters: Simulation, n_clusters: int, n_taps: int, rng: np.random.Generator) -> Simulation:
    """Add up single clusters, each at its own delay."""
    gains = 1 - rng.random((len(clusters.h) // n_clusters, n_clusters))
    gains /= gains.sum(axis=1, keepdims=True)
    delays = rng.exponential(n_taps / 6, gains.shape) % max(0.75 * n_taps - 1, 1e-9) + n_taps // 8
    pulses = np.sinc(np.arange(n_taps)[:, None] - delays[:, None])
    h = (
        pulses
        * (np.sqrt(gains[:, None]) / np.linalg.norm(pulses, axis=1, keepdims=True))
        @ clusters.h.reshape(*gains.shape, -1)
    )

    def summed(values: Array) -> Array:
        return np.einsum("tc,tc...->t...", gains, values.reshape(*gains.shape, *values.shape[1:]))

    lags = None if clusters.covariance_lags is None else summed(clusters.covariance_lags)
    return Simulation(
        h, summed(clusters.covariance_columns), clusters.angles_deg.reshape(gains.shape), gains, lags, delays
    )


def _white(rng: np.random.Generator, *shape: int) -> Array:
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] * np.sqrt(0.5)


def _planar(rng: np.random.Generator, across: _Axis, upward: _Axis, angles: Array, gains: Array) -> tuple[Array, Array]:
    """Channels and lags of a planar array, as sums over clusters."""
    count, rays = len(angles), angles.size
    elevations = np.deg2rad(rng.uniform(-MAX_ELEVATION_DEG, MAX_ELEVATION_DEG, (rays, 1)))
    horizontal = across.columns(angles.reshape(rays, 1), gains.reshape(rays, 1))
    vertical = upward.columns(elevations, np.ones((rays, 1)))
    h = _colour(horizontal, _white(rng, rays, upward.n, across.n))
    h = _colour(vertical, h.swapaxes(1, 2)).swapaxes(1, 2)
    lags = from_columns(vertical).swapaxes(1, 2) * from_columns(horizontal)
    return h.reshape(count, -1, upward.n * across.n).sum(axis=1), lags.reshape(count, -1, *lags.shape[1:]).sum(axis=1)
