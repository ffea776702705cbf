"""Count operations independently of the model: run the kernels' Python bodies on vectors that count."""

import dataclasses
from typing import Any

import numpy as np

from fastem.common.checks import Array
from fastem.estimator import Estimator, runner_of
from fastem_kernels.numerics.fourier import Fft
from fastem_kernels.output.observation import COMPLEX64
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import Vec
from fastem_kernels.runtime.slot import PythonSlot
from fastem_kernels.runtime.table import Table


class ConventionalFft(Fft):
    """Transforms as usual, and counts 5 n log₂ n."""

    def forward(self, x: Reals) -> None:
        before = Vec.flops
        Fft.forward(self, x)
        Vec.flops = before + round(5 * self.size * np.log2(self.size))

    def backward(self, x: Reals) -> None:
        before = Vec.flops
        Fft.backward(self, x)
        Vec.flops = before + round(5 * self.size * np.log2(self.size))


def _by_convention(table: Any) -> Any:
    values = {field.name: getattr(table, field.name) for field in dataclasses.fields(table)}
    values |= {name: _by_convention(value) for name, value in values.items() if isinstance(value, Table)}
    return (ConventionalFft if isinstance(table, Fft) and table.within else type(table))(**values)


@dataclasses.dataclass(frozen=True)
class Count:
    """One estimate, run in Python."""

    h: Array
    selection: int  # operations until the solver starts
    solver: int
    tallied: int  # what the kernels added up for themselves in this run
    n_iter: int


def count_flops(
    estimator: Estimator, r: Array, *, all_components: bool = False, noise_var: float | None = None, gain: float = 1.0
) -> Count:
    """Estimate one (P, N) observation uncompiled. `all_components` keeps the fast selection from skipping any."""
    runner = runner_of(estimator)
    pipeline, slot = _by_convention(runner.pipeline), PythonSlot(real=runner.real)
    source, h = (
        np.ascontiguousarray(r, np.complex64),
        np.empty(2 * r.shape[1] * pipeline.likelihood.pilots.n_rows, runner.real),
    )
    magnitude, noise = abs(float(source[0, 0].real)), noise_var or estimator.receiver.noise_var
    start = Vec.flops
    with np.errstate(all="ignore"):  # lanes that a selection discards may overflow
        pipeline.read(slot, source.view(np.uint8).ravel(), COMPLEX64, *source.strides, magnitude)
        pipeline.prepare(slot, noise, np.full(pipeline.n_users, gain))
        pipeline.select(slot, np.inf if all_components else pipeline.method.window)
        selected = Vec.flops
        pipeline.solve(slot, h)
    tallied = slot.selection_flops + slot.e_flops + slot.m_flops
    return Count(h[::2] + 1j * h[1::2], selected - start, Vec.flops - selected, tallied, slot.n_iter)
