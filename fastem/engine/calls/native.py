"""The entry point for C programs and for users' own Numba code."""

import ctypes
import weakref
from functools import cached_property
from pathlib import Path
from typing import Any

import numba
from numba.extending import overload

from fastem.common.checks import Array
from fastem.engine.calls.runner import Runner
from fastem_kernels.entry import c_entry as entry
from fastem_kernels.entry.pipeline import BAD_ARGUMENT
from fastem_kernels.runtime.compiler import callback

_POINTER, _NUMBER = ctypes.c_void_p, ctypes.c_double
PROTOTYPE, GAINS_PROTOTYPE = (
    ctypes.CFUNCTYPE(ctypes.c_int32, _POINTER, _POINTER, ctypes.c_int32, _NUMBER, gain, _POINTER, _POINTER, _POINTER)
    for gain in (_NUMBER, _POINTER)
)


def _writable(array: Any) -> bool:
    return bool(array.flags.writeable)


@overload(_writable, strict=False)
def _compiled_writable(array: Any) -> Any:
    mutable = array.mutable
    return lambda array: mutable


def get_include() -> str:
    """The folder that holds fastem.h, for a C compiler's -I."""
    return str(Path(__file__).parents[2] / "include")


class NativeEstimator:
    """The pieces of `fastem_estimate_fn`, from `estimator.native()`. They are valid while this object lives."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._addresses = [callback(f, entry.c_signature(f, runner.real)) for f in (entry.with_gain, entry.with_gains)]

    @property
    def address(self) -> int:
        """The function pointer."""
        return self._addresses[0]

    @property
    def gains_address(self) -> int:
        """The pointer of `fastem_estimate_gains_fn`, which takes a gain for each user."""
        return self._addresses[1]

    @property
    def gains_function(self) -> Any:
        """That pointer as a ctypes function."""
        return GAINS_PROTOTYPE(self.gains_address)

    @property
    def context(self) -> int:
        """Its first argument."""
        return self._runner.image.address

    @property
    def workspace_bytes(self) -> int:
        """The size of its last argument."""
        return self._runner.image.workspace_bytes

    @property
    def function(self) -> Any:
        """The function pointer as a ctypes function."""
        return PROTOTYPE(self.address)

    def workspace(self) -> Array:
        """A new workspace, for one thread."""
        return self._runner.image.workspace()

    @cached_property
    def jit(self) -> Any:
        """`estimate(r, noise_var, gain, h, workspace) -> status`, for one observation inside `@njit` code.

        r is a contiguous complex (P, N) array, and h a contiguous array of an estimate's shape and dtype. `gain` is a
        number, or a contiguous float64 array with one for each user.
        """
        pipeline, context, size, one, each = (
            self._runner.pipeline,
            self.context,
            self.workspace_bytes,
            self.function,
            self.gains_function,
        )
        adc, users, item = pipeline.likelihood.adc, pipeline.n_users, 2 * self._runner.real.itemsize
        shape, entries = (adc.n_pilots, adc.n_antennas), adc.n_antennas * pipeline.likelihood.pilots.n_rows

        def call(r: int, layout: int, noise_var: float, gain: Any, h: int, workspace: int) -> int:
            raise NotImplementedError

        @overload(call, strict=False)
        def _by_gain(r: Any, layout: Any, noise_var: Any, gain: Any, h: Any, workspace: Any) -> Any:
            if not isinstance(gain, numba.types.Array):
                return lambda r, layout, noise_var, gain, h, workspace: one(
                    context, r, layout, noise_var, gain, h, 0, workspace
                )
            usable = gain.dtype == numba.float64 and gain.layout == "C"
            return lambda r, layout, noise_var, gain, h, workspace: (
                each(context, r, layout, noise_var, gain.ctypes.data, h, 0, workspace)
                if usable and gain.size == users
                else BAD_ARGUMENT
            )

        def estimate(r: Any, noise_var: float, gain: Any, h: Any, workspace: Any) -> int:
            contiguous = r.flags.c_contiguous and h.flags.c_contiguous and workspace.flags.c_contiguous
            kinds = r.itemsize == 2 * r.real.itemsize and h.itemsize == 2 * h.real.itemsize == item
            if (
                not (contiguous and kinds and _writable(h) and _writable(workspace))
                or r.shape != shape
                or h.size != entries
                or workspace.nbytes < size
            ):
                return BAD_ARGUMENT
            return call(r.ctypes.data, r.itemsize >> 4, noise_var, gain, h.ctypes.data, workspace.ctypes.data)

        compiled = numba.njit(nogil=True)(estimate)
        weakref.finalize(compiled, id, self._runner)  # keeps the tables, whose addresses the code holds
        return compiled
