"""An estimator's checked options, its runner, and the batches that need other tables than its own."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastem import checks, threads
from fastem.checks import Array
from fastem.engine.assembly import assemble, check_front_end, check_memory
from fastem.engine.batch import Batch, Outputs
from fastem.engine.design import Design
from fastem.engine.likelihood import unit_response
from fastem.engine.methods import METHODS
from fastem.engine.runner import Runner
from fastem.engine.selections import SELECTIONS
from fastem.model.receiver import Receiver
from fastem.priors.base import Prior
from fastem.priors.covariance import Toeplitz
from fastem.priors.genie import GeniePrior
from fastem.priors.mixture import GaussianMixture
from fastem_kernels.gain import AUTO

PATHS = ("auto", "dense", "fft")
MAX_REBUILDS = 16
GAIN_STEP_DB = 3.0


def is_double(dtype: Any) -> bool:
    """Check an estimator's dtype."""
    try:
        return [np.dtype(np.complex64), np.dtype(np.complex128)].index(np.dtype(dtype)) == 1
    except (TypeError, ValueError):
        raise ValueError(f"dtype is {dtype!r}; expected complex64 or complex128") from None


@dataclass(frozen=True)
class Options:
    """The arguments of `Estimator`, after the prior and the receiver."""

    method: str
    selection: str
    dtype: Any
    tol: float | None
    max_iter: int | None
    threads: int | None
    path: str
    memory_limit: float

    def __post_init__(self) -> None:
        checks.one_of("method", self.method, METHODS)
        checks.one_of("selection", self.selection, SELECTIONS)
        checks.one_of("path", self.path, PATHS)
        threads.resolve(self.threads)
        if self.tol is not None:
            checks.positive("tol", self.tol, or_zero=True)
        if self.max_iter is not None:
            checks.count("max_iter", self.max_iter)
        if self.memory_limit != np.inf:
            checks.positive("memory_limit", self.memory_limit)


def _design(prior: Prior, receiver: Receiver, options: Options) -> Design:
    if isinstance(prior, GaussianMixture):
        count, rank, structure, path = prior.n_components, prior._parts.rank, type(prior._parts), options.path
    elif options.path == "dense":
        raise ValueError(
            f"path is 'dense' for a {type(prior).__name__}, whose filters are always 'fft'; expected 'auto'"
        )
    else:
        count, rank, structure, path = 1, prior.n_antennas, Toeplitz, "fft"
    double, one_bit = is_double(options.dtype), receiver.quantizer.is_sign
    return Design(
        prior.array_shape,
        receiver.n_pilots,
        count,
        rank,
        structure,
        options.method,
        options.selection,
        path,
        double,
        one_bit,
        ideal=bool((unit_response(receiver, prior.n_antennas)[0] == 1).all()),
        offset=bool(receiver.offsets(prior.n_antennas).any()),
    )


class Plan:
    """Most batches go straight to `runner`.

    The paper's responsibilities and the Bussgang filters hold for one noise level and one
    covariance. For others, tables are built for the call: right, but slow.
    """

    def __init__(self, prior: Prior, receiver: Receiver, options: Options) -> None:
        checks.instance("prior", prior, Prior, "a prior, from fit_gmm, load_prior or GaussianMixture.from_covariances")
        checks.instance("receiver", receiver, Receiver, "a Receiver")
        self.prior, self.receiver, self.options = prior, receiver, options
        self.design = _design(prior, receiver, options)
        self.dtype = np.dtype(np.complex128 if self.design.double else np.complex64)
        self.method = METHODS[options.method].stopping(options.tol, options.max_iter)
        self.is_genie = isinstance(prior, GeniePrior) and self.method.selects
        self.one_by_one = self.is_genie and (self.method.tied or prior.array_shape[0] > 1)
        if self.method.tied and not isinstance(prior, GaussianMixture | GeniePrior):
            raise ValueError(f"method is {options.method!r} for a {type(prior).__name__}; expected 'map', 'ep' or 'em'")
        check_front_end(self.design)
        check_memory(self.design, options.memory_limit)
        if self.one_by_one and isinstance(prior, GeniePrior):
            self.runner: Runner = Plan(prior._gaussian(0), receiver, options).runner
        else:
            pipeline = assemble(self.design, self.method, prior, receiver)
            self.runner = Runner(pipeline, self.design.real, threads.resolve(options.threads))

    @property
    def default_gain(self) -> float | str:
        """What a call without `gain=` uses."""
        return "auto" if self.prior._path_loss else 1.0

    def run(self, task: str, batch: Batch, out: Outputs) -> None:
        """Fill `out`."""
        if self.is_genie and isinstance(self.prior, GeniePrior) and len(batch) != len(self.prior):
            raise ValueError(
                f"r holds {len(batch)} observations; expected {len(self.prior)}, one for each covariance of the prior"
            )
        if not len(batch):
            return
        tied = self.runner.pipeline.tied
        if not self.one_by_one and (
            not tied or ((batch.noise_var == self.receiver.noise_var) & (batch.gain == 1)).all()
        ):
            self.runner.run(task, batch, out)
            return
        if tied:
            check_memory(self.design, self.options.memory_limit, copies=2)
            batch = self._with_few_gains(batch) if batch.gain[0] == AUTO else batch
        for positions, mixture in self._groups(batch):
            out.put(positions, self._run_rebuilt(task, batch.take(positions), mixture, bool(out.report.size)))

    def _run_rebuilt(self, task: str, part: Batch, mixture: GaussianMixture, described: bool) -> Outputs:
        """Run observations of one noise variance and gain, on tables that live only as long as this call."""
        gain = float(part.gain[0]) if self.runner.pipeline.tied else 1.0
        scaled = GaussianMixture(mixture.weights, mixture._parts.scaled(gain))
        runner = Plan(scaled, self.receiver.replace(noise_var=part.noise_var[0]), self.options).runner
        results = runner.outputs(task, len(part), described)
        runner.run(task, dataclasses.replace(part, gain=part.gain / gain), results)
        results.gain[:] *= gain
        return results

    @cached_property
    def _scout(self) -> "Plan":
        options = dataclasses.replace(self.options, method="map", selection="fast", tol=None, max_iter=None)
        return Plan(self.prior, self.receiver, options)

    def _with_few_gains(self, batch: Batch) -> Batch:
        """Infer the gains with "map", and round them to as few levels as there may be sets of tables."""
        found = self._scout.runner.outputs("estimate", len(batch), True)
        self._scout.run("estimate", batch, found)
        decibels, levels = 10 * np.log10(found.gain[:, 0]), MAX_REBUILDS // len(np.unique(batch.noise_var))
        step = max(GAIN_STEP_DB, np.ptp(decibels) / max(levels - 2, 1))
        return dataclasses.replace(batch, gain=10 ** (np.round(decibels / step) * step / 10))

    def _groups(self, batch: Batch) -> Iterator[tuple[Array, GaussianMixture]]:
        if isinstance(self.prior, GeniePrior):
            yield from ((np.array([t]), self.prior._gaussian(t)) for t in range(len(batch)))
            return
        assert isinstance(self.prior, GaussianMixture)
        levels, group = np.unique(batch.noise_var + 1j * batch.gain, return_inverse=True)
        if len(levels) > MAX_REBUILDS:
            raise ValueError(
                f"noise_var and gain take {len(levels)} different values; expected at most {MAX_REBUILDS}, as exact "
                "selection and 'blmmse' rebuild their tables for each. Use selection='fast' with 'map', 'ep' or 'em'"
            )
        yield from ((np.flatnonzero(group == i), self.prior) for i in range(len(levels)))
