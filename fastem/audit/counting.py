"""Count operations independently of the model: run the kernels' Python bodies on vectors that count."""

import dataclasses
from typing import Any

import numpy as np

from fastem.common.checks import Array
from fastem.engine.calls.blocks import BlockRunner
from fastem.estimator import Estimator, runner_of
from fastem_kernels.adc.layouts import COMPLEX64
from fastem_kernels.numerics.columns import ColumnFft
from fastem_kernels.numerics.fourier import Fft
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, Vec
from fastem_kernels.runtime.slot import PythonSlot
from fastem_kernels.runtime.table import Table
from fastem_kernels.solver.newton import Steps


def _conventional(kind: Any) -> Any:
    """A subclass of an FFT that transforms as usual, and counts 5 n log₂ n for each transform."""

    def counted(name: str) -> Any:
        def transform(self: Any, x: Reals) -> None:
            before, (size, count) = Vec.flops, (self.size, 1) if kind is Fft else (self.length, LANES)
            getattr(kind, name)(self, x)
            Vec.flops = before + round(5 * count * size * np.log2(size))

        return transform

    return type(kind.__name__, (kind,), {name: counted(name) for name in ("forward", "backward")})


CONVENTIONAL = {kind: _conventional(kind) for kind in (Fft, ColumnFft)}


def by_convention(table: Any) -> Any:
    """A copy of the tables whose FFTs count by convention."""
    values = {field.name: getattr(table, field.name) for field in dataclasses.fields(table)}
    values |= {
        name: by_convention(value) for name, value in values.items() if isinstance(value, Table) and not value.mutable
    }
    return CONVENTIONAL.get(type(table), type(table))(**values)


@dataclasses.dataclass(frozen=True)
class Count:
    """One estimate, run in Python."""

    h: Array
    selection: int  # operations until the solver starts
    solver: int
    tallied: int  # what the kernels added up for themselves in this run
    n_iter: int
    n_steps: int  # of the fast path


def count_flops(
    estimator: Estimator, r: Array, *, all_components: bool = False, noise_var: float | None = None, gain: float = 1.0
) -> Count:
    """Estimate one (P, N) observation uncompiled. `all_components` keeps the fast selection from skipping any."""
    runner = runner_of(estimator)
    pipeline, slot = by_convention(runner.pipeline), PythonSlot(real=runner.real)
    source, h = (
        np.ascontiguousarray(r, np.complex64),
        np.empty(2 * r.shape[1] * pipeline.likelihood.pilots.n_rows, runner.real),
    )
    magnitude, noise = (
        pipeline.likelihood.adc.level or abs(float(source[0, 0].real)),
        noise_var or estimator.receiver.noise_var,
    )
    start = Vec.flops
    with np.errstate(all="ignore"):  # lanes that a selection discards may overflow
        pipeline.read(slot, 0, source.view(np.uint8).ravel(), COMPLEX64, 64 * r.shape[1], 64, magnitude)
        pipeline.prepare(slot, noise, np.full(pipeline.n_users, gain))
        pipeline.select(slot, np.inf if all_components else pipeline.method.window)
        selected = Vec.flops
        pipeline.solve(slot, h)
    tallied = slot.selection_flops + slot.e_flops + slot.m_flops
    n_steps = sum(room.n_steps for room in slot.rooms.values() if isinstance(room, Steps))
    return Count(h[::2] + 1j * h[1::2], selected - start, Vec.flops - selected, tallied, slot.n_iter, n_steps)


def count_block(runner: BlockRunner, *arguments: Any) -> tuple[int, int]:
    """Run a detector or a slot uncompiled, on the arguments of its `run`. Returns the vectors' count, and its own."""
    flat = [a.reshape(-1).view(a.real.dtype) if isinstance(a, np.ndarray) else a for a in arguments]
    flat[0] = flat[0].view(np.uint8)
    slot, start = PythonSlot(real=runner.design.real), Vec.flops
    with np.errstate(all="ignore"):
        by_convention(runner.table).run(slot, *flat)
    return Vec.flops - start, slot.selection_flops + slot.e_flops + slot.m_flops
