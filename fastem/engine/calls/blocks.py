"""Checked blocks of data, and the loop that hands them to a kernel."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fastem.common import checks, threads
from fastem.common.checks import Array
from fastem.common.choices import DETECTORS
from fastem.engine.calls.batch import refuse_samples
from fastem.engine.calls.codes import LAYOUTS, is_codes
from fastem.engine.calls.runner import Workspace
from fastem.engine.tables.design import is_double
from fastem.engine.tables.links import DataDesign
from fastem.model.ofdm import subcarrier_numbers
from fastem.model.qam import check_order
from fastem.model.receiver import Receiver, packed_size
from fastem_kernels.runtime.image import HEADER_BYTES, Image
from fastem_kernels.runtime.slot import fields_of
from fastem_kernels.runtime.table import Table

REPORTED = ["selection_flops", "e_flops", "m_flops", "n_passes", "misfit"]


def data_design(
    receiver: Receiver,
    n: int,
    q: int,
    method: str,
    dtype: DTypeLike,
    used: ArrayLike | None,
    centred: bool,
    n_early: int,
) -> DataDesign:
    """Check a detector's arguments."""
    checks.instance("receiver", receiver, Receiver, "a Receiver")
    if not receiver.n_taps and (used is not None or centred or n_early):
        raise ValueError("used, centred or n_early is given, but the receiver has no n_taps; expected none of them")
    return DataDesign(
        checks.count("n_antennas", n),
        check_order(q),
        checks.one_of("method", method, DETECTORS),
        np.dtype(np.float64 if is_double(dtype) else np.float32),
        subcarrier_numbers(receiver.n_pilots, used, centred) if receiver.n_taps else None,
        checks.count("n_early", n_early, -receiver.n_pilots),
    )


@dataclass(frozen=True)
class Blocks:
    """Contiguous samples or packed bits, with a row for each block."""

    r: Array
    shape: tuple[int, ...]  # the caller's leading shape
    n_symbols: int

    @property
    def layout(self) -> int:
        """That of fastem.h."""
        return LAYOUTS[self.r.dtype]


class BlockRunner:
    """A compiled table whose `run` takes one block."""

    table: Any

    def __init__(self, table: Table, receiver: Receiver, design: DataDesign, n_threads: int | None) -> None:
        self.table, self.receiver, self.design, self.threads = table, receiver, design, threads.resolve(n_threads)
        self.image = Image(table, design.real)
        self.function, self.workspace = self.image.function(table, "run"), Workspace(self.image)
        self.dtype = np.result_type(design.real, np.complex64)
        self.symbol_shape = (receiver.n_pilots,) * bool(receiver.n_taps) + (design.n,)
        self.channel_shape = (*receiver.row_shape, design.n)
        carriers = () if design.subcarriers is None else design.subcarriers.shape
        self.llr_shape = (*carriers, *receiver.pilots.shape[1:], design.bits_per_symbol)

    def read(self, r: ArrayLike) -> Blocks:
        """Check shape and type. The kernels check the values."""
        values, own, n = checks.as_array("r", r), self.symbol_shape, self.design.n
        expected = f"complex (..., S, {', '.join(map(str, own))})"
        if values.dtype == np.uint8 and self.receiver.quantizer.is_sign:
            axes = len(own)
            count = 0 if values.ndim < axes else values.shape[-2] if axes == 2 else 4 * values.shape[-1] // n
            size = packed_size(own[0] if axes == 2 else count, n)
            if not count or values.shape[-1] != size or (axes == 1 and count > 1 and size == packed_size(count - 1, n)):
                raise ValueError(f"r is uint8{values.shape}; expected {expected}, or pack_bits of it that tell S")
        elif is_codes(values) and values.shape[-len(own) - 1 :] == (*own, 2) and values.ndim > len(own) + 1:
            axes = len(own) + 2
            count = checks.count("the number of symbols in r", values.shape[-axes])
        else:
            if values.dtype.kind != "c":
                raise TypeError(f"r has the real or non-numeric dtype {values.dtype}; expected complex values, I + jQ")
            axes = len(own) + 1
            if values.ndim < axes or values.shape[1 - axes :] != own or not values.shape[-axes]:
                raise ValueError(f"r has shape {values.shape}; expected {expected}, with at least one symbol")
            count, values = values.shape[-axes], values.astype(f"c{min(values.itemsize, 16)}", copy=False)
        rows = np.ascontiguousarray(values).reshape(-1, math.prod(values.shape[-axes:]))
        return Blocks(rows if rows.flags.aligned else rows.copy(), values.shape[:-axes], count)

    def call(self, count: int, *arguments: Any) -> int:
        """Run one of `count` blocks on this thread."""
        return int(self.function(self.image.address, self.workspace.address, *arguments))

    def run(
        self, blocks: Blocks, arguments: Callable[[int], tuple[Any, ...]], reports: Array | None = None
    ) -> tuple[int, int] | None:
        """Call the kernel on each block. Returns the position and the status of the first that fails.

        `reports` has a row for each block, which gets the fields of REPORTED and then the status.
        """

        def work(start: int, stop: int) -> tuple[int, int] | None:
            slot = None if reports is None else fields_of(self.workspace.memory)[REPORTED]
            for t in range(start, stop):
                if reports is not None:
                    self.workspace.memory[:HEADER_BYTES] = 0
                if (status := self.call(count, *arguments(t))) <= 0:
                    return t, status
                if reports is not None and slot is not None:
                    reports[t] = *slot.item(), status
            return None

        count = len(blocks.r)
        return work(0, count) if count <= 1 else min(threads.parallel_spans(work, count, self.threads), default=None)

    def block(self, blocks: Blocks, t: int) -> Array:
        """The samples of one."""
        return blocks.r[t].reshape(blocks.n_symbols, *self.symbol_shape, *(2,) * is_codes(blocks.r))

    def refuse_samples(self, blocks: Blocks, t: int, name: str = "r") -> NoReturn:
        """Name the sample of block t that is farthest from an output of the quantizer."""
        refuse_samples(self.block(blocks, t), self.receiver, name, [int(i) for i in np.unravel_index(t, blocks.shape)])


def new_reports(count: int) -> Array:
    """Room for what `BlockRunner.run` reports."""
    return np.empty((count, len(REPORTED) + 1))


def addresses(array: Array, count: float) -> Callable[[int], int]:
    """Those of the rows of a contiguous array; null if it is empty. An infinite count gives all the same one."""
    start, step = array.ctypes.data * bool(array.size), int(array.nbytes // max(count, 1))
    return lambda t: start + t * step
