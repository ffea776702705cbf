"""Methods × priors × SNR × pilots."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from fastem.common import checks
from fastem.common.checks import Array
from fastem.common.choices import DETECTORS, SELECTIONS
from fastem.engine.tables.methods import METHODS
from fastem.experiments.cluster import run_jobs
from fastem.experiments.points import Settings, measure, run_locally
from fastem.experiments.results import SweepResult, told_apart
from fastem.experiments.store import Store, digest
from fastem.model.metrics import energies
from fastem.model.pilots import default_pilots
from fastem.model.qam import check_order
from fastem.model.quantizer import Quantizer
from fastem.model.receiver import Receiver
from fastem.model.scm import Simulation
from fastem.priors.base import Prior
from fastem.storage.atomic import PathLike

SNR_DB = (-10, -5, 0, 5, 10, 15, 20)


@dataclass(frozen=True)
class Curve:
    """One estimator of a sweep."""

    label: str
    prior: Prior | None = None
    method: str | Callable[[Array, Receiver], Any] = "map"
    """One of `Estimator`; or your own `function(r, receiver)`, which needs no prior. It gets all observations
    (T, P, N), and returns their channels; or a pair of those and their error variance, which a detector then uses."""
    selection: str = "fast"
    n_samples: int | None = None
    """Use only the first so many channels, for a slow estimator."""
    max_pilots: int | None = None
    """Leave out the points with more pilots."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """Further arguments of `Estimator`."""
    detector: str = "ep"
    """The method of the `Detector`, in a sweep with data."""
    rounds: int = 0
    """Above 0, the data's columns are those of an `Uplink` with so many rounds."""
    receiver: Callable[[Receiver], Receiver] | None = None
    """From each point's receiver to this curve's: with other pilots, another quantizer or a dither."""
    version: str | None = None
    """Your name for the state of a `method` that is a function. Only with one are its points cached: change it
    whenever the function, or anything that it calls or reads, has changed."""

    def __post_init__(self) -> None:
        checks.instance("label", self.label, str, "text")
        if self.prior is not None or not callable(self.method):
            checks.instance(f"the prior of {self.label!r}", self.prior, Prior, "a prior, or method=function")
        if not callable(self.method):
            checks.one_of("method", self.method, METHODS)
        elif self.options:
            raise ValueError(f"options of {self.label!r} is {self.options}; expected none, as its method is a function")
        if not (self.receiver is None or callable(self.receiver)):
            raise TypeError(f"receiver of {self.label!r} is {self.receiver!r}; expected a function of a Receiver")
        checks.one_of("selection", self.selection, SELECTIONS)
        checks.one_of("detector", self.detector, DETECTORS)
        if checks.count("rounds", self.rounds, 0) and (self.method, self.detector) != ("map", "ep"):
            raise ValueError(f"rounds is {self.rounds}; expected 0, or the method 'map' with the detector 'ep'")
        if self.n_samples is not None:
            checks.count("n_samples", self.n_samples)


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


