"""Read the bits that were sent."""

import math
import re
from itertools import accumulate
from operator import mul
from pathlib import Path

import numpy as np

from fastem.common.checks import Array, check_size
from fastem.files.containers import TEXT_SUFFIXES, Reading, explained, open_variables
from fastem.files.parameters import split_source
from fastem.files.text.grid import read_grid
from fastem.files.variables import choose, list_families, listing


def _text(path: Path, size: int, max_bytes: float) -> Array:
    """Plain digits; or a table, whose first column may be an index."""
    check_size(path, path.stat().st_size, max_bytes)
    text = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    if not re.search(rb"[^01\s,;\[\]]", text) and len(digits := re.sub(rb"[^01]", b"", text)) == size:
        return np.frombuffer(digits, np.uint8) - ord("0")
    with explained(path):
        grid = read_grid(path, max_bytes, True)
    values = grid.values[:, [kind in ("real", "complex") for kind in grid.kinds]].real
    return (values[:, 1:] if values.size == size + len(values) else values).ravel()


def _merges(found: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether one shape is the other with neighbouring axes joined."""
    own, wanted = ({1, *accumulate(lengths, mul)} for lengths in (found, shape))
    return math.prod(found) == math.prod(shape) and (own <= wanted or wanted <= own)


def read_bits(source: Path, shape: tuple[int, ...], max_bytes: float) -> Array:
    """A bit for each LLR of this shape, from FILE or FILE:VARIABLE. Axes may be joined, with the last one fastest."""
    (file, name), size = split_source(source), math.prod(shape)
    expected = f"expected {size} bits, one for each LLR: {shape}, or flat with the last axis fastest"
    if file.suffix.lower() in TEXT_SUFFIXES:
        if (bits := _text(file, size, max_bytes)).size != size:
            raise ValueError(f"{file} holds {bits.size} numbers; {expected}")
        return bits.reshape(shape)
    with open_variables(file, Reading(max_bytes, None, name or None)) as variables:
        families = {name: choose(file, variables, name)} if name else list_families(variables)
        fitting = [v for v, *others in families.values() if not others and v.dtype.kind != "c"]
        fitting = [v for v in fitting if _merges(v.shape, shape)]
        if len(fitting := [v for v in fitting if v.name == "bits"] or fitting) != 1:
            raise ValueError(f"{file} holds {listing(families)}; {expected}" + f"; choose {file}:NAME" * bool(fitting))
        check_size(file, 0 if fitting[0].maps else fitting[0].n_bytes, max_bytes)
        return fitting[0].read(()).reshape(shape)
