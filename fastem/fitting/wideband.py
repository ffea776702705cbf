"""Learn a prior of several taps."""

from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fastem.common import checks
from fastem.common.checks import Array, Seed
from fastem.fitting.data import Channels, Prepare, powers
from fastem.fitting.learners import LEARNERS
from fastem.fitting.mixture import Schedule, fit
from fastem.fitting.path_loss import LEAST_VARIANCE, Choice
from fastem.model.lags import Shape
from fastem.priors.base import Delays
from fastem.priors.wideband import WidebandPrior

STRONG = 0.01  # of its channel's power: a weaker tap is mostly the leakage of others, and shapes no component
FAINT = 1e-4  # and below this its exact power matters to no estimate


def _tap_sums(n_taps: int, power: float, start: int, rows: Array) -> Array:
    """For each tap, then for all together: the sums of the power, its log, the square of that, and the strong ones."""
    taps = powers(rows.reshape(len(rows), n_taps, -1)) / power
    whole = taps.sum(axis=1, keepdims=True)
    logs = np.log(np.c_[np.maximum(taps, FAINT * whole), whole])
    return np.array([np.c_[taps, whole], logs, logs**2, np.c_[_is_strong(taps), whole > 0]]).sum(axis=1)


def _is_strong(taps: Array) -> Array:
    return taps >= np.minimum(STRONG * taps.sum(axis=1, keepdims=True), taps.max(axis=1, keepdims=True))


def _strong_taps(prepare: Prepare, n_taps: int, n: int, power: float, rows: Array) -> Array:
    taps = prepare(rows).reshape(-1, n_taps, n)
    own = powers(taps)
    return taps[_is_strong(own)] * np.sqrt(power / own[_is_strong(own), None])


class Taps(Channels):
    """Channels (T, L, N), read as their strong taps, each at the power of a whole channel."""

    is_shaped = True

    def __init__(self, taps: Any, gain: ArrayLike | None, path_loss: Choice) -> None:
        array = checks.lazy_or_array("taps", taps)
        if array.ndim != 3 or not array.size > 0 or array.dtype.kind != "c":
            raise ValueError(f"taps is {array.dtype}{array.shape}; expected complex (T, L, N): samples, taps, antennas")
        super().__init__(array.reshape(len(array), -1), gain, path_loss)
        _, n_taps, self.n = array.shape
        self.power *= n_taps
        means, centres, squares, strong = self.sum(partial(_tap_sums, n_taps, self.power)) / self.count
        variances, profile = np.maximum(squares - centres**2, 0) + LEAST_VARIANCE, np.maximum(means[:-1], FAINT)
        self.delays = Delays(profile / profile.sum(), centres[:-1], variances[:-1], float(variances[-1]))
        self.count = round(strong[:-1].sum() * self.count)
        self.prepare = partial(_strong_taps, self.prepare, n_taps, self.n, self.power)


def fit_wideband(
    taps: Any,
    n_components: int | Literal["auto"] = 64,
    structure: str = "full",
    seed: Seed = 0,
    max_iter: int = 100,
    tol: float = 1e-3,
    *,
    gain: ArrayLike | None = None,
    path_loss: bool | Literal["auto"] = "auto",
    array_shape: Shape | None = None,
    progress: bool = False,
    threads: int | None = None,
) -> WidebandPrior:
    """Learn the taps' spatial mixture, the delay profile, and how each tap's power varies.

    `taps` is complex (T, L, N): an array, a memory map or a Dask array. `to_taps` makes it from frequency
    responses. The other arguments are as in `fit_gmm`.
    """
    learner, schedule = (
        LEARNERS[checks.one_of("structure", structure, LEARNERS)],
        Schedule(max_iter, tol, progress, threads),
    )
    data = Taps(taps, gain, path_loss)
    shape = checks.array_shape(array_shape, data.n)
    return WidebandPrior(fit(data, n_components, lambda: learner(shape), schedule, seed), data.delays)
