"""Second moments of a quantizer's output, for a circular Gaussian input.

Outputs are in units of the largest level, as the kernels hold them: ±1 ± j for one bit.
"""

import numpy as np

from fastem.common.checks import Array
from fastem.model.quantizer import Quantizer, cell_moments


class BussgangLaw:
    """The output is a multiple of the input plus distortion, taken as uncorrelated between samples.

    Gains and powers are exact; the covariance between samples is the first term of its series.
    """

    is_exact = False

    def __init__(self, quantizer: Quantizer, unit: float) -> None:
        self.thresholds = quantizer.thresholds / unit
        self.levels = quantizer.levels / abs(quantizer.levels).max()

    def moments(self, variance: Array) -> tuple[Array, Array, Array]:
        """For each input variance: the mean of a real output, the Bussgang gain and the complex power."""
        deviation = np.sqrt(variance / 2)
        mass, moment = cell_moments(self.thresholds / deviation[..., None])
        return mass @ self.levels, moment @ self.levels / deviation, 2 * mass @ self.levels**2

    def cross(self, covariance: Array, first: Array, second: Array) -> Array:
        """E[r₁ r̄₂] for two different samples of this covariance and these variances."""
        (mean_1, gain_1, _), (mean_2, gain_2, _) = self.moments(first), self.moments(second)
        return gain_1 * gain_2 * covariance + 2 * mean_1 * mean_2


class ArcsineLaw(BussgangLaw):
    """The exact covariance of signs."""

    is_exact = True

    def moments(self, variance: Array) -> tuple[Array, Array, Array]:
        """In closed form."""
        return np.zeros_like(variance), np.sqrt(4 / (np.pi * variance)), np.full_like(variance, 2.0)

    def cross(self, covariance: Array, first: Array, second: Array) -> Array:
        """(4/π)(arcsin Re ρ + j arcsin Im ρ), for the correlation coefficient ρ."""
        parts = np.ascontiguousarray(covariance * first**-0.5 * second**-0.5, complex).view(float)
        np.arcsin(np.clip(parts, -1, 1, out=parts), out=parts)
        parts *= 4 / np.pi
        return parts.view(complex)


def law_of(quantizer: Quantizer, unit: float) -> BussgangLaw:
    """The law for inputs that are measured in this physical unit."""
    return (ArcsineLaw if quantizer.is_sign else BussgangLaw)(quantizer, unit)


def sample_variances(covariance: Array, pilots: Array, noise: float) -> Array:
    """The diagonal of C_y = A C Aᴴ + σ²I."""
    return np.kron(abs(pilots) ** 2, covariance.diagonal().real) + noise


def observation_covariance(law: BussgangLaw, covariance: Array, pilots: Array, noise: float) -> Array:
    """The paper's C_r|k, (NP, NP)."""
    variances = sample_variances(covariance, pilots, noise)
    result = law.cross(np.kron(np.outer(pilots, pilots.conj()), covariance), variances[:, None], variances)
    np.fill_diagonal(result, law.moments(variances)[2])
    return result
