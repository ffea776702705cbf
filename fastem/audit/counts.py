"""Our own counts against independent ones."""

import gc
import tracemalloc
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastem.audit.counting import count_flops
from fastem.common.checks import Array
from fastem.engine.cost.stages import predict_cost
from fastem.estimator import Estimator
from fastem.model import lags
from fastem.model.pilots import orthogonal_pilots, spiral_pilots
from fastem.model.quantizer import Quantizer
from fastem.model.receiver import Receiver
from fastem.priors.covariance import Circulant, Covariances, Factored, Full, Toeplitz
from fastem.priors.mixture import GaussianMixture

BYTES_TOLERANCE = 0.05
NOISE_VAR = 30.0  # the solver then stays in its cheap form, which is the one that sizes alone describe
FAST_PILOTS, FAST_NOISE_VAR = 24, 2.0  # and with these, one row takes the fast path and makes steps
SLACK = 2**20  # Python's own objects, and the quantizer's calibration


@dataclass(frozen=True)
class Comparison:
    """A stated figure beside an independent one."""

    name: str
    stated: float
    found: float
    holds: bool


@dataclass(frozen=True)
class Setting:
    """A configuration to check. Its prior has full rank, so that the work does not depend on the data."""

    structure: str = "full"
    method: str = "em"
    selection: str = "fast"
    path: str = "auto"
    n: int = 20
    p: int = 3
    k: int = 3
    n_iter: int = 2
    n_bits: int = 1
    dtype: str = "complex64"
    rank: int = 5  # of a factor analyser
    users: int = 1

    def __str__(self) -> str:
        extras = f", {self.n_bits} bits" * (self.n_bits > 1) + f", {self.path}" * (self.path != "auto")
        extras += f", {self.users} users" * (self.users > 1)
        return f"{self.structure}, {self.method}, {self.selection}{extras}, N={self.n}"

    @property
    def is_fast(self) -> bool:
        """Whether it is to take the fast path."""
        return self.method == "map" and self.users == 1

    @property
    def n_pilots(self) -> int:
        """P."""
        return max(self.p, FAST_PILOTS) if self.is_fast else self.p

    def prior(self) -> GaussianMixture:
        """Random covariances whose spectra lie between ½ and 3/2."""
        rng, shape = np.random.default_rng(0), (1, self.n)
        parts: Covariances = Toeplitz(shape, lags.from_spectra(rng.uniform(0.5, 1.5, (self.k, 1, 2 * self.n)), shape))
        if self.structure == "full":
            parts = Full(shape, parts.matrices())
        elif self.structure == "circulant":
            parts = Circulant(shape, rng.uniform(0.5, 1.5, (self.k, *shape)))
        elif self.structure == "factor":
            parts = Factored(
                shape,
                rng.standard_normal((self.k, self.n, 2 * self.rank)).view(complex) / 4,
                np.full((self.k, self.n), 0.5),
            )
        return GaussianMixture(np.full(self.k, 1 / self.k), parts)

    def pilots(self) -> Array:
        """Orthogonal ones if there are enough."""
        if self.users > self.p:
            return np.exp(2j * np.pi * np.random.default_rng(0).random((self.p, self.users)))
        return orthogonal_pilots(self.p, self.users) if self.users > 1 else spiral_pilots(self.n_pilots)

    def build(self) -> tuple[Estimator, Array]:
        """An estimator that runs exactly `n_iter` iterations, or the fast path's own steps; and an observation."""
        noise_var = FAST_NOISE_VAR if self.is_fast else NOISE_VAR
        quantizer = Quantizer.uniform(self.n_bits, self.users + noise_var) if self.n_bits > 1 else None
        receiver = Receiver(self.pilots(), noise_var, quantizer)
        options: dict[str, Any] = {
            "dtype": self.dtype,
            "tol": None if self.is_fast else 0.0,
            "max_iter": self.n_iter,
            "threads": 1,
            "path": self.path,
        }
        h = np.random.default_rng(1).standard_normal((*receiver.row_shape, 2 * self.n)).view(complex) * np.sqrt(0.5)
        return Estimator(self.prior(), receiver, self.method, self.selection, **options), receiver.observe(h, 2)

    def predicted(self) -> Any:
        """The cost from sizes alone."""
        return predict_cost(
            self.n, self.n_pilots, self.k, structure=self.structure, method=self.method, selection=self.selection,
            n_iter=self.k if self.method == "blmmse" else self.n_iter,
            rank=self.rank if self.structure == "factor" else None,
            n_bits=self.n_bits, dtype=self.dtype, path=self.path, n_users=self.users,
        )  # fmt: skip


