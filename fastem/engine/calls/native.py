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
from fastem_kernels import entry
from fastem_kernels.pipeline import BAD_ARGUMENT

_POINTER, _NUMBER = ctypes.c_void_p, ctypes.c_double
PROTOTYPE = ctypes.CFUNCTYPE(
    ctypes.c_int32, _POINTER, _POINTER, ctypes.c_int32, _NUMBER, _NUMBER, _POINTER, _POINTER, _POINTER
)


def _writable(array: Any) -> bool:
    return bool(array.flags.writeable)


@overload(_writable)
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

    @property
    def address(self) -> int:
        """The function pointer."""
        return int(entry.c_function(self._runner.real).address)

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

        r is a contiguous complex (P, N) array, and h a contiguous (N,) array of the estimator's dtype.
        """
        function, context, size, adc = (
            self.function,
            self.context,
            self.workspace_bytes,
            self._runner.pipeline.likelihood.adc,
        )
        shape, item = (adc.n_pilots, adc.n_antennas), 2 * self._runner.real.itemsize

        def estimate(r: Any, noise_var: float, gain: float, h: Any, workspace: Any) -> int:
            contiguous = r.flags.c_contiguous and h.flags.c_contiguous and workspace.flags.c_contiguous
            kinds = r.itemsize == 2 * r.real.itemsize and h.itemsize == 2 * h.real.itemsize == item
            if (
                not (contiguous and kinds and _writable(h) and _writable(workspace))
                or r.shape != shape
                or h.size != shape[1]
                or workspace.nbytes < size
            ):
                return BAD_ARGUMENT
            return function(
                context, r.ctypes.data, r.itemsize >> 4, noise_var, gain, h.ctypes.data, 0, workspace.ctypes.data
            )

        compiled = numba.njit(nogil=True)(estimate)
        weakref.finalize(compiled, id, self._runner)  # keeps the tables, whose addresses the code holds
        return compiled
