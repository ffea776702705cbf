"""The ways into a pipeline for one observation: from C and from Python."""

from functools import cache
from typing import Any

import numba
from numba import types

from fastem_kernels.observation import COMPLEX64, PACKED_BITS
from fastem_kernels.pipeline import BAD_ARGUMENT, NOT_FINITE, OK, Pipeline, as_pipeline
from fastem_kernels.runtime.compiler import callback, entry_point, kernel
from fastem_kernels.runtime.memory import Bytes, Doubles, Flat, Ints, Reals, address_of, as_bytes, as_reals
from fastem_kernels.runtime.simd import is_double
from fastem_kernels.runtime.table import TableType
from fastem_kernels.slot import Slot, as_slot

REPORT = ("n_iter", "converged", "selection", "e_step", "m_step", "component")


@kernel
def describe(pipeline: Pipeline, slot: Slot, err_var: Reals, gains: Doubles, report: Ints) -> int:
    """Write the error variance, the gain and the `REPORT` of the slot's last estimate. Returns a status."""
    report[0], report[1], report[5], gains[0] = slot.n_iter, slot.converged, slot.component, slot.gain
    report[2], report[3], report[4] = slot.selection_flops, slot.e_flops, slot.m_flops
    return OK if pipeline.error(slot, err_var) else NOT_FINITE


def from_c(
    pipeline: Pipeline, r: Bytes, layout: int, noise_var: float, gain: float, h: Reals, err_var: Reals, workspace: Bytes
) -> int:
    """`fastem_estimate_fn` of fastem.h."""
    if not (address_of(pipeline) and address_of(r) and address_of(h) and address_of(workspace) and 0 <= layout <= 2):
        return BAD_ARGUMENT
    step, real = (8, 16, 1)[layout], 8 if is_double(h) else 4
    if address_of(workspace) % 8 or address_of(r) & ((step - 1) >> 1) or (address_of(h) | address_of(err_var)) % real:
        return BAD_ARGUMENT
    slot = as_slot(workspace, pipeline)
    status = pipeline.run(slot, r, layout, step * pipeline.likelihood.adc.n_antennas, step, noise_var, gain, h)
    return NOT_FINITE if status > 0 and address_of(err_var) and not pipeline.error(slot, err_var) else status


def single(context: int, workspace: int, r: Any, noise_var: float, gain: float, h: Any) -> int:
    """One complex (P, N) array, or its packed bits, of any strides; h is contiguous."""
    if (address_of(as_bytes(r)) | r.strides[0] | r.strides[-1]) & ((r.itemsize - 1) >> 1):
        return BAD_ARGUMENT  # not aligned
    out, layout = as_reals(h, h), PACKED_BITS if r.itemsize == 1 else COMPLEX64 + (r.itemsize >> 4)
    slot, strides = as_slot(workspace, out), r.strides
    return as_pipeline(context, out).run(slot, as_bytes(r), layout, strides[0], strides[-1], noise_var, gain, out)


def describe_single(context: int, workspace: int, err_var: Any, gains: Any, report: Any) -> int:
    """`describe` on arrays."""
    out = as_reals(err_var, err_var)
    return describe(as_pipeline(context, out), as_slot(workspace, out), out, gains, report)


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
    """Compile `describe_single` for a precision."""
    arrays = numba.from_dtype(real)[::1], types.float64[::1], types.int64[::1]
    return entry_point(describe_single, types.int64, types.int64, *arrays)
