"""A receiver for slots as radios send them: checks its input, and calls the kernels."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fastem.common import checks
from fastem.common.checks import Array
from fastem.common.choices import MEMORY_LIMIT
from fastem.engine.calls.blocks import addresses, new_reports
from fastem.engine.calls.options import Options
from fastem.engine.calls.slots import SlotRunner
from fastem.engine.calls.spent import typical_slots
from fastem.engine.cost.blocks import BlockCost
from fastem.engine.tables.links import DataDesign
from fastem.engine.tables.methods import method_of
from fastem.engine.tables.reception import SlotDesign, front_pilots, moving, reception_table
from fastem.model.grid import ResourceGrid, used
from fastem.model.quantizer import Quantizer
from fastem.model.receiver import Receiver
from fastem.priors.mixture import GaussianMixture
from fastem.storage.atomic import PathLike
from fastem_kernels.entry.reception import REPORT
from fastem_kernels.entry.status import BAD_OBSERVATION, OK
from fastem_kernels.runtime.image import held_bytes


@dataclass(frozen=True, eq=False)
class ReceivedSlot:
    """What `SlotReceiver.solve` finds. `...` is the leading shape of the samples."""

    llr: list[Array]
    """For each user (..., n_bits): log P(1)/P(0), by symbol, then by rising frequency, then by bit."""
    h: Array
    """(..., S, U, L, N): the taps at each symbol, with the turn of the frequency offset but not the grid's phases."""
    err_var: Array
    """(..., S, U, L, N): their error variance."""
    frequency_offset: Array
    """(..., U), in subcarrier spacings. It includes the mean Doppler shift."""
    noise_var: Array
    """(...) as it was learned, with all that the model leaves out."""
    snr_db: Array
    """(...) the mean power of the users' channels, over that."""
    interference: Array
    """(...) the power of other cells' users in a sample, in the units of `noise_var`."""
    misfit: Array
    """(...) the power of the symbols' residuals over what the model gives them. Above 2, distrust the slot."""
    converged: Array
    """(...) whether the last estimate met its stopping rule before `max_iter`."""