FLOP_SETTINGS = (
    Setting(),
    Setting(selection="exact"),
    Setting(method="map"),
    Setting(method="map", n_bits=3),
    Setting(method="ep", k=1),
    Setting(method="gamp"),
    Setting(method="ls"),
    Setting(method="blmmse", selection="exact"),
    Setting("toeplitz", path="fft"),
    Setting("circulant", path="fft", n=32),
    Setting("circulant", "map", "exact", "fft"),
    Setting("factor", "map", path="low-rank"),
    Setting(method="map", k=1, users=2),
    Setting("toeplitz", "map", path="fft", k=1, users=5, n_bits=3),
    Setting(method="blmmse", k=1, users=2),
)
BYTE_SETTINGS = (
    Setting(n=64, p=16, k=32),
    Setting(n=64, p=8, k=8, selection="exact"),
    Setting("toeplitz", "map", path="fft", n=500, p=4, k=32),
    Setting("circulant", "map", "exact", "fft", n=256, p=8, k=32),
    Setting("factor", "ep", n=64, p=8, k=32, rank=16),
    Setting(method="map", n=64, p=16, k=32, users=4),
)


def _same(name: str, stated: float, found: float, tolerance: float = 0.0) -> Comparison:
    return Comparison(name, stated, found, abs(stated - found) <= tolerance * found)


def compare_flops(setting: Setting) -> Iterator[Comparison]:
    """The model from sizes, and the compiled kernels' tally, each against the count."""
    estimator, r = setting.build()
    count = count_flops(estimator, r, all_components=True)
    model = (replace(setting, n_iter=count.n_steps) if setting.is_fast else setting).predicted()
    if setting.users == 1:  # several select as they solve
        yield _same(f"{setting}: selection FLOPs from sizes", model.flops["selection"], count.selection)
    yield _same(f"{setting}: all FLOPs from sizes", model.total_flops, count.selection + count.solver)
    count = count_flops(estimator, r)
    yield _same(f"{setting}: FLOPs of a result", int(estimator.solve(r).flops), count.selection + count.solver)


def compare_bytes(setting: Setting) -> Iterator[Comparison]:
    """The model from sizes against the arrays held, and both against what the allocator saw."""
    setting.build()  # compiling is not part of it
    model = setting.predicted()
    prior = setting.prior()
    gc.collect()
    tracemalloc.start()
    try:
        estimator = Estimator(
            prior, Receiver(setting.pilots(), NOISE_VAR), setting.method, setting.selection, path=setting.path
        )
        gc.collect()
        kept, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    cost = estimator.cost()
    yield _same(f"{setting}: bytes from sizes", model.total_bytes, cost.total_bytes, BYTES_TOLERANCE)
    yield _same(f"{setting}: workspace from sizes", model.workspace_bytes, cost.workspace_bytes, 2 * BYTES_TOLERANCE)
    yield _same(f"{setting}: bytes held, as allocated", cost.total_bytes + cost.workspace_bytes, kept, BYTES_TOLERANCE)
    bound = model.total_bytes + model.bytes["setup"] + model.workspace_bytes + SLACK
    yield Comparison(f"{setting}: bound on the peak while building", bound, peak, bound / 3 <= peak <= bound)


def compare_all() -> Iterator[Comparison]:
    """Every check of our own counts."""
    for setting in FLOP_SETTINGS:
        yield from compare_flops(setting)
    for setting in BYTE_SETTINGS:
        yield from compare_bytes(setting)
