"""A whole slot in one call: estimate, detect, and estimate again from the detected data."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fastem.common import checks
from fastem.common.checks import Array
from fastem.common.choices import MEMORY_LIMIT
from fastem.engine.calls.batch import Batch, read_batch
from fastem.engine.calls.blocks import BlockRunner, Blocks, addresses, data_design, new_reports
from fastem.engine.calls.codes import from_codes, is_codes
from fastem.engine.calls.dispatcher import Dispatcher
from fastem.engine.calls.options import Options
from fastem.engine.calls.spent import block_cost, typical_block
from fastem.engine.cost.blocks import BlockCost
from fastem.engine.cost.worst_blocks import uplink_bound
from fastem.engine.tables.detection import detection_table
from fastem.engine.tables.rounds import uplink_table
from fastem.model.receiver import Receiver, unpack_bits
from fastem.priors.base import Prior
from fastem.storage.atomic import PathLike
from fastem_kernels.entry.status import BAD_OBSERVATION, OK


@dataclass(frozen=True, eq=False)
class SlotResult:
    """What `Uplink.solve` finds."""

    llr: Array
    """As from a `Detector`."""
    h: Array
    """(..., *rows, N): the last estimate of the channels."""
    err_var: Array
    """(..., *rows, N): its error variance."""
    converged: Array = field(default_factory=lambda: np.array(True))
    """(...) whether every estimate met its stopping rule before `max_iter`."""
    misfit: Array = field(default_factory=lambda: np.array(1.0))
    """(...) the power of the symbols' residuals over what the model gives them. Above 2, distrust the slot."""


