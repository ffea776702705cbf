"""The front of a pipeline on its own, for learning from observations."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from fastem.common import checks
from fastem.common.checks import Array
from fastem.engine.calls.batch import read_batch
from fastem.engine.calls.runner import Runner
from fastem.engine.tables.pipeline import front_pipeline
from fastem.model.receiver import Receiver


@lru_cache(maxsize=2)
def _runner(receiver: Receiver, n: int, power: float) -> Runner:
    return Runner(front_pipeline(receiver, n, power), np.dtype(np.float32), 1)


def statistics_of(r: Array, receiver: Receiver, power: float, noise_var: Array) -> tuple[Array, Array]:
    """The statistic z (T, N) that selections see, at unit power, and its noise variance v (T,)."""
    runner = _runner(receiver, r.shape[-1], power)
    out = runner.outputs("statistics", len(r))
    runner.run("statistics", read_batch(r, receiver, r.shape[-1], noise_var, 1.0), out)
    return out.h.view(np.complex64), out.scores[:, 0]


def matched_filter(r: ArrayLike, receiver: Receiver, n: int | None) -> Array:
    """Check observations and return Aᴴr / ‖a‖, (T, N), with r in units of the quantizer's largest level."""
    values, quantizer = checks.as_array("r", r), receiver.quantizer
    if values.ndim < 2:
        raise ValueError(f"r has shape {values.shape}; expected (T, P, N), or packed bits (T, bytes)")
    if n is None and values.dtype == np.uint8 and receiver.n_pilots < 4:
        raise ValueError(
            "r is packed bits of under 4 pilots, whose length does not tell N; expected array_shape=(1, N)"
        )
    n = n or (4 * values.shape[-1] // receiver.n_pilots if values.dtype == np.uint8 else values.shape[-1])
    runner, batch = _runner(receiver, n, 1.0), read_batch(values, receiver, n, None, 1.0)
    out = runner.outputs("estimate", len(batch))
    runner.run("estimate", batch, out)
    level = np.sqrt(0.5) if quantizer.is_sign else abs(quantizer.levels).max()
    return out.h.view(np.complex64) * np.float32(np.linalg.norm(receiver.pilots) / level)