class SlotReceiver:
    """Turns the samples of a slot into LLRs. Threads may share one, and it pickles.

    It finds each user's power and frequency offset, follows the channel over the slot, and suppresses interferers.
    The slot must start at the first sample, with all delays inside the prefix and the prior's taps.

    Args:
        grid: what the users send.
        prior: from `fit_wideband`; or from `white_prior`, for a site without training channels.
        quantizer, response: as for `Receiver`.
        noise_var: the complex noise variance of a sample. It is learned if it is None.
        rounds: how often the channels are estimated again, with the soft symbols as further pilots.
        threads: they share the slots of a batch, or the OFDM symbols of a single slot.
        offset: (N,), a DC offset; or (M, N), a dither that is the same in each symbol after its prefix.
        n_early: the taps that come before the end of the prefix.
        dtype, max_iter, path: as for `Estimator`.
    """

    def __init__(
        self,
        grid: ResourceGrid,
        prior: GaussianMixture,
        quantizer: Quantizer | None = None,
        noise_var: float | None = None,
        *,
        rounds: int = 1,
        threads: int | None = None,
        offset: ArrayLike | None = None,
        response: ArrayLike | None = None,
        n_early: int = 0,
        dtype: DTypeLike = np.complex64,
        max_iter: int | None = None,
        path: str = "auto",
    ) -> None:
        checks.instance("grid", grid, ResourceGrid, "a ResourceGrid, such as nr_grid gives")
        checks.instance("prior", prior, GaussianMixture, "a prior from fit_wideband, fit_gmm or white_prior")
        size, n_taps = grid.pilots.shape[1], prior.n_taps or 1
        if (silent := np.flatnonzero(~grid.pilots.any(axis=(0, 1)))).size:
            raise ValueError(f"grid has no pilots for user {silent[0]}; expected some for each user")
        if not grid.bits_per_symbol.any():
            raise ValueError("grid has no data; expected an element whose bits_per_symbol is above 0")
        if n_taps > size:
            raise ValueError(f"prior has {n_taps} taps; expected at most the grid's {size} subcarriers")
        options = Options("map", "fast", dtype, None, max_iter, threads, path, MEMORY_LIMIT)
        given = None if noise_var is None else checks.positive("noise_var", noise_var)
        front = Receiver(front_pilots(grid), given or 1.0, quantizer, offset=offset, response=response, n_taps=n_taps)
        solver = options.design(*moving(prior, grid))
        early = checks.count("n_early", n_early, -size)
        data = DataDesign(prior.n_antennas, int(grid.bits_per_symbol.max()), "ep", solver.real, used(grid), early)
        limit = method_of(solver).stopping(None, max_iter).max_iter
        self.__setstate__(
            (grid, prior, given, SlotDesign(front, data, solver, checks.count("rounds", rounds, 0), limit), threads)
        )

    def __getstate__(self) -> tuple[Any, ...]:
        return self._state

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._state = self._grid, self._prior, self._noise_var, design, threads = state
        self._runner = SlotRunner(
            reception_table(self._grid, self._prior, design), design, self._grid.n_samples, threads
        )
        self._ends = np.cumsum(self._grid.n_bits).tolist()
        self._empty = ~np.isin(np.arange(self._grid.pilots.shape[1]), used(self._grid))

    @property
    def grid(self) -> ResourceGrid:
        """The grid it was built with."""
        return self._grid

    @property
    def prior(self) -> GaussianMixture:
        """The prior it was built with."""
        return self._prior

    def __call__(
        self, samples: ArrayLike, *, pilots: ArrayLike | None = None, noise_var: ArrayLike | None = None
    ) -> list[Array]:
        """Each user's LLRs (..., n_bits) from samples (..., n_samples, N), their `pack_bits`, or the ADC's codes.

        Args:
            pilots: (S, M, U), or (..., S, M, U) for each slot: they replace the grid's, as those of another slot of
                a frame do. They must lie on the same symbols and subcarriers.
            noise_var: replaces the receiver's; a number, or one for each slot.
        """
        return self._run(samples, pilots, noise_var, False)[0]

    def solve(
        self, samples: ArrayLike, *, pilots: ArrayLike | None = None, noise_var: ArrayLike | None = None
    ) -> ReceivedSlot:
        """As a call, with all that it has found."""
        llr, h, err_var, report, reports = self._run(samples, pilots, noise_var, True)
        noise, signal, interference, misfit = np.moveaxis(report[..., : len(REPORT)], -1, 0)
        snr_db, converged = (
            10 * np.log10(signal / self._runner.table.load / noise + 1e-30),
            reports[:, -1].reshape(noise.shape) == OK,
        )
        return ReceivedSlot(llr, h, err_var, report[..., len(REPORT) :], noise, snr_db, interference, misfit, converged)

    def _pilots(self, pilots: ArrayLike, lead: tuple[int, ...]) -> Array:
        values, own = checks.finite("pilots", pilots), self._grid.pilots
        if values.shape not in (own.shape, lead + own.shape):
            raise ValueError(f"pilots has shape {values.shape}; expected the grid's {own.shape}, for all slots or each")
        if values[..., self._empty, :].any() or (values.any(axis=-2) != own.any(axis=1)).any():
            raise ValueError("pilots lie on other symbols or subcarriers than the grid's; expected a receiver for them")
        return np.require(values, self._runner.dtype, ["C", "A"])

    def _run(self, samples: ArrayLike, pilots: Any, noise_var: Any, described: bool) -> tuple[Any, ...]:
        runner, (n_symbols, _, n_users) = self._runner, self._grid.pilots.shape
        blocks, real = runner.read(samples), runner.design.real
        lead, count = blocks.shape, len(blocks.r)
        noise = (
            [self._noise_var or 0.0] * count if noise_var is None else checks.positives("noise_var", noise_var, lead)
        )
        values = None if pilots is None else self._pilots(pilots, lead)
        shape = (*lead, n_symbols * described, n_users, self._prior.n_taps or 1, runner.design.n)
        llr, h, err_var = np.empty((*lead, self._ends[-1]), real), np.empty(shape, runner.dtype), np.empty(shape, real)
        report, reports = np.empty((*lead, len(REPORT) + n_users)), new_reports(count)
        source, *outputs = (addresses(x, count) for x in (blocks.r, llr, h, err_var, report))
        own = (lambda _: 0) if values is None else addresses(values, count if values.ndim > 3 else math.inf)
        failure = runner.run(
            blocks, lambda t: (source(t), blocks.layout, noise[t], own(t), *(at(t) for at in outputs)), reports
        )
        if failure and failure[1] == BAD_OBSERVATION:
            runner.refuse_samples(blocks, failure[0], "samples")
        if failure:
            raise ValueError(f"the pilots or the channels are too large for {runner.dtype}; rescale, or use complex128")
        return np.split(llr, self._ends[:-1], axis=-1), h, err_var, report, reports

    def cost(self) -> BlockCost:
        """Operations for a slot, as spent on seeded draws from the prior, their bound, and the bytes held."""
        runner = self._runner
        samples = typical_slots(self._grid, self._prior, runner.receiver, self._noise_var, runner.design.n_early)
        *flops, passes, _, _ = self._run(samples, None, None, False)[-1].mean(axis=0)
        held, room = held_bytes(runner.table), runner.image.workspace_bytes
        return BlockCost(round(sum(flops)), held, room, float(passes / runner.table.link.span), runner.bound.fixed)

    def export(
        self,
        folder: PathLike,
        name: str = "slot",
        target: str | None = None,
        *,
        system: str | None = None,
        shared: bool = False,
        mex: bool = False,
        overwrite: bool = False,
    ) -> list[Path]:
        """Write NAME.o and NAME.h, which declares NAME_receive_slot. The arguments are those of `Estimator.export`."""
        from fastem.export.files import export
        from fastem.export.products import slot_product

        return export(
            lambda: slot_product(self._runner, self._grid, self._prior, self._noise_var, self),
            folder,
            name,
            target,
            system,
            shared,
            mex,
            overwrite,
        )

    def __repr__(self) -> str:
        return f"<SlotReceiver: {self._runner.table.rounds} rounds, {self._grid!r}, {self._prior!r}>"
