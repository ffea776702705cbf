"""The ways into a pipeline from C."""

from typing import Any

import numba
from numba import types

from fastem_kernels.adc.layouts import is_aligned, sample_bits
from fastem_kernels.entry.pipeline import Pipeline
from fastem_kernels.entry.status import BAD_ARGUMENT, NOT_FINITE
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Bytes, Doubles, Flat, Reals, address_of
from fastem_kernels.runtime.simd import is_double
from fastem_kernels.runtime.slot import Slot, as_slot
from fastem_kernels.runtime.table import TableType


@kernel
def checked_run(
    pipeline: Pipeline, slot: Slot, r: Bytes, layout: int, noise_var: float, h: Reals, err_var: Reals
) -> int:
    """Check the pointers to the data, and estimate at the gains in the workspace."""
    step, real = sample_bits(layout), 8 if is_double(h) else 4
    if not (is_aligned(r, layout) and address_of(h)) or (address_of(h) | address_of(err_var)) & (real - 1):
        return BAD_ARGUMENT
    status = pipeline.run(slot, r, layout, (step * pipeline.likelihood.adc.n_antennas, step), noise_var, h)
    return NOT_FINITE if status > 0 and address_of(err_var) and not pipeline.error(slot, err_var) else status


@kernel
def estimate(
    pipeline: Pipeline, slot: Slot, r: Bytes, layout: int, noise_var: float, gain: Doubles, h: Reals, err_var: Reals
) -> int:
    """The same at these gains, or at the default ones for a null pointer."""
    if address_of(gain) & 7:
        return BAD_ARGUMENT
    for user in range(pipeline.n_users):
        slot[pipeline.gains][user] = gain[user] if address_of(gain) else pipeline.default_gain
    return checked_run(pipeline, slot, r, layout, noise_var, h, err_var)


def with_gain(
    pipeline: Pipeline, r: Bytes, layout: int, noise_var: float, gain: float, h: Reals, err_var: Reals, workspace: Bytes
) -> int:
    """`fastem_estimate_fn` of fastem.h."""
    if not (address_of(pipeline) and address_of(workspace)) or address_of(workspace) & 7:
        return BAD_ARGUMENT
    for user in range(pipeline.n_users):
        as_slot(workspace, pipeline)[pipeline.gains][user] = gain
    return checked_run(pipeline, as_slot(workspace, pipeline), r, layout, noise_var, h, err_var)


def with_gains(
    pipeline: Pipeline,
    r: Bytes,
    layout: int,
    noise_var: float,
    gain: Doubles,
    h: Reals,
    err_var: Reals,
    workspace: Bytes,
) -> int:
    """`fastem_estimate_gains_fn`."""
    if not (address_of(pipeline) and address_of(workspace)) or address_of(workspace) & 7:
        return BAD_ARGUMENT
    return estimate(pipeline, as_slot(workspace, pipeline), r, layout, noise_var, gain, h, err_var)


def c_signature(function: Any, real: Any) -> Any:
    """That of `with_gain` or `with_gains`, in a precision."""
    kind, memory, number = numba.from_dtype(real), Flat(types.uint8), types.float64
    gain = number if function is with_gain else Flat(number)
    return types.int32(TableType(Pipeline, kind), memory, types.int32, number, gain, Flat(kind), Flat(kind), memory)
