"""Methods × priors × SNR × pilots."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from fastem.common import checks
from fastem.common.checks import Array
from fastem.common.choices import SELECTIONS
from fastem.engine.tables.methods import METHODS
from fastem.estimator import Estimator
from fastem.experiments.cluster import run_jobs
from fastem.experiments.results import Point, SweepResult
from fastem.experiments.store import Store, digest
from fastem.model.metrics import energies, ratio_with_margin_db
from fastem.model.quantizer import Quantizer
from fastem.model.receiver import Receiver, spiral_pilots
from fastem.model.scm import Simulation
from fastem.priors.base import Prior
from fastem.storage.atomic import PathLike

SNR_DB = (-10, -5, 0, 5, 10, 15, 20)


@dataclass(frozen=True)
class Curve:
    """One estimator of a sweep."""

    label: str
    prior: Prior
    method: str = "map"
    selection: str = "fast"
    n_samples: int | None = None
    """Use only the first so many channels, for a slow estimator."""
    max_pilots: int | None = None
    """Leave out the points with more pilots."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """Further arguments of `Estimator`."""

    def __post_init__(self) -> None:
        checks.instance(f"the prior of {self.label!r}", self.prior, Prior, "a prior")
        checks.one_of("method", self.method, METHODS)
        checks.one_of("selection", self.selection, SELECTIONS)
        if self.n_samples is not None:
            checks.count("n_samples", self.n_samples)


def measure(
    h: Array, prior: Prior, curve: tuple[Any, ...], receiver: Receiver, snr_db: float, seed: int, r: Array | None = None
) -> Point:
    """Evaluate one point. The noise depends on the seed alone, so all curves see the same."""
    label, method, selection, count, options, gain = curve
    h, prior = h[:count], prior.first(count)
    r = receiver.observe(h, seed) if r is None else r[:count]
    estimator = Estimator(prior, receiver, method, selection, **options)
    start = time.perf_counter()
    result = estimator.solve(r, gain=gain)
    seconds = time.perf_counter() - start
    nmse, margin = ratio_with_margin_db(energies(result.h - h), energies(h))
    n_components = getattr(prior, "n_components", 1) if METHODS[method].selects else 1
    iterations = float(result.n_iter.mean()), float(1.96 * result.n_iter.std() / np.sqrt(count))
    return Point(
        label, method, selection if n_components > 1 else "none", snr_db, receiver.n_pilots, n_components, count,
        nmse, margin, *iterations, float(result.converged.mean()), 1e6 * seconds / count,
    )  # fmt: skip


def _run_locally(jobs: Mapping[str, tuple[Any, ...]]) -> Iterator[tuple[str, Point]]:
    observed, r = None, None
    for key, (h, prior, curve, receiver, snr_db, seed) in jobs.items():
        if receiver is not observed:
            observed, r = receiver, receiver.observe(h, seed)
        yield key, measure(h, prior, curve, receiver, snr_db, seed, r)


def _curves(
    priors: Prior | Mapping[str, Prior] | None, methods: Sequence[str], selection: str, options: Mapping[str, Any]
) -> list[Curve]:
    named = {} if priors is None else priors if isinstance(priors, Mapping) else {"": priors}
    curves = []
    for method in [methods] if isinstance(methods, str) else methods:
        ignores_prior = not METHODS[checks.one_of("method", method, METHODS)].selects
        for name, prior in list(named.items())[: 1 if ignores_prior else None]:
            curves.append(
                Curve(
                    method if ignores_prior or not name else f"{name}, {method}",
                    prior,
                    method,
                    selection,
                    options=options,
                )
            )
    return curves


def sweep(
    h: ArrayLike | Simulation,
    priors: Prior | Mapping[str, Prior] | None = None,
    methods: Sequence[str] = ("map",),
    snr_db: ArrayLike = SNR_DB,
    pilots: int | Sequence[int | ArrayLike] = 16,
    *,
    selection: str = "fast",
    options: Mapping[str, Any] | None = None,
    curves: Sequence[Curve] = (),
    quantizer: Quantizer | Callable[[float], Quantizer] | None = None,
    offset: ArrayLike | None = None,
    response: ArrayLike | None = None,
    gain: float | str | None = None,
    seed: int = 0,
    cache: PathLike | None = None,
    client: Any = None,
    progress: bool = True,
) -> SweepResult:
    """Measure NMSE, iterations and time for every method with every prior, at every SNR and pilot vector.

    Args:
        h: test channels (T, N), or a `Simulation`. SNR is their mean power (1 for a simulation) over σ².
        priors: one prior, or several by name.
        methods: "gamp" and "ls" use only a prior's power, so they run once.
        snr_db: one value or several.
        pilots: a number of spiral pilots, or a list of numbers and pilot vectors.
        selection, options: for all of `priors` × `methods`; the latter are further arguments of `Estimator`.
        curves: further estimators, each with settings of its own.
        quantizer: one bit by default; or a function from the received power to a `Quantizer`, as a gain control.
        offset, response: of the receiver.
        gain: for every estimate: a number or "auto".
        seed: of the noise, which all curves share.
        cache: a folder for finished points, from which an interrupted sweep resumes. A point is
            reused only for the same channels, prior, settings and code.
        client: a Dask client or a scheduler's address, to run the points on a cluster.
        progress: show a bar on standard error.
    """
    channels = checks.finite("h", h.h if isinstance(h, Simulation) else h)
    if channels.ndim != 2 or channels.dtype.kind != "c" or not channels.any():
        raise ValueError(f"h is {channels.dtype}{channels.shape}; expected complex channels (T, N) with some power")
    power = 1.0 if isinstance(h, Simulation) else float(energies(channels).mean() / channels.shape[1])
    every, seed = [*_curves(priors, methods, selection, options or {}), *curves], checks.count("seed", seed, 0)
    gain = gain if gain is None or isinstance(gain, str) else checks.positive("gain", gain)
    if not every:
        raise ValueError("priors and curves are both empty; expected something to sweep")
    for curve in every:
        if curve.prior.n_antennas != channels.shape[1]:
            raise ValueError(
                f"the prior of {curve.label!r} has {curve.prior.n_antennas} antennas; "
                f"expected {channels.shape[1]}, as h"
            )
    data_key, prior_keys = (
        digest(channels),
        {id(c.prior): digest(c.prior.array_shape, *map(np.asarray, c.prior.stored_arrays().values())) for c in every},
    )

    jobs: dict[str, tuple[Any, ...]] = {}
    order: list[tuple[int, str]] = []
    for item in [pilots] if isinstance(pilots, int | np.integer) else pilots:
        vector = spiral_pilots(int(item)) if isinstance(item, int | np.integer) else checks.finite("pilots", item)
        for snr in checks.finite("snr_db", snr_db).astype(float).ravel().tolist():
            noise_var = power * 10 ** (-snr / 10)
            received = power * float(np.mean(abs(vector) ** 2)) + noise_var
            adc = quantizer if quantizer is None or isinstance(quantizer, Quantizer) else quantizer(received)
            receiver = Receiver(vector, noise_var, adc, offset=offset, response=response)
            for i, curve in enumerate(every):
                if receiver.n_pilots <= (curve.max_pilots or receiver.n_pilots):
                    settings = (
                        curve.label,
                        curve.method,
                        curve.selection,
                        min(curve.n_samples or len(channels), len(channels)),
                        dict(curve.options),
                        gain,
                    )
                    key = digest(
                        data_key,
                        prior_keys[id(curve.prior)],
                        settings,
                        receiver.pilots,
                        receiver.offset,
                        receiver.response,
                        noise_var,
                        receiver.quantizer.thresholds,
                        receiver.quantizer.levels,
                        snr,
                        seed,
                    )
                    jobs[key] = channels, curve.prior, settings, receiver, snr, seed
                    order.append((i, key))

    store = Store(cache)
    points = {key: point for key in jobs if (point := store.get(key))}
    pending = {key: job for key, job in jobs.items() if key not in points}
    finished = _run_locally(pending) if client is None else run_jobs(client, measure, pending)
    for key, point in tqdm(
        finished, "sweep", len(jobs), initial=len(points), disable=not progress or None, leave=False, unit="point"
    ):
        store.put(key, point)
        points[key] = point
    return SweepResult([points[key] for _, key in sorted(order, key=lambda entry: entry[0])])
