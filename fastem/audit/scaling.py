"""How cost grows with N, P, K and L, beside the paper's claims."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastem.audit.counts import Setting

MARGIN = 0.15  # on an exponent; terms of lower order still show at these sizes
SWEEPS = {"N": ("n", (64, 128, 256)), "P": ("p", (4, 8, 16)), "K": ("k", (2, 4, 8)), "L": ("n_iter", (8, 16, 32))}
BASE = Setting(n=64, p=4, k=4, n_iter=16)


@dataclass(frozen=True)
class Exponents:
    """The fitted exponents of one quantity in one size."""

    subject: str
    size: str
    claimed: int  # an upper bound, as O(·) is
    counted: float  # of the parameters or FLOPs
    memory: float | None = None
    time: float | None = None

    @property
    def holds(self) -> bool:
        """Whether the count stays within the paper's bound."""
        return self.counted <= self.claimed + MARGIN


def _slope(sizes: tuple[int, ...], values: list[float]) -> float:
    return float(np.polyfit(np.log(sizes), np.log(values), 1)[0])


def _seconds(setting: Setting, selection_only: bool) -> float:
    estimator, r = setting.build()
    batch, times = np.broadcast_to(r, (64, *r.shape)), []
    for _ in range(5):
        start = time.perf_counter()
        estimator.responsibilities(batch) if selection_only else estimator(batch)
        times.append(time.perf_counter() - start)
    return min(times)


def _settings(base: Setting, size: str) -> tuple[tuple[int, ...], list[Setting]]:
    name, values = SWEEPS[size]
    changes: list[dict[str, Any]] = [{name: value} for value in values]
    return values, [replace(base, **change) for change in changes]


def exponents() -> Iterator[Exponents]:
    """Sweep each size alone."""
    for structure, power in (("full", 2), ("toeplitz", 1), ("circulant", 1)):
        for size, claimed in (("N", power), ("K", 1)):
            values, settings = _settings(replace(BASE, structure=structure, path="auto" if power == 2 else "fft"), size)
            memory = _slope(values, [s.predicted().total_bytes for s in settings])
            yield Exponents(
                f"parameters, {structure}",
                size,
                claimed,
                _slope(values, [s.prior().n_parameters for s in settings]),
                memory,
            )
    claims = {"N": 2, "P": 1, "K": 1, "L": 1}
    for subject, base, stages, sizes in (
        ("work, exact selection", replace(BASE, selection="exact"), ["selection"], "NPK"),
        ("work, fast selection", BASE, ["selection"], "NPK"),
        ("work, EM iterations", BASE, ["e_step", "m_step"], "NPL"),
    ):
        for size in sizes:
            values, settings = _settings(base, size)
            costs = [s.predicted() for s in settings]
            flops, held = (
                [sum(getattr(c, kind)[stage] for stage in stages) for c in costs] for kind in ("flops", "bytes")
            )
            seconds = [_seconds(s, stages == ["selection"]) for s in settings]
            yield Exponents(subject, size, claims[size], *(_slope(values, series) for series in (flops, held, seconds)))


def fft_savings() -> Iterator[tuple[str, int, float]]:
    """How many times fewer FLOPs an M-step takes by FFT, by structure and N."""
    for structure in ("toeplitz", "circulant"):
        for n in (64, 1024):
            dense, fft = (
                replace(BASE, structure=structure, n=n, path=path).predicted().flops["m_step"]
                for path in ("dense", "fft")
            )
            yield structure, n, dense / fft
