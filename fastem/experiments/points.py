"""One point of a sweep."""

import math
import time
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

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
    method: str
    selection: str
    n_samples: int
    options: dict[str, Any]
    gain: float | str | None
    bits_per_symbol: int = 0
    detector: str = "ep"
    rounds: int = 0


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
    h: Array, r: Array, result: Result, prior: Prior, settings: Settings, receiver: Receiver, seed: int
) -> tuple[Any, ...]:
    if not (q := settings.bits_per_symbol):
        return ()
    (bits, data), threads = send_data(h, receiver, q, seed), settings.options.get("threads")
    if settings.rounds:
        llr = Uplink(prior, receiver, q, settings.rounds, threads=threads)(r[: len(bits)], data, gain=settings.gain)
    else:
        detector = Detector(receiver, h.shape[-1], q, settings.detector, threads=threads)
        llr = detector(data, result.h[: len(bits)], result.err_var[: len(bits)])
    return q, bit_error_rate(llr, bits), gmi(llr, bits)


def measure(
    h: Array, prior: Prior, settings: Settings, receiver: Receiver, snr_db: float, seed: int, r: Array | None = None
) -> Point:
    """Evaluate one point. The noise depends on the seed alone, so all curves see the same."""
    label, method, selection, count, options, gain, *_ = settings
    h, prior = h[:count], prior.first(count * receiver.n_users)
    r = receiver.observe(h, seed) if r is None else r[:count]
    estimator = Estimator(prior, receiver, method, selection, **options)
    start = time.perf_counter()
    result = estimator.solve(r, gain=gain)
    seconds = time.perf_counter() - start
    nmse, margin = ratio_with_margin_db(energies((result.h - h).reshape(count, -1)), energies(h.reshape(count, -1)))
    n_components = getattr(prior, "n_components", 1) if METHODS[method].selects else 1
    iterations = float(result.n_iter.mean()), float(1.96 * result.n_iter.std() / np.sqrt(count))
    rated = max(RATED_SAMPLES // (max(receiver.n_pilots, 16) * h.shape[-1]), 1)
    rate, ideal = (sum_rate(known[:rated], h[:rated], receiver, seed + 1) for known in (result.h, h))
    return Point(
        label, method, selection if n_components > 1 else "none", snr_db, receiver.n_pilots, n_components, count,
        nmse, margin, *iterations, float(result.converged.mean()), 1e6 * seconds / count, receiver.n_users, rate, ideal,
        *_data_columns(h, r, result, prior, settings, receiver, seed),
    )  # fmt: skip


def run_locally(jobs: Mapping[str, tuple[Any, ...]]) -> Iterator[tuple[str, Point]]:
    """Yield each job's key and point. Jobs of one receiver share its observations."""
    observed, r = None, None
    for key, (h, prior, settings, receiver, snr_db, seed) in jobs.items():
        if receiver is not observed:
            observed, r = receiver, receiver.observe(h, seed)
        yield key, measure(h, prior, settings, receiver, snr_db, seed, r)
