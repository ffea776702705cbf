"""The estimator: checks its input, and calls the kernels."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fastem.common import checks
from fastem.common.checks import Array
from fastem.common.choices import MEMORY_LIMIT
from fastem.engine.calls.caller import Caller, built_in
from fastem.engine.calls.dispatcher import Dispatcher
from fastem.engine.calls.native import NativeEstimator
from fastem.engine.calls.options import Options
from fastem.engine.calls.runner import Runner
from fastem.engine.calls.spent import measured_cost, typical_observations
from fastem.engine.cost.stages import Cost
from fastem.model.receiver import Receiver
from fastem.priors.base import Prior
from fastem.storage.atomic import PathLike
from fastem_kernels.entry.pipeline import REPORT


@dataclass(frozen=True, eq=False)
class Result:
    """Estimates with their details.

    `...` is the leading shape of the observations, and `rows` the receiver's `row_shape`.
    """

    h: Array
    """(..., *rows, N) estimates."""
    err_var: Array
    """(..., *rows, N) estimates of E|h − ĥ|², real."""
    component: Array
    """(..., *rows) the most responsible component; 0 where the method or the prior has none to choose."""
    n_iter: Array
    """(...) passes over the samples, beside those of the start."""
    converged: Array
    """(...) whether the stopping rule was met before `max_iter`."""
    gain: Array
    """(...), or (..., U) for several users: the channel's power over the prior's, as given or inferred."""
    _stage_flops: Array = field(repr=False)

    @property
    def flops(self) -> Array:
        """(...) floating-point operations spent on each estimate, without its `err_var`."""
        return self._stage_flops.sum(axis=-1)


class Estimator:
    """Estimates h from r = Q(S H diag(c) + D + n). Threads may share one; it pickles and survives a fork.

    Building it compiles or loads all that its calls need.

    Args:
        prior: the channel's distribution.
        receiver: the pilots, the usual noise variance and the front end.
        method: "map", "ep", the paper's "em", or a baseline: "blmmse", "gamp" or "ls".
        selection: "fast", or "exact" for the paper's responsibilities.
        dtype: complex64 or complex128, for the arithmetic and the estimates.
        tol: stop when a step is shorter than this, relative to the estimate. By default "map" and "ep" stop when
            a step is far below the estimate's own error, and "em" and "gamp" take 1e-3.
        max_iter: default 100 for "map", 200 for "ep" and "gamp", and 1000 for "em".
        threads: None for the cores this process may use, 1 for only the caller's thread.
        path: "dense" filters, or a structured prior's own: "fft" or "low-rank"; "auto" takes the faster.
        memory_limit: bytes that exact selection and "blmmse" may take.
    """

    def __init__(
        self,
        prior: Prior,
        receiver: Receiver,
        method: str = "map",
        selection: str = "fast",
        *,
        dtype: DTypeLike = np.complex64,
        tol: float | None = None,
        max_iter: int | None = None,
        threads: int | None = None,
        path: str = "auto",
        memory_limit: float = MEMORY_LIMIT,
    ) -> None:
        self.__setstate__(
            (prior, receiver, Options(method, selection, dtype, tol, max_iter, threads, path, memory_limit))
        )

    def __getstate__(self) -> tuple[Prior, Receiver, Options]:
        return self.prior, self.receiver, self._dispatcher.options

    def __setstate__(self, state: tuple[Prior, Receiver, Options]) -> None:
        self._dispatcher = dispatcher = Dispatcher(*state)
        self._caller, self._native = Caller(dispatcher), NativeEstimator(dispatcher.runner)
        self._call, self._describe = self._caller.built_ins()

    @property
    def prior(self) -> Prior:
        """The prior it was built with."""
        return self._dispatcher.prior

    @property
    def receiver(self) -> Receiver:
        """The receiver it was built with."""
        return self._dispatcher.receiver

    @property
    def method(self) -> str:
        """The method's name."""
        return self._dispatcher.design.method

    @property
    def path(self) -> str:
        """How it filters: "dense", "fft" or "low-rank"."""
        return "dense" if self._dispatcher.design.dense else self._dispatcher.design.structure.path

    @built_in
    def __call__(
        self,
        r: ArrayLike,
        out: Array | None = None,
        *,
        noise_var: ArrayLike | None = None,
        gain: ArrayLike | None = None,
    ) -> Array:
        """Estimate channels (..., *receiver.row_shape, N) from observations (..., P, N), or from `pack_bits`.

        `noise_var` replaces the receiver's, and `gain` says that h ~ √gain · prior; each is a
        number or has the leading shape, for the gains of several users followed by U. `gain="auto"` infers it,
        which is the default under a prior with path loss. `out` receives the estimates; after an error it may
        hold some of them.
        """
        return self._call(r, out, noise_var=noise_var, gain=gain)

    def solve(
        self,
        r: ArrayLike,
        out: Array | None = None,
        *,
        noise_var: ArrayLike | None = None,
        gain: ArrayLike | None = None,
    ) -> Result:
        """As a call, with the error variance and the course of each estimate."""
        shape, users, runner = self._caller.shape, self.receiver.pilots.shape[1:], self._dispatcher.runner
        h = np.empty(shape, self._dispatcher.dtype) if out is None else out
        err_var, gains, report = np.empty(shape, runner.real), np.empty(users), np.empty(runner.report_size, np.int64)
        if self._describe(r, noise_var, gain, h, err_var, gains, report) <= 0:
            h, (_, err_var, gains, report, _) = self._caller.run(True, r, out, noise_var, gain)
            leading = h.shape[: -len(shape)]
            err_var, gains = err_var.reshape(h.shape), gains.reshape(leading + users)
            report = report.reshape(*leading, runner.report_size)
        if self._dispatcher.design.n_components == 1:  # the kernels name a row's own covariance by the row
            report[..., len(REPORT) :] = 0
        components = report[..., len(REPORT) :].reshape(h.shape[:-1])
        return Result(h, err_var, components, report[..., 0], report[..., 1].astype(bool), gains, report[..., 2:5])

    def diagnose(self, r: ArrayLike, *, gain: float | str | None = None) -> list[str]:
        """What a batch of observations says against the receiver and the prior, each with its remedy.

        It finds a wrong noise variance or power, an offset, and wrong or missing pilots. It names the antennas that
        are dead, late, swapped or out of phase, and the observations that do not fit, as after lost samples.
        It takes up to a second for a batch of any length, and needs about a hundred observations for most findings.
        """
        from fastem.calibration.contradictions import contradictions

        return contradictions(r, self.prior, self.receiver, gain)

    def responsibilities(
        self, r: ArrayLike, *, noise_var: ArrayLike | None = None, gain: ArrayLike | None = None
    ) -> Array:
        """p(k | r) under the estimator's selection, (..., K), for all components."""
        if self._dispatcher.design.n_rows > 1:
            raise ValueError(
                "the receiver has several users or taps, which choose as they iterate; use solve(r).component"
            )
        if not self._dispatcher.method.selects:
            raise ValueError(
                f"method is {self.method!r}, which has no components; expected 'map', 'ep', 'em' or 'blmmse'"
            )
        batch = self._caller.read(r, noise_var, gain)
        outputs = self._dispatcher.runner.outputs("score", len(batch))
        self._dispatcher.run("score", batch, outputs)
        weights = np.exp(outputs.scores - outputs.scores.max(axis=1, keepdims=True))
        return (weights / weights.sum(axis=1, keepdims=True)).reshape(*batch.shape, outputs.scores.shape[1])

    def cost(self, result: Result | None = None) -> Cost:
        """Operations for one observation, and bytes held, by stage.

        The operations are the mean of those spent on `result`: by default, on seeded draws from the prior.
        """
        if result is None:
            result = self.solve(typical_observations(self.prior, self.receiver))
        checks.instance("result", result, Result, "a Result from estimator.solve")
        return measured_cost(self._dispatcher, result._stage_flops.reshape(-1, 3), result.n_iter)

    def native(self) -> NativeEstimator:
        """The entry point for C and for Numba. Keep the returned object while it is in use."""
        if self._dispatcher.is_genie:
            raise ValueError("prior is a GeniePrior, which is tied to one batch; expected a learned prior")
        if self._dispatcher.runner.pipeline.tied and self.prior.path_loss:
            warnings.warn(
                "the prior has path loss, but in C 'blmmse' and the exact selection hold only for a gain of 1, and "
                "cannot infer it as they do in Python; use 'map', 'ep' or 'em' with selection='fast'",
                stacklevel=2,
            )
        return self._native

    def export(
        self,
        folder: PathLike,
        name: str = "estimator",
        target: str | None = None,
        *,
        system: str | None = None,
        shared: bool = False,
        mex: bool = False,
        overwrite: bool = False,
    ) -> list[Path]:
        """Write NAME.o and NAME.h for programs that hold no Python, and return their paths. That needs no C compiler.

        Args:
            name: a C identifier, with which every exported name starts.
            target: "x86-64-v3", "x86-64-v4" or "aarch64"; None for this CPU.
            system: "linux", "windows" or "macos"; None for this one.
            shared: also link libNAME.so, NAME.dll or libNAME.dylib, with a C compiler for that system.
            mex: also write NAME.m, NAME_build.m and NAME_mex.c, for MATLAB and Octave.
            overwrite: replace existing files, and remove what was built from them.
        """
        from fastem.export.files import export
        from fastem.export.products import estimator_product

        self.native()  # refuses what C cannot call
        return export(lambda: estimator_product(self._dispatcher), folder, name, target, system, shared, mex, overwrite)

    def __repr__(self) -> str:
        selection = self._dispatcher.design.selection
        return f"<Estimator: {self.method!r}, {selection} selection, {self.prior!r}, {self.receiver!r}>"


def runner_of(estimator: Estimator) -> Runner:
    """An estimator's compiled tables, for the audit and the benchmarks."""
    return estimator._dispatcher.runner
