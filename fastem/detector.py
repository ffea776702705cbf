"""The soft detector: checks its input, and calls the kernels."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fastem.common import checks
from fastem.common.checks import Array
from fastem.engine.calls.blocks import BlockRunner, addresses, data_design
from fastem.engine.calls.spent import block_cost, typical_block
from fastem.engine.cost.blocks import BlockCost
from fastem.engine.cost.worst_blocks import detection_bound
from fastem.engine.tables.detection import detection_table
from fastem.model.receiver import Receiver
from fastem.storage.atomic import PathLike
from fastem_kernels.entry.status import BAD_CHANNEL


def _contiguous(array: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """The array as a kernel reads it. What overflows is left for the kernel to refuse."""
    if array.dtype == dtype and array.shape == shape and array.flags.c_contiguous and array.flags.aligned:
        return array
    with np.errstate(over="ignore"):
        return np.require(np.broadcast_to(array, shape), dtype, ["C", "A"])


class Detector:
    """Gives the LLRs of QAM symbols behind the receiver's quantizer. Threads may share one, and it pickles.

    An LLR is log P(1)/P(0) within ±10, for the bit mapping of `modulate`. A decoder takes it as it is.

    Args:
        receiver: the number of users, the usual noise variance and the front end. With taps the data are OFDM
            symbols as long as its pilots. An offset (P, N) repeats every P samples.
        n_antennas: N.
        bits_per_symbol: q: 2, 4, 6 or 8, for QPSK to 256-QAM.
        method: "ep", or the baseline "blmmse": Bussgang's linear equaliser.
        threads, dtype: as for `Estimator`.
        used, centred, n_early: as in `to_subcarriers`. The other subcarriers carry nothing.
    """

    def __init__(
        self,
        receiver: Receiver,
        n_antennas: int,
        bits_per_symbol: int,
        method: str = "ep",
        *,
        threads: int | None = None,
        dtype: DTypeLike = np.complex64,
        used: ArrayLike | None = None,
        centred: bool = False,
        n_early: int = 0,
    ) -> None:
        design = data_design(receiver, n_antennas, bits_per_symbol, method, dtype, used, centred, n_early)
        self.__setstate__((receiver, design, threads))

    def __getstate__(self) -> tuple[Any, ...]:
        return self._state

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._state, self._runner = state, BlockRunner(detection_table(*state[:2]), *state)

    @property
    def receiver(self) -> Receiver:
        """The receiver it was built with."""
        return self._runner.receiver

    def __call__(
        self, r: ArrayLike, h: ArrayLike, err_var: ArrayLike | None = None, *, noise_var: ArrayLike | None = None
    ) -> Array:
        """LLRs (..., S, U, q) from samples (..., S, N), or from `pack_bits` of them.

        With taps, time samples (..., S, P, N) without their prefix give (..., S, subcarriers, U, q). A pilot vector
        drops the axis U.

        Args:
            h: the channels (..., *receiver.row_shape, N), as an estimator gives them.
            err_var: their error variance, of that shape or a number. It counts as noise.
            noise_var: replaces the receiver's; a number, or one for each block.
        """
        return self._run(r, h, err_var, noise_var, None)

    def _run(self, r: ArrayLike, h: ArrayLike, err_var: Any, noise_var: Any, reports: Array | None) -> Array:
        runner = self._runner
        blocks, given = runner.read(r), checks.as_array("h", h)
        shape, count = blocks.shape + runner.channel_shape, len(blocks.r)
        if given.shape != shape or given.dtype.kind not in "iufc":
            raise ValueError(
                f"h is {given.dtype}{given.shape}; expected complex {shape}, a channel for each block of r"
            )
        variances = None if err_var is None else checks.as_array("err_var", err_var)
        if variances is not None and (variances.shape not in (shape, ()) or variances.dtype.kind not in "iuf"):
            raise ValueError(f"err_var is {variances.dtype}{variances.shape}; expected real {shape}, or a number")
        channels = _contiguous(given, shape, runner.dtype)
        errors = None if variances is None else _contiguous(variances, shape, runner.design.real)
        noise = (
            [self.receiver.noise_var] * count
            if noise_var is None
            else checks.positives("noise_var", noise_var, blocks.shape)
        )
        llr = np.empty((*blocks.shape, blocks.n_symbols, *runner.llr_shape), runner.design.real)
        samples, own, out = (addresses(array, count) for array in (blocks.r, channels, llr))
        error = (lambda _: 0) if errors is None else addresses(errors, count)
        failure = runner.run(
            blocks, lambda t: (samples(t), blocks.layout, blocks.n_symbols, noise[t], own(t), error(t), out(t)), reports
        )
        if failure and failure[1] == BAD_CHANNEL:
            checks.finite("h", given)
            if variances is not None and checks.finite("err_var", variances).min() < 0:
                raise ValueError(f"err_var holds {variances.min():g}; expected variances ≥ 0")
            raise ValueError(f"h or err_var is too large for {runner.dtype}; rescale, or use dtype=complex128")
        if failure:
            runner.refuse_samples(blocks, failure[0])
        return llr

    def cost(self, n_symbols: int = 1) -> BlockCost:
        """Operations for a block of so many symbols, as spent on seeded white channels, and the bytes held."""
        _, r, h = typical_block(self._runner, None, n_symbols)
        run = partial(self._run, r, h, None, None)
        return block_cost(self._runner, n_symbols, len(h), run, detection_bound(self._runner.table.detector))

    def export(
        self,
        folder: PathLike,
        name: str = "detector",
        target: str | None = None,
        *,
        system: str | None = None,
        shared: bool = False,
        mex: bool = False,
        overwrite: bool = False,
    ) -> list[Path]:
        """Write NAME.o and NAME.h, which declares NAME_detect. The arguments are those of `Estimator.export`."""
        from fastem.export.files import export
        from fastem.export.products import detector_product

        return export(
            lambda: detector_product(self._runner, self), folder, name, target, system, shared, mex, overwrite
        )

    def __repr__(self) -> str:
        design = self._runner.design
        return f"<Detector: {design.method!r}, {2**design.bits_per_symbol}-QAM, {design.n} antennas, {self.receiver!r}>"


def runner_of(detector: Detector) -> BlockRunner:
    """A detector's compiled tables, for the audit and the demo."""
    return detector._runner
