"""A prior for a site that has no training channels."""

import numpy as np

from fastem.common import checks
from fastem.priors.base import Delays
from fastem.priors.mixture import GaussianMixture
from fastem.priors.path_loss import DB, UNKNOWN
from fastem.priors.wideband import WidebandPrior

TAP_SPREAD_DB = 15.0  # a few taps usually hold most of the power, and it is not known which


def white_prior(n_antennas: int, n_taps: int | None = None) -> GaussianMixture:
    """Independent antennas. Each user's power is inferred, about 1 ± 10 dB; and so is each tap's share of it."""
    n = checks.count("n_antennas", n_antennas)
    parts = GaussianMixture.from_covariances([1.0], np.eye(n)[None], "circulant").parts
    spatial = GaussianMixture(np.ones(1), parts, None, UNKNOWN)
    if n_taps is None:
        return spatial
    count = checks.count("n_taps", n_taps)
    logs = TAP_SPREAD_DB / DB * np.random.default_rng(0).standard_normal((4096, count))
    logs -= np.logaddexp.reduce(logs, axis=1, keepdims=True)
    centres, variances = (np.full(count, value) for value in (logs.mean(), logs.var() + 0.01))
    return WidebandPrior(spatial, Delays(np.full(count, 1 / count), centres, variances, 1 / n))
