"""The state of one estimate, at the head of a thread's workspace."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from fastem_kernels.runtime.image import Image
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.table import DoubleScratch, Scratch, Table, cells, table_view


class Slot(Table):
    """`slot[scratch]` is the piece of the workspace that a table reserved."""

    mutable = True

    noise: float = 1.0  # s = σ² / (‖a‖² · channel power)
    unit: float = 1.0  # the physical size of a normalised sample
    noise_var: float = 1.0  # σ², in physical units
    gain: float = 1.0  # the channel's power over the prior's, which `unit` includes
    inferring: int = 0  # whether the gain is still to be found
    length_variance: float = 0.0  # of log ‖h‖: the doubt about the length that the method's own error leaves out
    stretch: float = 1.0  # the estimate's length over that of the solver's last point
    spread: float = 1.0  # v: the statistic is taken for h plus white noise of this variance
    shift: float = 1.0  # the inverse of the likelihood's mean curvature
    free: int = 0  # whether the solver moves the gains
    wide: int = 0  # whether the cavities are much wider than the noise
    firmness: float = 1.0  # the samples' curvature along each antenna's length, over their mean curvature
    first_change: float = 1.0  # its first squared step
    gain_step: float = 0.0  # and its last step of the log-gain
    secant: float = 1.0  # the share of the next that is taken: under 1 if it turns back
    cheap: int = 0  # whether it is in its cheap form
    stored: int = 0  # whether it filters with the stored states
    mixed: int = 0  # whether the linear part has mixed the components itself
    n_choices: int = 0
    index: int = 0  # which observation of the batch
    source: int = 0  # the address of a block's data samples,
    layout: int = 0
    n_symbols: int = 0
    llr: int = 0  # and that of their LLRs
    n_passes: int = 0  # of the detector, over all frames
    component: int = 0
    n_iter: int = 0
    converged: int = 0
    selection_flops: int = 0
    e_flops: int = 0
    m_flops: int = 0

    def __getitem__(self, scratch: Scratch) -> Reals:
        raise NotImplementedError("only a compiled slot or a PythonSlot has a workspace")


class PythonSlot(Slot):
    """A slot for running kernels uncompiled. Each scratch is its own array, so bounds are checked."""

    real: DTypeLike = np.float64

    def __post_init__(self) -> None:
        self.arrays: dict[Scratch, Any] = {}

    def __getitem__(self, scratch: Scratch) -> Reals:
        dtype = np.float64 if isinstance(scratch, DoubleScratch) else self.real
        if scratch not in self.arrays:
            self.arrays[scratch] = np.full(scratch.size, np.nan, dtype)
        array: Reals = self.arrays[scratch]
        return array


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
