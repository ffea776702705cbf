"""What can be exported: an estimator, a detector, an uplink or a slot receiver, each as one C function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastem.common.checks import Array
from fastem.engine.calls.batch import read_batch
from fastem.engine.calls.blocks import BlockRunner
from fastem.engine.calls.dispatcher import Dispatcher
from fastem.engine.calls.slots import SlotRunner
from fastem.engine.calls.spent import typical_block, typical_observations, typical_slots
from fastem.engine.cost.blocks import BlockBound
from fastem.engine.cost.worst_blocks import detection_bound, uplink_bound
from fastem.model.grid import ResourceGrid
from fastem.model.receiver import Receiver, packed_size
from fastem.priors.base import Prior
from fastem_kernels.adc.layouts import COMPLEX64
from fastem_kernels.entry.c_entry import estimate
from fastem_kernels.entry.reception import REPORT
from fastem_kernels.entry.self_test import SelfTest

STOP_SHARE = 0.02  # of the error variance: what one pass more or less may change, under the default stop
LLR_SHARE = 0.003  # and of the LLRs' energy
TESTED_SYMBOLS = 16  # or one OFDM symbol


@dataclass(frozen=True)
class Output:
    """Room for a result of the self-test, which compares the first."""

    n_bytes: int


@dataclass(frozen=True)
class Product:
    """`kernel(test.subject, workspace, …)` becomes `NAME_verb(…, workspace)`."""

    verb: str
    kernel: Callable[..., int]
    arguments: dict[str, Any]  # of the self-test, by their names in C
    test: SelfTest
    real: np.dtype
    receiver: Receiver
    n_antennas: int
    summary: str
    bound: BlockBound
    max_iter: int
    prior: Prior | None = None
    grid: ResourceGrid | None = None
    noise_var: float | None = None  # if it is not the receiver's
    llr_shape: tuple[int, ...] = ()  # of one symbol
    tied: bool = False
    infers: bool = False  # whether the gains are inferred by default

    @property
    def sizes(self) -> dict[str, int]:
        """The header's macros."""
        receiver, n = self.receiver, self.n_antennas
        grid, length = self.grid, self.grid.n_samples if self.grid else receiver.n_pilots
        sizes = {"N_ANTENNAS": n, "N_SAMPLES" if grid else "N_PILOTS": length, "N_USERS": receiver.n_users}
        sizes |= {"N_TAPS": receiver.n_taps or 1}
        sizes |= {"PACKED_BYTES": packed_size(length, n)} if receiver.quantizer.is_sign else {}
        if grid:
            sizes |= {"N_SYMBOLS": len(grid.pilots), "FFT_SIZE": receiver.n_pilots, "N_BITS": sum(grid.n_bits)}
            sizes |= {"REPORT_SIZE": len(REPORT) + receiver.n_users}
        if self.llr_shape:
            sizes |= {"N_SUBCARRIERS": self.llr_shape[0] if receiver.n_taps else 1}
            sizes |= {"BITS_PER_SYMBOL": self.llr_shape[-1]}
        return sizes


def _described(prior: Prior) -> str:
    return f"Prior: {repr(prior)[1:-1]}, power {prior.power:.6g}."


def estimator_product(dispatcher: Dispatcher) -> Product:
    """Another CPU rounds otherwise, and may then stop an iteration earlier or later."""
    runner, design, receiver = dispatcher.runner, dispatcher.design, dispatcher.receiver
    r, infers = typical_observations(dispatcher.prior, receiver)[0], runner.pipeline.default_gain < 0
    out = runner.outputs("estimate", 1, described=True)
    runner.run("estimate", read_batch(r, receiver, design.n, None, "auto" if infers else 1.0), out)
    tol, energy = dispatcher.method.tol, float(np.sum(out.h.astype(float) ** 2))
    allowed = max(
        max(2 * (tol or 0.0), 1e-3) ** 2 * energy, (tol is None) * STOP_SHARE * float(out.err_var.sum(dtype=float))
    )
    arguments = {"r": r, "layout": COMPLEX64, "noise_var": receiver.noise_var, "gain": None}
    return Product(
        "estimate",
        estimate,
        arguments | {"h": Output(out.h.nbytes), "err_var": None},
        SelfTest(subject=runner.pipeline, expected=out.h[0], size=out.h.size, allowed=allowed),
        design.real,
        receiver,
        design.n,
        f'Method "{design.method}", {design.selection} selection. {_described(dispatcher.prior)}',
        BlockBound(dispatcher.bound.estimate(dispatcher.method.max_iter)),
        dispatcher.method.max_iter,
        dispatcher.prior,
        tied=bool(runner.pipeline.tied),
        infers=infers,
    )


