"""An estimator's calls: one observation goes straight to its kernels, and all else through checks in Python."""

import math
from collections.abc import Callable
from functools import update_wrapper
from operator import attrgetter
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from fastem.common.checks import Array
from fastem.engine.calls.batch import Batch, Outputs, check_out, read_batch
from fastem.engine.calls.dispatcher import Dispatcher
from fastem_kernels.entry.python_entry import built_ins
from fastem_kernels.entry.status import BAD_ARGUMENT
from fastem_kernels.runtime.slices import Function


class _BuiltIn(property):
    """On an instance it is that one's `_call`, and on the class the method that it stands for."""

    __wrapped__: Callable[..., Any]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.__wrapped__(*args, **kwargs)


def built_in(method: Function) -> Function:
    """Let a method that only calls `self._call` be that function, with no frame of Python between."""
    return cast(Function, update_wrapper(_BuiltIn(attrgetter("_call")), method))


class Caller:
    """Takes any call of an `Estimator`."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self.dispatcher, self.shape = dispatcher, (*dispatcher.receiver.row_shape, dispatcher.design.n)

    def built_ins(self) -> tuple[Callable[..., Array], Callable[..., int]]:
        """The compiled ways in, for a call and for `solve`. They hand back batches, and all that needs a message."""
        dispatcher, runner = self.dispatcher, self.dispatcher.runner
        # Only Python checks a genie's batch, finds gains for tied tables, and shares out the exact selection.
        direct = not (dispatcher.is_genie or (runner.pipeline.tied and dispatcher.prior.path_loss))
        direct &= runner.whitening is None or runner.threads == 1
        found = built_ins(runner.image, runner.workspace, self.shape, self.estimate) if direct else None
        return found or (self.estimate, lambda *_: BAD_ARGUMENT)

    def estimate(self, r: ArrayLike, out: Any = None, *, noise_var: Any = None, gain: Any = None) -> Array:
        """The estimates alone."""
        return self.run(False, r, out, noise_var, gain)[0]

    def read(self, r: ArrayLike, noise_var: Any, gain: Any) -> Batch:
        """Check the arguments."""
        gain = self.dispatcher.default_gain if gain is None else gain
        return read_batch(r, self.dispatcher.receiver, self.shape[-1], noise_var, gain)

    def run(self, described: bool, r: ArrayLike, out: Any, noise_var: Any, gain: Any) -> tuple[Array, Outputs]:
        """The estimates in their shape, and all that the kernels wrote."""
        batch, runner, dtype = self.read(r, noise_var, gain), self.dispatcher.runner, self.dispatcher.dtype
        out = out.numpy() if hasattr(out, "resolve_conj") else out  # a tensor's own memory
        if out is not None:
            check_out(out, batch, self.shape, dtype)
        h = out if out is not None and out.flags.carray else np.empty(batch.shape + self.shape, dtype)
        rows = np.asarray(h).reshape(len(batch), math.prod(self.shape)).view(runner.real)
        outputs = runner.outputs("estimate", len(batch), described, rows)
        self.dispatcher.run("estimate", batch, outputs)
        if out is not None and h is not out:
            out[...] = h
        return (h if out is None else out), outputs
