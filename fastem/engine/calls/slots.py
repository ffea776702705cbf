"""A compiled receiver for a grid, over batches and threads."""

import ctypes
import math
import threading
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastem.common import checks, threads
from fastem.common.checks import Array
from fastem.engine.calls.blocks import BlockRunner, Blocks
from fastem.engine.calls.codes import is_codes
from fastem.engine.calls.runner import Workspace
from fastem.engine.cost.blocks import BlockBound
from fastem.engine.cost.worst import EstimateBound
from fastem.engine.cost.worst_blocks import slot_bound
from fastem.engine.tables.reception import SlotDesign
from fastem.model.receiver import packed_size
from fastem_kernels.entry.reception import Reception
from fastem_kernels.runtime.image import Image
from fastem_kernels.runtime.table import Table
from fastem_kernels.solver.crew import Crew

SHARE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_size_t, ctypes.c_size_t)


class _Threaded(Image):
    """The same layout, in which a crew's `share` is a function of ours."""

    def __init__(self, root: Table, real: np.dtype, share: Any) -> None:
        self.share = share
        super().__init__(root, real)

    def record(self, table: Table) -> Any:
        address = super().record(table)
        if isinstance(table, Crew):
            self.records[-1][Crew.virtuals.index("share")] = ctypes.cast(self.share, ctypes.c_void_p).value or 0
        return address


class SlotRunner(BlockRunner):
    """A batch gives each thread whole slots. A single slot gives each some of its OFDM symbols."""

    table: Reception

    def __init__(self, table: Reception, design: SlotDesign, n_samples: int, n_threads: int | None) -> None:
        super().__init__(table, design.front, design.data, n_threads)
        self.n_samples, self._interrupted = n_samples, threading.local()
        self._solver = design.solver
        self._threaded = _Threaded(table, design.data.real, SHARE(self._share))
        self._work, self._helpers = self.image.function(table.crew, "work"), Workspace(self.image)

    @property
    def bound(self) -> BlockBound:
        """The most that a slot can cost."""
        return slot_bound(self.table, EstimateBound(self._solver))

    def _share(self, crew: int, main: int) -> int:
        """An exception cannot pass through the kernel, so it waits until that has returned."""
        count = min(self.threads, self.table.link.span)

        def work(first: int) -> int:
            return int(self._work(crew, self._helpers.address, main, first, count))

        try:
            return min(threads.parallel_map(work, range(count), count))
        except BaseException as error:
            self._interrupted.error = error
            return 0

    def call(self, count: int, *arguments: Any) -> int:
        """On the threads, if this is the only slot."""
        image = self._threaded if count == 1 and self.threads > 1 else self.image
        status = self.function(image.address, self.workspace.address, *arguments)
        if error := vars(self._interrupted).pop("error", None):
            raise error
        return int(status)

    def read(self, r: ArrayLike) -> Blocks:
        """Check shape and type. The kernels check the values."""
        values, own = checks.as_array("samples", r), (self.n_samples, self.design.n)
        expected = f"complex (..., {own[0]}, {own[1]}): the grid's n_samples with their prefixes, and the antennas"
        if values.dtype == np.uint8 and self.receiver.quantizer.is_sign:
            shape: tuple[int, ...] = (packed_size(*own),)
        elif is_codes(values):
            shape = (*own, 2)
        elif values.dtype.kind == "c":
            shape, values = own, values.astype(f"c{min(values.itemsize, 16)}", copy=False)
        else:
            raise TypeError(f"samples has the dtype {values.dtype}; expected {expected}")
        if values.shape[-len(shape) :] != shape:
            raise ValueError(f"samples is {values.dtype}{values.shape}; expected {expected}")
        rows = np.ascontiguousarray(values).reshape(-1, math.prod(shape))
        return Blocks(rows if rows.flags.aligned else rows.copy(), values.shape[: -len(shape)], self.table.link.span)

    def block(self, blocks: Blocks, t: int) -> Array:
        """The samples of one slot."""
        return blocks.r[t].reshape(self.n_samples, self.design.n, *(2,) * is_codes(blocks.r))
