"""What all parts of one estimate share, at the head of a thread's workspace."""

import copy
from typing import Any, TypeVar, overload

import numpy as np
from numpy.typing import DTypeLike

from fastem_kernels.runtime.image import HEADER_BYTES, Image
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.table import DoubleScratch, Scratch, State, Table, cells, table_view

Own = TypeVar("Own", bound=State)


class Slot(Table):
    """`slot[room]` is the piece of the workspace that a table reserved. Each field but the tallies has one writer."""

    mutable = True

    # from the `Method`
    n_iter: int = 0  # fastem.h reads it at the head of the workspace
    converged: int = 0
    # from the `Likelihood`
    noise_var: float = 1.0  # σ², in physical units
    gain: float = 1.0  # the channel's power over the prior's
    noise: float = 1.0  # s = σ² / (‖a‖² · channel power)
    # from the `Statistic`
    spread: float = 1.0  # v: the statistic is taken for h plus white noise of this variance
    shift: float = 1.0  # the inverse of the likelihood's mean curvature
    # from the `Pipeline`
    index: int = 0  # which observation of the batch
    component: int = 0
    # from the detector's `Fit`
    misfit: float = 1.0
    # tallies, to which every kernel adds
    selection_flops: int = 0
    e_flops: int = 0
    m_flops: int = 0
    n_passes: int = 0  # of the detector, over all frames

    @overload
    def __getitem__(self, room: Scratch) -> Reals: ...

    @overload
    def __getitem__(self, room: Own) -> Own: ...

    def __getitem__(self, room: Any) -> Any:
        raise NotImplementedError("only a compiled slot or a PythonSlot has a workspace")


if 8 * len(cells(Slot)) > HEADER_BYTES:
    raise TypeError(f"Slot has {8 * len(cells(Slot))} bytes; expected at most HEADER_BYTES, {HEADER_BYTES}")


class PythonSlot(Slot):
    """A slot for running kernels uncompiled. Each scratch is its own array, so bounds are checked."""

    real: DTypeLike = np.float64

    def __post_init__(self) -> None:
        self.rooms: dict[Scratch | State, Any] = {}

    def __getitem__(self, room: Any) -> Any:
        if room not in self.rooms:
            dtype = np.float64 if isinstance(room, DoubleScratch) else self.real
            self.rooms[room] = copy.copy(room) if isinstance(room, State) else np.full(room.size, np.nan, dtype)
        return self.rooms[room]


def fields_of(workspace: Any) -> Any:
    """The slot at the head of a workspace, as a NumPy record."""
    layout = [(name, np.int64 if kind is int else np.float64) for name, (_, kind) in cells(Slot).items()]
    return workspace[: 8 * len(layout)].view(layout)[0]


class CompiledSlot:
    """A new workspace for an image, with the interface of a slot, for calling its kernels one by one."""

    def __init__(self, image: Image, **fields: float) -> None:
        self.image, self.memory = image, image.workspace()
        self.fields = fields_of(self.memory)
        for name, value in (vars(Slot()) | fields).items():
            self.fields[name] = value

    def __getitem__(self, scratch: Scratch) -> Reals:
        dtype = np.float64 if isinstance(scratch, DoubleScratch) else self.image.real
        return self.memory[self.image.place(scratch) :].view(dtype)[: scratch.size]

    def call(self, table: Table, name: str, *args: Any) -> Any:
        """Run a virtual method that takes a slot."""
        return self.image.bind(table, name)(self.memory, *args)


as_slot = table_view(Slot)
