"""Whether the powers of a site's channels vary by more than fading explains."""

from collections.abc import Callable
from typing import Literal, NamedTuple, Self

import numpy as np

from fastem.common.checks import Array
from fastem.priors.path_loss import PathLoss

Choice = bool | Literal["auto"]
RAYLEIGH = np.pi**2 / 6  # the variance of the log-power of one fading path, which no other fading exceeds
HARMLESS = 0.2  # a variance of the log-power, 2 dB squared, that a mixture absorbs
UNEQUAL = 1.3  # paths of unequal power have up to this much more variance than equal ones of the same skew
LEAST_VARIANCE = 0.01  # of a log-power


def check_choice(path_loss: object) -> None:
    """Refuse all but "auto", True and False."""
    if not (isinstance(path_loss, bool | np.bool_) or (isinstance(path_loss, str) and path_loss == "auto")):
        raise ValueError(f"path_loss is {path_loss!r}; expected 'auto', True or False")


def coherence(rows: Array) -> float:
    """The mean squared cosine between a channel and the one most like it."""
    directions = (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype(np.complex64)
    squared = abs(directions @ directions.conj().T) ** 2
    np.fill_diagonal(squared, 0)
    return float(squared.max(axis=1).mean())


class LogPowers(NamedTuple):
    """The first three cumulants of the log-powers of `n_channels` channels."""

    n_channels: int
    mean: float
    variance: float
    third: float

    @classmethod
    def from_sums(cls, count: int, first: float, second: float, third: float) -> Self:
        """From the sums of the log-powers, their squares and their cubes."""
        mean = first / count
        variance = max(second / count - mean**2, 0.0)
        return cls(count, mean, variance, third / count - 3 * mean * variance - mean**3)

    def exceed_fading(self, sample: Callable[[], Array]) -> bool:
        """Whether the variance exceeds either of two bounds on fading, by more than sampling noise.

        Fading makes deep dips and no peaks: with k equal paths the variance is ψ′(k) and the third cumulant ψ″(k),
        about minus its square. Path loss adds variance without that skew, also where one path carries all the power.
        And only channels of few paths fade deeply, and those point where some other sample does.
        """
        # One path's variance is known to √(4.4 / T) of its size, and a Gaussian's third cumulant to √(6 / T) σ³.
        excess = self.variance * (1 - 2 * np.sqrt(4.4 / self.n_channels)) - HARMLESS
        skew = max(np.sqrt(6 / self.n_channels) * self.variance**1.5 - self.third, 0.0)
        return bool(excess > 0 and (excess > UNEQUAL * np.sqrt(skew) or excess > RAYLEIGH * coherence(sample())))

    def path_loss(self, power: float) -> PathLoss:
        """The distribution of the gain over this mean power."""
        return PathLoss(self.mean - float(np.log(power)), max(self.variance, LEAST_VARIANCE))
