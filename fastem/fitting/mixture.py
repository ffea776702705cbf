"""Fit mixtures by expectation maximisation."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from fastem.common import checks
from fastem.common import threads as threading
from fastem.common.checks import Seed
from fastem.fitting.data import Channels
from fastem.fitting.learners import LEARNERS, FactorLearner, Learner
from fastem.fitting.start import first_members
from fastem.model.lags import Shape
from fastem.priors.mixture import FitReport, GaussianMixture

START_SAMPLES = 64  # for each component
SEARCH_SAMPLES = 50_000
SEARCH_ITERATIONS = 25
MAX_AUTO = 256


@dataclass(frozen=True)
class Schedule:
    """How long and how visibly a fit runs."""

    max_iter: int
    tol: float
    progress: bool
    threads: int | None

    def __post_init__(self) -> None:
        checks.count("max_iter", self.max_iter)
        checks.positive("tol", self.tol, or_zero=True)
        threading.resolve(self.threads)


def run_em(
    data: Channels, count: int, learner: Learner, schedule: Schedule, rng: np.random.Generator
) -> GaussianMixture:
    """Fit `count` components."""
    scale, threads = data.power**-0.5, threading.resolve(schedule.threads)
    rows = data.sample(max(START_SAMPLES * count, 1024), rng) * scale
    statistics = learner.step.labelled(rows, first_members(rows, count, learner.shape, rng), learner.shape)
    history: list[float] = []
    converged = False
    with tqdm(
        total=schedule.max_iter, desc=f"fitting {count} components", disable=not schedule.progress or None, leave=False
    ) as bar:
        while len(history) < schedule.max_iter and not converged:
            model = learner.update(
                learner.revive(statistics, rng) if 0 < len(history) <= schedule.max_iter // 2 else statistics,
                data.count,
            )
            step = learner.step(*model, scale, 1 if data.distributed else threads)
            del model, statistics  # each is as large as the prior
            statistics = data.sum(step, count)
            del step
            history.append(float(statistics.log_likelihood / data.count - data.n * np.log(data.power)))
            converged = len(history) > 1 and abs(history[-1] - history[-2]) < schedule.tol
            bar.set_postfix_str(f"log-likelihood {history[-1]:.3f}", refresh=False)
            bar.update()
    if schedule.progress and not (bar.disable and converged):
        outcome = "converged" if converged else "stopped at max_iter, not converged,"
        bar.write(f"{count} components: {outcome} after {len(history)} iterations", file=sys.stderr)
    weights, covariances = learner.update(statistics, data.count, final=True)
    del statistics
    report = FitReport(converged, len(history), tuple(history))
    # Gains are relative to the power of the prior, which a structure need not have kept.
    power = data.power / float(weights @ covariances.powers()) if data.is_shaped else data.power
    return GaussianMixture(weights, covariances.scaled(power), report, data.path_loss)


def choose_count(data: Channels, learner: Callable[[], Learner], schedule: Schedule, rng: np.random.Generator) -> int:
    """Double the components until the likelihood of a held-out fifth has twice failed to rise."""
    if data.count < 10:
        return 1
    rows = rng.permutation(data.sample(SEARCH_SAMPLES, rng))
    held_out, training = rows[: len(rows) // 5], Channels(rows[len(rows) // 5 :], path_loss=False)
    brief, best, best_score, count = (
        replace(schedule, max_iter=min(schedule.max_iter, SEARCH_ITERATIONS)),
        1,
        -np.inf,
        1,
    )
    while count <= min(4 * best, MAX_AUTO, training.count // 4):
        score = run_em(training, count, learner(), brief, rng).score(held_out)
        if score > best_score + 1e-3 * data.n:  # a smaller gain is worth less than 0.005 dB for each antenna
            best, best_score = count, score
        count *= 2
    return best


def fit(
    data: Channels, n_components: int | str, learner: Callable[[], Learner], schedule: Schedule, seed: Seed
) -> GaussianMixture:
    """Settle the number of components, and fit them."""
    rng = np.random.default_rng(seed)
    if isinstance(n_components, str):
        checks.one_of("n_components", n_components, ["auto"])
        n_components = choose_count(data, learner, schedule, rng)
    if checks.count("n_components", n_components) > data.count:
        raise ValueError(f"n_components is {n_components}; expected at most the number of samples, {data.count}")
    return run_em(data, n_components, learner(), schedule, rng)


def fit_gmm(
    h: Any,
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
) -> GaussianMixture:
    """Learn a zero-mean Gaussian mixture from channels. `prior.fit_report` says whether it converged.

    If the channels' power varies beyond fading, the mixture learns their shapes and `prior.path_loss_db`
    their powers. Channels that are all zero are left out, with a warning.

    Args:
        h: complex (T, N) channels at any scale: an array, a memory map or a Dask array.
        n_components: K, or "auto" for the power of two with the best held-out likelihood.
        structure: "full", "toeplitz" or "circulant".
        seed: the same seed gives the same prior, on any number of threads.
        max_iter: the most passes over the data.
        tol: stop when the mean log-likelihood changes by less.
        gain: the known power of each channel, (T,). The prior then describes h / √gain.
        path_loss: True or False overrules the test of whether the power varies beyond fading.
        array_shape: (rows, columns) of a planar array, numbered row by row, for the block forms of the structures.
        progress: show a bar on standard error.
        threads: None for the cores this process may use. NumPy's own threads are left as they are.
    """
    learner, schedule = (
        LEARNERS[checks.one_of("structure", structure, LEARNERS)],
        Schedule(max_iter, tol, progress, threads),
    )
    data = Channels(h, gain, path_loss)
    shape = checks.array_shape(array_shape, data.n)
    return fit(data, n_components, lambda: learner(shape), schedule, seed)


def fit_mfa(
    h: Any,
    n_components: int | Literal["auto"] = 64,
    rank: int = 16,
    seed: Seed = 0,
    max_iter: int = 100,
    tol: float = 1e-3,
    *,
    gain: ArrayLike | None = None,
    path_loss: bool | Literal["auto"] = "auto",
    array_shape: Shape | None = None,
    progress: bool = False,
    threads: int | None = None,
) -> GaussianMixture:
    """Learn a mixture of factor analysers, C_k = W_k W_kᴴ + diag(ψ_k), with W_k of shape (N, rank).

    The other arguments are those of `fit_gmm`.
    """
    schedule, data = Schedule(max_iter, tol, progress, threads), Channels(h, gain, path_loss)
    if checks.count("rank", rank) > data.n:
        raise ValueError(f"rank is {rank}; expected at most the number of antennas, {data.n}")
    shape = checks.array_shape(array_shape, data.n)
    return fit(data, n_components, lambda: FactorLearner(shape, rank), schedule, seed)
