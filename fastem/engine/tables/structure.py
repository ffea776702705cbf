"""The table of a mixture's filters, with stored states for the noise levels that it will meet most."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from fastem.common.checks import Array
from fastem_kernels.runtime.image import Image
from fastem_kernels.runtime.memory import aligned
from fastem_kernels.runtime.slot import CompiledSlot
from fastem_kernels.structure.base import Structure


def factor_all(structure: Structure, real: np.dtype, shifts: Sequence[float], states: Array | None = None) -> Array:
    """Return log det(I + C_k/shift), (shifts, K), and fill `states` if given."""
    slot = CompiledSlot(Image(structure, real))
    factor, determinants = slot.image.bind(structure, "factor"), np.empty((len(shifts), structure.n_components))
    for entry, (i, k) in enumerate(np.ndindex(determinants.shape)):
        state = slot[structure.state] if states is None else states[entry * structure.state_size :]
        determinants[i, k] = factor(slot.memory, k, shifts[i], state)
    return determinants


def with_states(table: Structure, real: np.dtype, shifts: list[float]) -> Structure:
    """Factor every component for each of these shifts."""
    states = aligned(len(shifts) * table.n_components * table.state_size, real)
    stored: dict = {
        "stored_shifts": np.array(shifts),
        "stored_determinants": factor_all(table, real, shifts, states).ravel(),
    }
    return dataclasses.replace(table, n_stored=len(shifts), stored_states=states, **stored)
