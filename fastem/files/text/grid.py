"""The rows of numbers in a text file, and the labels above them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np

from fastem.common.checks import Array, check_size
from fastem.files.text.dialect import COMMENT, Dialect, find_dialect, open_text, plain
from fastem.files.text.heading import SAMPLE_ROWS, Row, find_heading, labels_of, refuse_lists
from fastem.files.variables import UnreadableError

HEAD_LINES, HEAD_CHARACTERS = 400, 2**17  # from which the layout is found
BLOCK_CHARACTERS = 2**16


@dataclass(frozen=True)
class Grid:
    """`values` has a column for each label. Columns of text hold NaN."""

    labels: list[str]
    values: Array
    kinds: list[str]  # of each column, as its first cells are written: "complex", "real", "text" or "empty"


def _quickly(lines: list[str], dialect: Dialect, kinds: list[str], dtype: type) -> Array | None:
    """NumPy's parser, for clean lines; None for any others."""
    text, used = "".join(lines), [j for j, kind in enumerate(kinds) if kind in ("complex", "real")]
    separator, whole = None if dialect.separator == " " else dialect.separator, len(used) == len(kinds)
    if not whole and (not separator or "empty" in kinds or text.count(separator) != len(lines) * (len(kinds) - 1)):
        return None
    if dialect.decimal == ",":
        if "." in text or separator == ",":
            return None
        text = text.replace(",", ".")
    if "(" in text and text.count("(") > text.count("j)") + text.count("i)"):
        return None
    try:
        parts = text.replace("i", "j").split("\n")
        found: Array = np.loadtxt(
            parts, dtype, None, separator, usecols=None if whole else used, ndmin=2, quotechar='"'
        )
    except ValueError:
        return None
    if found.shape[1] != len(used):
        return None
    values: Array = found if whole else np.full((len(found), len(kinds)), np.nan, dtype)
    values[:, used] = found
    return values


def _slowly(lines: list[str], first: int, dialect: Dialect, kinds: list[str], above: list[Row]) -> Iterator[list]:
    """Cell by cell, naming the line of anything wrong. It updates `kinds`."""
    for i, line in enumerate(map(plain, lines), first):
        cells = dialect.split(line)
        if COMMENT.match(line) or not any(cells) or cells in above:  # files that were joined repeat their header
            continue
        if any(cells[len(kinds) :]) or any(kind != "empty" for kind in kinds[len(cells) :]):
            raise UnreadableError(
                f"line {i} has {len(cells)} cells, separated by {dialect.separator!r}; expected {len(kinds)}"
            )
        row = [
            np.nan if kind == "text" else dialect.number(cell)
            for cell, kind in zip(chain(cells, [""] * len(kinds)), kinds, strict=False)
        ]
        if None in row:
            raise UnreadableError(
                f"line {i} has the cell {cells[row.index(None)]!r}; expected a number such as 0.5-1.25i or 0.5"
            )
        for j, number in enumerate(row):
            if isinstance(number, complex) or (kinds[j] == "empty" and number == number):
                kinds[j] = "complex" if isinstance(number, complex) else "real"
        yield row


def read_grid(path: Path, max_bytes: float, paired: bool) -> Grid:
    """Read a table a block at a time."""
    check_size(path, path.stat().st_size, max_bytes)
    with open_text(path) as file:
        head: list[tuple[int, str]] = []
        size = 0
        for i, line in enumerate(file, 1):
            if plain(line).strip():
                head.append((i, plain(line)))
                size += len(line) * (not COMMENT.match(line))
            if (
                size
                and (len(head) >= HEAD_LINES or (size > HEAD_CHARACTERS and len(head) > 2 * SAMPLE_ROWS))
                and not COMMENT.match(line)
            ):
                break
        if not head:
            raise UnreadableError("it is empty")
        refuse_lists(head)
        dialect = find_dialect(path, [line for _, line in head], paired)
        start, above, kinds = find_heading(path, head, dialect)
        n_lines = i + sum(block.count("\n") for block in iter(lambda: file.read(BLOCK_CHARACTERS), "")) + 2 - start
    labels, dtype, count = labels_of(above, kinds), complex if "complex" in kinds else float, 0
    check_size(path, n_lines * len(kinds) * np.dtype(dtype).itemsize, max_bytes)
    values: Array = np.empty((n_lines, len(kinds)), dtype)
    with open_text(path) as file:
        rest = islice(file, start - 1, None)
        while lines := list(islice(rest, max(BLOCK_CHARACTERS // len(head[-1][1]), 1))):
            block = _quickly(lines, dialect, kinds, dtype) if any(map(str.strip, lines)) else None
            if block is None:
                block = np.array(list(_slowly(lines, start, dialect, kinds, above))).reshape(-1, len(kinds))
                values = values.astype(np.result_type(values, block), copy=False)
            values[count : count + len(block)] = block
            start, count = start + len(lines), count + len(block)
    return Grid(labels, values[:count], kinds)