def _arranged(h: ArrayLike, pilots: Any, n_users: int | None, n_taps: int | None) -> tuple[Array, list[Array]]:
    """The channels of each observation, and each set of pilots as an array."""
    channels, own = checks.finite("h", h), (n_taps,) * bool(n_taps)
    extra = channels.ndim - 2 - len(own)
    if extra not in (0, 1) or channels.shape[1 + extra : -1] != own or channels.dtype.kind != "c" or not channels.any():
        expected = ", ".join(map(str, (*own, "N")))
        raise ValueError(
            f"h is {channels.dtype}{channels.shape}; expected complex (T, {expected}) or (T, U, {expected}) "
            f"with some power"
        )
    users = channels.shape[1] if extra else n_users and checks.count("n_users", n_users)
    whole = isinstance(pilots, int | np.integer) or (hasattr(pilots, "shape") and tuple(pilots.shape[1:]) == (users,))
    sets = [
        p if isinstance(p, int | np.integer) else checks.finite("pilots", p) for p in ([pilots] if whole else pilots)
    ]
    users = users or next((np.shape(p)[1] for p in sets if np.ndim(p) == 2), None)
    if users and not extra:
        if len(channels) < users:
            raise ValueError(f"h has {len(channels)} channels; expected at least one for each of {users} users")
        channels = channels[: len(channels) // users * users].reshape(-1, users, *channels.shape[1:])
    return channels, [p if isinstance(p, np.ndarray) else default_pilots(int(p), users, n_taps) for p in sets]


def _pilot_names(sets: list[Array]) -> list[str]:
    """Sets of one length are numbered, from 1."""
    lengths = [len(values) for values in sets]
    return [f"set {lengths[: i + 1].count(n)}" * (lengths.count(n) > 1) for i, n in enumerate(lengths)]


def _own_receiver(curve: Curve, receiver: Receiver) -> Receiver:
    if curve.receiver is None:
        return receiver
    own = curve.receiver(receiver)
    checks.instance(f"what the receiver of {curve.label!r} returns", own, Receiver, "a Receiver")
    if own.row_shape != receiver.row_shape:
        raise ValueError(
            f"the receiver of {curve.label!r} has rows {own.row_shape}; expected {receiver.row_shape}, as h"
        )
    return own


def _changes(own: Receiver, common: Receiver) -> str:
    """What a curve's receiver has of its own, in words that are the same at all points."""
    levels = own.quantizer.levels
    notes: dict[str, Any] = {
        f"{math.log2(len(levels)):g} bit": (levels, common.quantizer.levels),
        "own pilots": (own.pilots, common.pilots),
        "offset": (own.offset, common.offset),
        "response": (own.response, common.response),
        "own noise": (own.noise_var, common.noise_var),
    }
    return " ".join(note for note, pair in notes.items() if not np.array_equal(*pair))


def _receiver_key(receiver: Receiver) -> str:
    levels = receiver.quantizer.thresholds, receiver.quantizer.levels
    return digest(receiver.pilots, receiver.offset, receiver.response, receiver.noise_var, *levels)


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
    n_users: int | None = None,
    n_taps: int | None = None,
    bits_per_symbol: int | None = None,
    seed: int = 0,
    cache: PathLike | None = None,
    client: Any = None,
    progress: bool = True,
) -> SweepResult:
    """Measure NMSE, sum rate, iterations and time for every method with every prior, at every SNR and set of pilots.

    Args:
        h: test channels (T, N), with axes for users and taps as in an estimate; or a `Simulation`. SNR is a user's
            mean power (1 for a simulation) over σ².
        priors: one prior, or several by name.
        methods: "gamp" and "ls" use only a prior's power, so they run once.
        snr_db: one value or several.
        pilots: a number, or a list of numbers and arrays. A number stands for spiral pilots, or for
            `one_bit_pilots` with several users or taps.
        selection, options: for all of `priors` × `methods`; the latter are further arguments of `Estimator`.
        curves: further estimators, each with settings of its own.
        quantizer: one bit by default; or a function from the received power to a `Quantizer`, as a gain control.
        offset, response: of the receiver.
        gain: for every estimate: a number or "auto".
        n_users: take so many channels in a row as the users of one observation. By default, as in `h` or `pilots`.
        n_taps: L, if no curve has a prior that tells it.
        bits_per_symbol: also send QAM data over the first channels, and measure the bit error rate and the GMI.
        seed: of the noise, which all curves share.
        cache: a folder for finished points, from which an interrupted sweep resumes. A point is
            reused only for the same channels, prior, settings and code; that of a function, for the same `version`.
        client: a Dask client or a scheduler's address, to run the points on a cluster.
        progress: show a bar on standard error.
    """
    every, seed = (
        [*_curves(priors, methods, selection, options or {}), *curves],
        checks.count("seed", seed, 0, math.inf),
    )
    gain = gain if gain is None or isinstance(gain, str) else checks.positive("gain", gain)
    if not every:
        raise ValueError("priors and curves are both empty; expected something to sweep")
    for curve in every:
        checks.instance("each of curves", curve, Curve, "a Curve")
    given = [curve.prior for curve in every if curve.prior]
    n_taps, q = (
        given[0].n_taps if given and not n_taps else n_taps,
        0 if bits_per_symbol is None else check_order(bits_per_symbol),
    )
    channels, pilot_sets = _arranged(h.h if isinstance(h, Simulation) else h, pilots, n_users, n_taps)
    power = 1.0 if isinstance(h, Simulation) else float(energies(channels).mean() / channels.shape[-1]) * (n_taps or 1)
    for curve in every:
        if curve.prior and curve.prior.n_antennas != channels.shape[-1]:
            sizes = f"{curve.prior.n_antennas} antennas; expected {channels.shape[-1]}"
            raise ValueError(f"the prior of {curve.label!r} has {sizes}, as h")

    data_key, prior_keys = digest(channels, seed), {id(prior): prior.identifier for prior in given}
    jobs: dict[str, tuple[Any, ...]] = {}
    keys, fleeting = [list[str]() for _ in every], set[str]()
    snrs, named = checks.finite("snr_db", snr_db).astype(float).ravel().tolist(), _pilot_names(pilot_sets)
    for (values, name), snr in product(zip(pilot_sets, named, strict=True), snrs):
        noise_var = power / checks.decibels("snr_db", snr)
        received = power * float(np.sum(abs(values) ** 2)) / len(values) + noise_var
        adc = quantizer if quantizer is None or isinstance(quantizer, Quantizer) else quantizer(received)
        common = Receiver(values, noise_var, adc, offset=offset, response=response, n_taps=n_taps)
        for i, curve in enumerate(every):
            if (receiver := _own_receiver(curve, common)).n_pilots <= (curve.max_pilots or receiver.n_pilots):
                count = min(curve.n_samples or len(channels), len(channels))
                own = curve.label, curve.method, curve.selection, count, dict(curve.options)
                settings = Settings(*own, gain, q, curve.detector, curve.rounds, name, _changes(receiver, common))
                stated = settings._replace(method=(i, curve.version)) if callable(curve.method) else settings
                keys[i].append(
                    key := digest(data_key, prior_keys.get(id(curve.prior)), stated, _receiver_key(receiver), snr)
                )
                if callable(curve.method) and curve.version is None:
                    fleeting.add(key)
                jobs[key] = channels, curve.prior, settings, receiver, snr, seed

    store = Store(cache)
    points = {key: point for key in jobs if (point := store.get(key))}
    pending = {key: job for key, job in jobs.items() if key not in points}
    finished = run_locally(pending) if client is None else run_jobs(client, measure, pending)

    def result() -> SweepResult:
        return SweepResult(told_apart([points[key] for key in own if key in points] for own in keys))

    try:
        for key, point in tqdm(
            finished, "sweep", len(jobs), initial=len(points), disable=not progress or None, leave=False, unit="point"
        ):
            if key not in fleeting:
                store.put(key, point)
            points[key] = point
    except Exception as error:
        error.finished = result()  # type: ignore[attr-defined]
        error.add_note(f"The {len(points)} points that had finished are the SweepResult in this error's `finished`.")
        raise
    return result()
