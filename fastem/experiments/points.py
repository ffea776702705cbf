"""One point of a sweep."""

import math
import time
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from fastem.common import checks
from fastem.common.checks import Array
from fastem.detector import Detector
from fastem.engine.tables.methods import METHODS
from fastem.estimator import Estimator, Result
from fastem.experiments.results import Point
from fastem.model.metrics import bit_error_rate, energies, gmi, ratio_with_margin_db
from fastem.model.qam import modulate
from fastem.model.rate import sum_rate
from fastem.model.receiver import Receiver
from fastem.priors.base import Prior
from fastem.uplink import Uplink

RATED_SAMPLES = 2**19  # of the first channels, for the sum rate
DATA_ITEMS = 128  # symbols, or subcarriers, that each user sends over a channel
DATA_SAMPLES = 2**22  # of the first channels, for the data


class Settings(NamedTuple):
    """A curve without its prior."""

    label: str
    method: Any  # a name, or the user's function
    selection: str
    n_samples: int
    options: dict[str, Any]
    gain: float | str | None
    bits_per_symbol: int = 0
    detector: str = "ep"
    rounds: int = 0
    pilots: str = ""
    receiver: str = ""


class Estimate(NamedTuple):
    """What a point needs of a method."""

    h: Array
    err_var: Array | None
    n_iter: Array
    converged: Array
    seconds: float


def _ours(r: Array, prior: Any, settings: Settings, receiver: Receiver) -> Estimate:
    estimator = Estimator(prior, receiver, settings.method, settings.selection, **settings.options)
    start = time.perf_counter()
    result = estimator.solve(r, gain=settings.gain)
    return Estimate(result.h, result.err_var, result.n_iter, result.converged, time.perf_counter() - start)


def _theirs(r: Array, shape: tuple[int, ...], settings: Settings, receiver: Receiver, where: str) -> Estimate:
    """The function gets a copy, since other curves share the observations."""
    name, own = f"the result of the curve {settings.label!r} {where}", r.copy()
    start = time.perf_counter()
    try:
        found = settings.method(own, receiver)
    except Exception as error:
        error.add_note(f"It came from the curve {settings.label!r} {where}.")
        raise
    seconds = time.perf_counter() - start
    parts = (found.h, found.err_var) if isinstance(found, Result) else found if isinstance(found, tuple) else (found,)
    if found is None or len(parts) not in (1, 2):
        raise TypeError(f"{name} is {type(found).__name__}; expected h {shape}, or a pair of h and err_var")
    h, *others = (checks.finite(name, part) for part in parts)
    if h.shape != shape or h.dtype.kind != "c" or any(part.shape not in (shape, ()) for part in others):
        raise ValueError(f"{name} is {h.dtype}{h.shape}; expected complex {shape}, and any err_var of that shape")
    return Estimate(h, np.broadcast_to(others[0], shape) if others else None, np.zeros(1), np.ones(1), seconds)


def send_data(h: Array, receiver: Receiver, bits_per_symbol: int, seed: int) -> tuple[Array, Array]:
    """Seeded bits for the first channels, and their samples."""
    symbol = (receiver.n_pilots,) * bool(receiver.n_taps)
    n_symbols = max(DATA_ITEMS // math.prod(symbol), 1)
    h, rng = (
        h[: max(DATA_SAMPLES // (n_symbols * math.prod(symbol) * h.shape[-1]), 1)],
        np.random.default_rng([seed, 1]),
    )
    bits = rng.integers(
        2, size=(len(h), n_symbols, *symbol, *receiver.pilots.shape[1:], bits_per_symbol), dtype=np.uint8
    )
    return bits, receiver.observe_data(h, modulate(bits), rng)


def _data_columns(
    h: Array, r: Array, result: Estimate, prior: Any, settings: Settings, receiver: Receiver, seed: int
) -> tuple[int, float, float]:
    if not (q := settings.bits_per_symbol):
        return 0, 0.0, 0.0
    (bits, data), threads = send_data(h, receiver, q, seed), settings.options.get("threads")
    if settings.rounds:
        own = {
            name: value for name, value in settings.options.items() if name in ("threads", "dtype", "max_iter", "path")
        }
        llr = Uplink(prior, receiver, q, settings.rounds, **own)(r[: len(bits)], data, gain=settings.gain)
    else:
        detector = Detector(receiver, h.shape[-1], q, settings.detector, threads=threads)
        llr = detector(data, result.h[: len(bits)], None if result.err_var is None else result.err_var[: len(bits)])
    return q, bit_error_rate(llr, bits), gmi(llr, bits)


def measure(
    h: Array,
    prior: Prior | None,
    settings: Settings,
    receiver: Receiver,
    snr_db: float,
    seed: int,
    r: Array | None = None,
) -> Point:
    """Evaluate one point. The noise depends on the seed alone, so all curves see the same."""
    label, method, selection, count, *_ = settings
    h, prior = h[:count], prior and prior.first(count * receiver.n_users)
    r = receiver.observe(h, seed) if r is None else r[:count]
    if callable(method):
        result, n_components = _theirs(r, h.shape, settings, receiver, f"at {snr_db:g} dB"), 1
        method = getattr(method, "__name__", "function")
    else:
        result = _ours(r, prior, settings, receiver)
        n_components = getattr(prior, "n_components", 1) if METHODS[method].selects else 1
    nmse, margin = ratio_with_margin_db(energies((result.h - h).reshape(count, -1)), energies(h.reshape(count, -1)))
    mean_iter, iter_margin = float(result.n_iter.mean()), float(1.96 * result.n_iter.std() / np.sqrt(count))
    rated = max(RATED_SAMPLES // (max(receiver.n_pilots, 16) * h.shape[-1]), 1)
    rate, ideal = (sum_rate(known[:rated], h[:rated], receiver, seed + 1) for known in (result.h, h))
    q, ber, rate_of_data = _data_columns(h, r, result, prior, settings, receiver, seed)
    return Point(
        label, method, selection if n_components > 1 else "none", snr_db, receiver.n_pilots, n_components, count,
        nmse, margin, mean_iter, iter_margin, float(result.converged.mean()), 1e6 * result.seconds / count,
        receiver.n_users, rate, ideal, q, ber, rate_of_data, settings.pilots, settings.receiver,
    )  # fmt: skip


def run_locally(jobs: Mapping[str, tuple[Any, ...]]) -> Iterator[tuple[str, Point]]:
    """Yield each job's key and point. Jobs of one receiver share its observations."""
    observed, r = None, None
    for key, (h, prior, settings, receiver, snr_db, seed) in jobs.items():
        if receiver is not observed:
            observed, r = receiver, receiver.observe(h, seed)
        yield key, measure(h, prior, settings, receiver, snr_db, seed, r)
