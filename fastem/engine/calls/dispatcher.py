"""Send each batch to tables that hold for it: the estimator's own, or ones built for the call."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fastem.common import checks, threads
from fastem.common.checks import Array
from fastem.engine.calls.batch import Batch, Outputs
from fastem.engine.calls.options import Options
from fastem.engine.calls.runner import Runner
from fastem.engine.cost.memory import check_memory
from fastem.engine.cost.worst import EstimateBound
from fastem.engine.tables.methods import method_of
from fastem.engine.tables.pipeline import assemble, check_front_end
from fastem.engine.tables.shared import Shared
from fastem.model.receiver import Receiver
from fastem.priors.base import Prior
from fastem.priors.mixture import GaussianMixture
from fastem_kernels.solver.gains import AUTO

MAX_REBUILDS = 16
GAIN_STEP_DB = 3.0


class Dispatcher:
    """Most batches go straight to `runner`.

    The paper's responsibilities and the Bussgang filters hold for one noise level and one
    covariance. For others, tables are built for the call: right, but slow.
    """

    def __init__(self, prior: Prior, receiver: Receiver, options: Options) -> None:
        checks.instance("prior", prior, Prior, "a prior, from fit_gmm, load_prior or GaussianMixture.from_covariances")
        checks.instance("receiver", receiver, Receiver, "a Receiver")
        self.prior, self.receiver, self.options = prior, receiver, options
        self.design = options.design(prior, receiver)
        self.dtype = np.dtype(np.complex128 if self.design.double else np.complex64)
        self.method = method_of(self.design).stopping(options.tol, options.max_iter)
        self.is_genie = bool(prior.batch_length) and self.method.selects
        self.one_by_one = self.is_genie and (self.method.tied or (prior.array_shape[0] > 1 and self.design.n_rows == 1))
        if self.one_by_one and self.design.n_rows > 1:
            raise ValueError("method is 'blmmse' for a GeniePrior with several users; expected 'map', 'ep' or 'em'")
        if self.method.tied:
            prior.mixture_of(0)  # or it refuses
        check_front_end(self.design)
        check_memory(self.design, options.memory_limit)
        if self.one_by_one:
            self.runner: Runner = Dispatcher(prior.mixture_of(0), receiver, options).runner
        else:
            self.shared = Shared(self.design, prior, receiver, self.method.solves_at, self.method.negligible)
            pipeline = assemble(self.shared, self.method)
            self.shared.release()
            self.runner = Runner(pipeline, self.design.real, threads.resolve(options.threads))

    @property
    def default_gain(self) -> float | str:
        """What a call without `gain=` uses."""
        return "auto" if self.prior.path_loss else 1.0

    @property
    def bound(self) -> EstimateBound:
        """The most that each part of an estimate can cost."""
        return EstimateBound(self.design, None if self.one_by_one else (self.shared.conditional or [None])[0])

    def run(self, task: str, batch: Batch, out: Outputs) -> None:
        """Fill `out`."""
        if self.is_genie and len(batch) * self.design.n_rows != self.prior.batch_length:
            expected = f"{(self.prior.batch_length or 0) / self.design.n_rows:g}"
            raise ValueError(f"r holds {len(batch)} observations; expected {expected}, with a covariance for each user")
        if not len(batch):
            return
        tied = self.runner.pipeline.tied
        if not self.one_by_one and (
            not tied or ((batch.noise_var == self.receiver.noise_var).all() and (batch.gain == 1).all())
        ):
            self.runner.run(task, batch, out)
            return
        if tied:
            check_memory(self.design, self.options.memory_limit, copies=2)
            batch = self._with_few_gains(batch) if batch.gain[0, 0] == AUTO else batch
        for positions, mixture in self._groups(batch):
            out.put(positions, self._run_rebuilt(task, batch.take(positions), mixture, bool(out.report.size)))

    def _run_rebuilt(self, task: str, part: Batch, mixture: GaussianMixture, described: bool) -> Outputs:
        """Run observations of one noise variance and gain, on tables that live only as long as this call."""
        gain = excess = part.gain[0] if self.runner.pipeline.tied else np.ones(1)  # the pilots take it over
        receiver = self.receiver.replace(noise_var=part.noise_var[0])
        if self.design.n_rows == 1:  # but the paper's start needs the prior's amplitude
            mixture, excess = GaussianMixture(mixture.weights, mixture.parts.scaled(gain[0])), np.ones(1)
            receiver = receiver.replace(n_taps=None)
        receiver = receiver.replace(pilots=receiver.pilots * np.sqrt(excess))
        runner = Dispatcher(mixture, receiver, self.options).runner
        results, entries = runner.outputs(task, len(part), described), self.design.n * self.design.n_taps
        runner.run(task, dataclasses.replace(part, gain=part.gain / gain), results)
        for values, factor in (
            (results.h, np.repeat(excess**0.5, 2 * entries)),
            (results.err_var, np.repeat(excess, entries)),
        ):
            values *= factor
        results.gain[:] *= gain
        return results

    @cached_property
    def _gain_finder(self) -> "Dispatcher":
        options = dataclasses.replace(self.options, method="map", selection="fast", tol=None, max_iter=None)
        return Dispatcher(self.prior, self.receiver, options)

    def _with_few_gains(self, batch: Batch) -> Batch:
        """Infer the gains with "map", and round them to as few levels as there may be sets of tables."""
        found = self._gain_finder.runner.outputs("estimate", len(batch), True)
        self._gain_finder.run("estimate", batch, found)
        decibels, levels = 10 * np.log10(found.gain), MAX_REBUILDS // len(np.unique(batch.noise_var))
        step = max(GAIN_STEP_DB, np.ptp(decibels) / max(levels - 2, 1) * (self.design.n_rows == 1))
        return dataclasses.replace(batch, gain=10 ** (np.round(decibels / step) * step / 10))

    def _groups(self, batch: Batch) -> Iterator[tuple[Array, GaussianMixture]]:
        if self.prior.batch_length:
            yield from ((np.array([t]), self.prior.mixture_of(t)) for t in range(len(batch)))
            return
        levels, group = np.unique(np.c_[batch.noise_var, batch.gain], axis=0, return_inverse=True)
        if len(levels) > MAX_REBUILDS and self.design.n_rows == 1:  # the tables of several rows are small
            raise ValueError(
                f"noise_var and gain take {len(levels)} different values; expected at most {MAX_REBUILDS}, as exact "
                "selection and 'blmmse' rebuild their tables for each. Use selection='fast' with 'map', 'ep' or 'em'"
            )
        yield from ((np.flatnonzero(group.ravel() == i), self.prior.mixture_of(0)) for i in range(len(levels)))