def _block_product(runner: BlockRunner, llr: Array, verb: str, arguments: dict[str, Any], **own: Any) -> Product:
    design, allowed = runner.design, LLR_SHARE * float(np.sum(llr.astype(float) ** 2))
    test = SelfTest(subject=runner.table, expected=llr.ravel(), size=llr.size, allowed=allowed)
    own.setdefault("llr_shape", runner.llr_shape)
    return Product(verb, type(runner.table).run, arguments, test, design.real, runner.receiver, design.n, **own)


def _tested(runner: BlockRunner, prior: Prior | None) -> tuple[Array, dict[str, Any], Array]:
    count = 1 if runner.receiver.n_taps else TESTED_SYMBOLS
    r_pilots, r, h = (part[0] for part in typical_block(runner, prior, count))
    arguments = {"r": r, "layout": COMPLEX64, "n_symbols": count, "noise_var": runner.receiver.noise_var}
    return r_pilots, arguments, h.astype(runner.dtype)


def detector_product(runner: BlockRunner, detect: Callable[[Array, Array], Array]) -> Product:
    """Its self-test takes a true channel."""
    _, arguments, h = _tested(runner, None)
    llr, table = detect(arguments["r"], h), runner.table.detector
    arguments |= {"h": h, "err_var": None, "llr": Output(llr.nbytes)}
    summary = f'Method "{runner.design.method}", for {2**runner.design.bits_per_symbol}-QAM.'
    return _block_product(
        runner, llr, "detect", arguments, summary=summary, bound=detection_bound(table), max_iter=table.max_passes
    )


def uplink_product(runner: BlockRunner, dispatcher: Dispatcher, receive: Callable[[Array, Array], Array]) -> Product:
    """Its self-test compares the LLRs."""
    r_pilots, arguments, h = _tested(runner, prior := dispatcher.prior)
    llr = receive(r_pilots, arguments["r"])
    arguments |= {"gain": None, "llr": Output(llr.nbytes), "h": Output(h.nbytes), "err_var": Output(h.nbytes // 2)}
    return _block_product(
        runner,
        llr,
        "receive",
        {"r_pilots": r_pilots} | arguments,
        summary=f"For {2**runner.design.bits_per_symbol}-QAM. {_described(prior)}",
        bound=uplink_bound(runner.table, dispatcher.bound),
        max_iter=dispatcher.method.max_iter,
        prior=prior,
        infers=bool(prior.path_loss),
    )


def slot_product(
    runner: SlotRunner, grid: ResourceGrid, prior: Prior, noise_var: float | None, receive: Callable[[Array], Any]
) -> Product:
    """And so does this one's."""
    samples = typical_slots(grid, prior, runner.receiver, noise_var, runner.design.n_early, 1)[0].astype(np.complex64)
    llr, given = np.concatenate(receive(samples)), noise_var or 0.0
    arguments = {"samples": samples, "layout": COMPLEX64, "noise_var": given, "pilots": None, "llr": Output(llr.nbytes)}
    return _block_product(
        runner,
        llr,
        "receive_slot",
        arguments | dict.fromkeys(("h", "err_var", "report")),
        summary=f"Grid: {repr(grid)[1:-1]}. The users have {list(grid.n_bits)} bits. {_described(prior)}",
        bound=runner.bound,
        max_iter=runner.table.max_iter,
        prior=prior,
        grid=grid,
        noise_var=given,
        llr_shape=(),
    )
