"""A prior of several taps: one spatial mixture, and a distribution of each tap's power."""

from typing import Any, Self

import numpy as np

from fastem.common import checks
from fastem.common.checks import Array
from fastem.model.lags import Shape
from fastem.priors.base import Delays
from fastem.priors.mixture import GaussianMixture
from fastem.priors.path_loss import DB


class WidebandPrior(GaussianMixture):
    """Tap l is √g_l times a draw from the mixture, with a log-normal g_l. Made by `fit_wideband`.

    `n_taps` is L, and `power` is that of all taps together. The covariances and `score` are those of a tap that
    has all of it.
    """

    kind = "wideband"
    n_taps: int

    def __init__(self, spatial: GaussianMixture, delays: Delays) -> None:
        super().__init__(spatial.weights, spatial.parts, spatial.fit_report, spatial.path_loss)
        self.delays, self.n_taps = delays, len(delays.profile)

    @property
    def delay_profile(self) -> Array:
        """(L,) each tap's mean share of the power."""
        return self.delays.profile.copy()

    @property
    def tap_spread_db(self) -> Array:
        """(L,) the deviation of each tap's power."""
        return DB * np.sqrt(self.delays.variances)

    @property
    def n_parameters(self) -> int:
        """The real numbers in the mixture and in the taps' distributions."""
        return super().n_parameters + 3 * self.n_taps + 1

    def single_gaussian(self) -> "WidebandPrior":
        """One spatial Gaussian, with each tap at its mean power: the prior of the Bussgang baseline."""
        fixed = self.delays._replace(centres=np.log(self.delays.profile), variances=np.zeros(self.n_taps))
        return WidebandPrior(super().single_gaussian(), fixed)

    def fading(self) -> float:
        return self.delays.fading

    def stored_arrays(self) -> dict[str, Any]:
        return super().stored_arrays() | {f"tap_{name}": value for name, value in self.delays._asdict().items()}

    @classmethod
    def from_arrays(cls, shape: Shape, arrays: dict[str, Array]) -> Self:
        profile, centres, variances, fading = (
            checks.finite(f"tap_{name}", arrays[f"tap_{name}"]) for name in Delays._fields
        )
        same = profile.ndim == 1 and profile.size and profile.shape == centres.shape == variances.shape
        if not (same and (profile > 0).all() and (variances >= 0).all() and abs(centres).max() < 100):
            raise ValueError("the taps' arrays do not fit together; expected those of fit_wideband")
        spread = checks.positive("tap_fading", fading)
        delays = Delays(profile.astype(float), centres.astype(float), variances.astype(float), spread)
        return cls(GaussianMixture.from_arrays(shape, arrays), delays)

    def __repr__(self) -> str:
        sizes = f"{self.n_taps} taps, {self.n_antennas} antennas"
        return f"<WidebandPrior: {self.n_components} {self.structure} components, {sizes}>"
