"""The ways into a pipeline: from C, for one observation from Python, and for a batch."""

from functools import cache
from typing import Any

import numba
from numba import types

from fastem_kernels.observation import COMPLEX64, PACKED_BITS, first_magnitude
from fastem_kernels.pipeline import BAD_ARGUMENT, OK, Pipeline, as_pipeline
from fastem_kernels.runtime.compiler import callback, entry_point, kernel
from fastem_kernels.runtime.memory import Bytes, Flat, Reals, address_of, as_bytes, as_doubles, as_reals
from fastem_kernels.runtime.table import TableType
from fastem_kernels.slot import as_slot

ESTIMATE, SOLVE, SCORES, SAMPLES, STATISTIC = range(5)  # what a batch computes
REPORT = ("component", "n_iter", "converged", "selection", "e_step", "m_step")


@kernel
def run(
    pipeline: Pipeline,
    workspace: Any,
    r: Bytes,
    layout: int,
    pilot_stride: int,
    antenna_stride: int,
    noise_var: float,
    gain: float,
    h: Reals,
) -> int:
    """Estimate one channel."""
    slot = as_slot(workspace, pipeline)
    slot.index = 0
    status = pipeline.read(slot, r, layout, pilot_stride, antenna_stride, first_magnitude(r, layout), noise_var, gain)
    if status != OK:
        return status
    pipeline.select(slot, pipeline.method.window)
    return pipeline.solve(slot, h)


def from_c(
    pipeline: Pipeline, r: Bytes, layout: int, noise_var: float, gain: float, h: Reals, err_var: Reals, workspace: Bytes
) -> int:
    """`fastem_estimate_fn` of fastem.h."""
    if not (address_of(pipeline) and address_of(r) and address_of(h) and address_of(workspace)):
        return BAD_ARGUMENT
    if address_of(workspace) % 8 or not 0 <= layout <= 2:
        return BAD_ARGUMENT
    step = (8, 16, 1)[layout]
    status = run(pipeline, workspace, r, layout, step * pipeline.adc.n_antennas, step, noise_var, gain, h)
    if status > 0 and address_of(err_var):
        pipeline.error(as_slot(workspace, pipeline), err_var)
    return status


def single(context: int, workspace: int, r: Any, noise_var: float, gain: float, h: Any) -> int:
    """One complex (P, N) array, or its packed bits, of any strides; h is contiguous."""
    if (address_of(as_bytes(r)) | r.strides[0] | r.strides[-1]) & ((r.itemsize - 1) >> 1):
        return BAD_ARGUMENT  # not aligned
    out = as_reals(h, h)
    layout = PACKED_BITS if r.itemsize == 1 else COMPLEX64 + (r.itemsize >> 4)
    return run(
        as_pipeline(context, out), workspace, as_bytes(r), layout, r.strides[0], r.strides[-1], noise_var, gain, out
    )


@kernel
def describe(context: int, workspace: int, err_var: Any, report: Any) -> None:
    """Write the error variance and the `REPORT` of the workspace's last estimate."""
    slot = as_slot(workspace, err_var)
    report[0], report[1], report[2] = slot.component, slot.n_iter, slot.converged
    report[3], report[4], report[5] = slot.selection_flops, slot.e_flops, slot.m_flops
    as_pipeline(context, err_var).error(slot, as_reals(err_var, err_var))


def batch(
    context: int,
    workspace: int,
    task: int,
    source: Any,
    start: int,
    stop: int,
    first_row: int,
    noise_var: Any,
    gain: Any,
    scores: Any,
    out: Any,
    err_var: Any,
    report: Any,
) -> tuple[int, int]:
    """Observations [start, stop). Returns the first failure's status and index.

    `source` is their address, layout and three strides. `scores` is written for SCORES and STATISTIC, and
    otherwise replaces the selection unless it is empty. `out` starts with observation `first_row`.
    """
    address, layout, stride, pilot_stride, antenna_stride = source
    pipeline = as_pipeline(context, out)
    slot, magnitude = as_slot(workspace, out), first_magnitude(as_bytes(address), layout)
    count = pipeline.selection.n_components
    for t in range(start, stop):
        slot.index = t
        status = pipeline.read(
            slot, as_bytes(address + t * stride), layout, pilot_stride, antenna_stride, magnitude, noise_var[t], gain[t]
        )
        if status != OK:
            return status, t
        if task == SCORES:
            pipeline.select(slot, 1e300)
            for k in range(count):
                scores[t, k] = slot[pipeline.scores][k]
            continue
        row = as_reals(out, out)[(t - first_row) * out.shape[1] :]
        if task == SAMPLES:
            pipeline.samples(slot, row)
            continue
        if task == STATISTIC:
            scores[t, 0] = pipeline.write_statistic(slot, row)
            continue
        if scores.size:
            pipeline.adopt(slot, as_doubles(scores)[t * count :])
        else:
            pipeline.select(slot, pipeline.method.window)
        status = pipeline.solve(slot, row)
        if status < 0:
            return status, t
        if task == SOLVE:
            describe(context, workspace, err_var[t], report[t])
    return OK, stop


@cache
def c_function(real: Any) -> Any:
    """Compile `from_c` for a precision."""
    kind = numba.from_dtype(real)
    reals, memory, number = Flat(kind), Flat(types.uint8), types.float64
    return callback(
        from_c, types.int32(TableType(Pipeline, kind), memory, types.int32, number, number, reals, reals, memory)
    )


@cache
def single_function(observation: Any, estimate: Any) -> Any:
    """Compile `single` for the dtypes of the observation and the estimate."""
    r = types.Array(numba.from_dtype(observation), 2 if observation.kind == "c" else 1, "A", readonly=True)
    h = numba.from_dtype(estimate)[::1]
    return entry_point(single, types.int64, types.int64, r, types.float64, types.float64, h)


@cache
def describe_function(real: Any) -> Any:
    """Compile `describe` for a precision."""
    return entry_point(describe, types.int64, types.int64, numba.from_dtype(real)[::1], types.int64[::1])


@cache
def batch_function(real: Any) -> Any:
    """Compile `batch` for a precision."""
    whole, reals = types.int64, numba.from_dtype(real)[:, ::1]
    numbers = types.Array(types.float64, 1, "A", readonly=True)
    source = types.UniTuple(whole, 5)
    return entry_point(
        batch,
        whole,
        whole,
        whole,
        source,
        whole,
        whole,
        whole,
        numbers,
        numbers,
        types.float64[:, ::1],
        reals,
        reals,
        whole[:, ::1],
    )
