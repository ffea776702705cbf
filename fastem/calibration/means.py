"""Tell a DC offset from the channels' own mean: the one is the same in all samples, the other follows the pilots."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from fastem.common.checks import Array
from fastem.model.quantizer import Quantizer, density

NEWTON_STEPS = 8
LEAST_VARYING = 0.02  # of an antenna's power


class Means(NamedTuple):
    """What explains the samples' means."""

    offsets: Array  # (N,)
    variances: Array  # of those
    channels: Array  # (N, rows)


@dataclass(frozen=True)
class MeanModel:
    """At each antenna y = S h + known + offset + noise, where h is Gaussian about its mean at each of `gains`."""

    quantizer: Quantizer
    pilots: Array  # (P, rows)
    known: Array  # (N, P)
    powers: Array  # (N,), with the mean's
    gains: Array  # draws (T, rows)

    def varying(self, channels: Array) -> Array:
        """The share of each antenna's power that these means leave."""
        whole = np.maximum(self.powers * self.gains.sum(axis=1).mean(), 1e-300)
        return np.maximum(1 - np.sum(abs(channels) ** 2, axis=1) / whole, LEAST_VARYING)

    def expected(self, noise_var: float, offsets: Array, channels: Array) -> tuple[Array, Array]:
        """The samples' means (N, P) in units of the largest level, and their slopes."""
        levels, gains = self.quantizer.levels / abs(self.quantizer.levels).max(), self.gains
        gains = gains[np.argsort(gains.sum(axis=1))][(np.arange(9) * 2 + 1) * len(gains) // 18]
        gains = (gains[:1] if (gains == gains[0]).all() else gains) @ (abs(self.pilots) ** 2).T
        deviation = np.sqrt((gains[:, None] * (self.powers * self.varying(channels))[:, None] + noise_var) / 2)[
            ..., None
        ]
        every = max(len(self.quantizer.thresholds) // 15, 1)  # a finer quantizer has the same means
        edges = self.quantizer.thresholds[every // 2 :: every]
        steps = np.add.reduceat(np.diff(levels), np.arange(len(edges)) * every)
        centre = self.known + offsets[:, None] + channels @ self.pilots.T
        t = (np.stack([centre.real, centre.imag])[:, None, ..., None] - edges) / deviation
        real, imag = levels[0] + ndtr(t).mean(axis=1) @ steps
        return real + 1j * imag, np.maximum((density(t) / deviation).mean(axis=(0, 1)) @ steps, 0.02 / deviation.mean())

    def fit(self, seen: Array, covariance: Array, count: int, live: Array, noise_var: float) -> Means:
        """Newton steps of generalised least squares, given the means (N, P) and the covariance of `count` samples.

        The channels' mean has a Gaussian prior, whose power is found along the way. What neither explains is taken to
        lie where the samples vary, as a channel that is not Gaussian leaves it.
        """
        offsets, channels = np.zeros(len(seen), complex), np.zeros((len(seen), self.pilots.shape[1]), complex)
        values, identity = np.linalg.eigvalsh(covariance), np.eye(len(covariance))
        signal, profile = covariance - max(values[0], 0) * identity, self.gains.mean(axis=0) * self.powers[live].mean()
        misfit, share = 0.0, 1.0
        for _ in range(NEWTON_STEPS):
            means, slopes = self.expected(noise_var, offsets, channels)
            usual = slopes[live].mean(axis=0)
            own = (slopes.mean(axis=1) / usual.mean())[:, None]
            pattern = usual[:, None] * self.pilots
            errors = (covariance + 0.01 * values.mean() * identity) / count
            errors += misfit * (signal + 1e-3 * values.mean() * identity)
            inverse = np.linalg.inv(errors + share * (pattern * profile) @ pattern.conj().T)
            variance = 1 / (usual @ inverse @ usual).real
            residual = (seen - means) / own + channels @ pattern.T
            step = residual @ (inverse @ usual).conj() * variance
            offsets, residual = offsets + step, residual - step[:, None] * usual
            gain = share * profile[:, None] * pattern.conj().T @ inverse
            channels = residual @ gain.T
            # MacKay's rule, for the directions that the offset leaves
            freedom = np.trace(gain @ (pattern - np.outer(usual, variance * usual @ inverse @ pattern))).real
            found = np.mean(np.sum(abs(channels[live]) ** 2 / np.maximum(profile, 1e-300), axis=1))
            share = min(found / max(freedom, 1e-9), 1.0)
            across = identity - (both := np.c_[usual, pattern]) @ np.linalg.pinv(both)
            left = np.mean(np.sum(abs(residual[live] @ across.T) ** 2, axis=1))
            excess = left - 2 * np.trace(across @ covariance).real / count
            misfit = min(max(excess, 0) / max(np.trace(across @ signal).real, 1e-9), 1.0)
        return Means(offsets * live, variance / own[:, 0] ** 2, channels * live[:, None])
