"""Tables of numbers in text, as programs and spreadsheets save them.

Four steps, none of which looks back: `dialect` finds how cells are written, `heading` where the data begin, `grid`
reads them, and `columns` decides what each column means.
"""

from pathlib import Path

from fastem.common.checks import Array
from fastem.files.text.columns import Real, interpret
from fastem.files.text.grid import read_grid


def read_table(path: Path, layout: str | None, max_bytes: float, real: Real = Real.NEVER) -> Array:
    """Read a complex matrix, or with `real` also a real one. `layout` says how unnamed real columns pair up."""
    return interpret(path, read_grid(path, max_bytes, layout is not None), layout, real)