class Uplink:
    """The "map" estimator and the "ep" detector, in turns. Threads may share one, and it pickles.

    Args:
        prior, receiver, dtype, threads, max_iter, path: as for `Estimator`. `max_iter` limits each of its estimates.
        bits_per_symbol, used, centred, n_early: as for `Detector`.
        rounds: how often the channels are estimated again, with the soft symbols as further pilots.
    """

    def __init__(
        self,
        prior: Prior,
        receiver: Receiver,
        bits_per_symbol: int,
        rounds: int = 1,
        *,
        threads: int | None = None,
        dtype: DTypeLike = np.complex64,
        used: ArrayLike | None = None,
        centred: bool = False,
        n_early: int = 0,
        max_iter: int | None = None,
        path: str = "auto",
    ) -> None:
        checks.instance("prior", prior, Prior, "a prior, from fit_gmm, fit_wideband or load_prior")
        if prior.batch_length:
            raise ValueError("prior is a GeniePrior, which is tied to one batch; expected a learned prior")
        design = data_design(receiver, prior.n_antennas, bits_per_symbol, "ep", dtype, used, centred, n_early)
        options = Options("map", "fast", dtype, None, max_iter, threads, path, MEMORY_LIMIT)
        self.__setstate__((prior, receiver, options, design, checks.count("rounds", rounds, 0)))

    def __getstate__(self) -> tuple[Any, ...]:
        return self._state

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        prior, receiver, options, design, rounds = self._state = state
        self._dispatcher = Dispatcher(prior, receiver, options)
        table = uplink_table(
            self._dispatcher.shared, self._dispatcher.runner.pipeline, detection_table(receiver, design), rounds
        )
        self._runner = BlockRunner(table, receiver, design, options.threads)

    @property
    def prior(self) -> Prior:
        """The prior it was built with."""
        return self._dispatcher.prior

    @property
    def receiver(self) -> Receiver:
        """The receiver it was built with."""
        return self._runner.receiver

    def __call__(
        self, r_pilots: ArrayLike, r: ArrayLike, *, noise_var: ArrayLike | None = None, gain: ArrayLike | None = None
    ) -> Array:
        """The LLRs, from the pilots' samples as an estimator takes them, and the data's as a detector does.

        `noise_var` and `gain` are an estimator's.
        """
        return self._run(r_pilots, r, noise_var, gain, None).llr

    def solve(
        self, r_pilots: ArrayLike, r: ArrayLike, *, noise_var: ArrayLike | None = None, gain: ArrayLike | None = None
    ) -> SlotResult:
        """As a call, with the channels and their error variance."""
        return self._run(r_pilots, r, noise_var, gain, None)

    def _alike(self, batch: Batch, blocks: Blocks) -> tuple[Array, Blocks]:
        """The kernel takes both in one layout."""
        if batch.r.dtype == blocks.r.dtype:
            return np.ascontiguousarray(batch.r), blocks
        n, r = self.prior.n_antennas, blocks.r
        pilots = batch.levels(n)
        if is_codes(r):
            r = from_codes(r.reshape(len(r), -1, 2), self.receiver.quantizer.levels)
        if r.dtype == np.uint8:
            rows = len(r) * (blocks.n_symbols if self.receiver.n_taps else 1)
            length = self.receiver.n_pilots if self.receiver.n_taps else blocks.n_symbols
            r = unpack_bits(r.reshape(rows, -1), length, n).reshape(len(r), -1)
        dtype = np.result_type(pilots, r)
        return np.ascontiguousarray(pilots, dtype), Blocks(r.astype(dtype, copy=False), blocks.shape, blocks.n_symbols)

    def _run(self, r_pilots: ArrayLike, r: ArrayLike, noise_var: Any, gain: Any, reports: Array | None) -> SlotResult:
        runner, gain = self._runner, self._dispatcher.default_gain if gain is None else gain
        batch = read_batch(r_pilots, self.receiver, self.prior.n_antennas, noise_var, gain, "r_pilots")
        if (blocks := runner.read(r)).shape != batch.shape:
            raise ValueError(f"r holds {blocks.shape or 'one'} blocks; expected {batch.shape or 'one'}, as r_pilots")
        (pilots, blocks), gains = self._alike(batch, blocks), np.ascontiguousarray(batch.gain)
        h = np.empty(blocks.shape + runner.channel_shape, runner.dtype)
        llr = np.empty((*blocks.shape, blocks.n_symbols, *runner.llr_shape), runner.design.real)
        err_var = np.empty(h.shape, runner.design.real)
        reports = new_reports(len(batch)) if reports is None else reports
        first, data, *rest = (addresses(x, len(batch)) for x in (pilots, blocks.r, gains, llr, h, err_var))

        def arguments(t: int) -> tuple[Any, ...]:
            return first(t), data(t), blocks.layout, blocks.n_symbols, batch.noise_var[t], *(at(t) for at in rest)

        if failure := runner.run(blocks, arguments, reports):
            t, status = failure
            if status == BAD_OBSERVATION and self._dispatcher.runner.admits(batch.take(slice(t, t + 1))):
                runner.refuse_samples(blocks, t)
            batch.fail(t, status, "r_pilots")
        misfit, statuses = (reports[:, i].reshape(blocks.shape) for i in (-2, -1))
        return SlotResult(llr, h, err_var, statuses == OK, misfit)

    def cost(self, n_symbols: int = 1) -> BlockCost:
        """Operations for a slot with so many data symbols, as spent on seeded draws from the prior, and the bytes."""
        r_pilots, r, h = typical_block(self._runner, self.prior, n_symbols)
        bound = uplink_bound(self._runner.table, self._dispatcher.bound)
        return block_cost(self._runner, n_symbols, len(h), partial(self._run, r_pilots, r, None, None), bound)

    def export(
        self,
        folder: PathLike,
        name: str = "uplink",
        target: str | None = None,
        *,
        system: str | None = None,
        shared: bool = False,
        mex: bool = False,
        overwrite: bool = False,
    ) -> list[Path]:
        """Write NAME.o and NAME.h, which declares NAME_receive. The arguments are those of `Estimator.export`."""
        from fastem.export.files import export
        from fastem.export.products import uplink_product

        return export(
            lambda: uplink_product(self._runner, self._dispatcher, self),
            folder,
            name,
            target,
            system,
            shared,
            mex,
            overwrite,
        )

    def __repr__(self) -> str:
        qam, rounds = 2**self._runner.design.bits_per_symbol, self._state[-1]
        return f"<Uplink: {qam}-QAM, {rounds} rounds, {self.prior!r}, {self.receiver!r}>"
