"""The rows of numbers in a text file, and the labels above them."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np

from fastem.common.checks import Array, check_size
from fastem.files.text.dialect import COMMENT, Dialect, find_dialect, open_text, plain
from fastem.files.variables import UnreadableError

HEAD_LINES, HEAD_CHARACTERS = 400, 2**17  # from which the layout is found
BLOCK_CHARACTERS = 2**16
SAMPLE_ROWS = 6
_NUMERIC = re.compile(r"\(?[-+]?[.,]?\d|#[A-Z]")  # also a damaged number
_WHOLE = re.compile(r"-?\d+")
Row = list[str]


@dataclass(frozen=True)
class Grid:
    """`values` has a column for each label. Columns of text hold NaN."""

    labels: list[str]
    values: Array
    kinds: list[str]  # of each column, as its first cells are written: "complex", "real", "text" or "empty"


def _kind(cells: Row, dialect: Dialect) -> str:
    numbers = [dialect.number(cell) for cell in cells if cell]
    if not numbers:
        return "empty"
    if all(number is None for number in numbers):
        return "text"
    return "complex" if any(isinstance(number, complex) for number in numbers) else "real"


def _is_caption(cells: Row, kinds: list[str], dialect: Dialect) -> bool:
    """Whether a line cannot be data: it has words where the body has numbers, and at most one measurement."""
    mine = [cell for cell, kind in zip(cells, chain(kinds, ["real"] * len(cells)), strict=False) if kind != "text"]
    words = [cell for cell in mine if dialect.number(cell) is None and not _NUMERIC.match(cell)]
    numbers = [dialect.number(cell) for cell in mine if cell and not _WHOLE.fullmatch(cell)]
    measured = [number for number in numbers if number is not None]
    if len(cells) < len(kinds) or not any(mine[1:]):  # a title, perhaps padded with empty cells
        return any(
            dialect.number(cell) is None and not re.fullmatch(r"[-+\d.,ij()]*[ij]\)?|#.*", cell)
            for cell in cells[:1] + words
        )
    starts_with_word = (
        bool(words) and words[0] == next(filter(None, mine)) and not re.search(r" -?\d+[.,]\d+$", words[0])
    )
    return not any(isinstance(n, complex) for n in measured) and (
        (starts_with_word and len(measured) <= max(len(words), 1)) or (len(words) > 1 and not measured)
    )


def _numbers_columns(path: Path, line: int, cells: Row, body: list[Row], kinds: list[str]) -> bool:
    """Whether a line of whole numbers names the columns, as pandas writes them. It raises if it may be data too."""
    first = next((j for j, cell in enumerate(cells) if _WHOLE.fullmatch(cell)), len(cells))
    names = [cell for cell in cells[first:] if cell]
    if not names or not body or not all(re.fullmatch(r"\d+(\.[1-9])?", name) for name in names):
        return False
    below = [cell for row in body for cell in row[first:] if cell]
    if any(kind != "text" and kind != "empty" for kind in kinds[:first]):
        return True  # it stands over an index
    if len(set(names)) < len(names) or not all(map(_WHOLE.fullmatch, names)):
        return False
    if all("j" in cell for cell in below):
        return True  # Python writes no complex number without its j
    if [int(name) - int(names[0]) for name in names] != list(range(len(names))) or names[0] not in "01":
        return False
    if first or (len(names) > 2 and not any(map(_WHOLE.fullmatch, below))):
        if not first:
            warnings.warn(f"{path}: line {line} counts the columns, and is taken for a header", stacklevel=2)
        return True
    if len(names) > 1 and not any(all(map(_WHOLE.fullmatch, filter(None, row))) for row in body):
        raise UnreadableError(
            f"line {line}, {' '.join(names)}, may number the columns or be data; "
            f"delete it if it is a header, or else write {names[0]} as {names[0]}.00"
        )
    return False


def _layout(path: Path, head: list[tuple[int, str]], dialect: Dialect) -> tuple[int, list[Row], list[str]]:
    """The first line of data, the rows of labels above it, and the kinds of the columns."""
    lines = [(i, line) for i, line in head if not COMMENT.match(line) and line.strip(' \t,;|"')]
    sample = [dialect.split(line) for _, line in lines[len(lines) // 2 :][-SAMPLE_ROWS:]]
    sample = [row for row in sample if any(cell and dialect.number(cell) is not None for cell in row)]
    if not sample:
        cells = [cell for _, line in lines[-1:] for cell in dialect.split(line) if _NUMERIC.match(cell)]
        example = f"; line {lines[-1][0]} has {cells[0]!r}, expected such as 0.5-1.25i or 0.5" if cells else ""
        raise UnreadableError(f"it has no line of numbers{example}")
    width = Counter(map(len, sample)).most_common(1)[0][0]
    sample = [row for row in sample if len(row) == width]
    kinds = [_kind(list(cells), dialect) for cells in zip(*sample, strict=True)]
    above: list[Row] = []
    for i, line in head:
        commented = COMMENT.match(line)  # np.savetxt writes its header as a comment
        cells = dialect.split(line.lstrip("#% ") if commented else line)
        if (
            commented
            or line.lstrip('"').startswith("sep=")
            or not any(cells)
            or _is_caption(cells, kinds, dialect)
            or _numbers_columns(path, i, cells, [row for row in sample if row != cells], kinds)
        ):
            above.append(cells)
        else:
            return i, above, kinds
    raise UnreadableError("it has no line of numbers")


def _labels(above: list[Row], kinds: list[str]) -> list[str]:
    """Join the rows that label most columns, such as names over units."""
    width = len(kinds) - next((j for j, kind in enumerate(reversed(kinds)) if kind != "empty"), 0)
    rows = [["", *row] if len(row) == width - 1 > 1 else row for row in above]  # R leaves out the index's label
    rows = [row for row in rows if len(row) >= width and not any(row[len(kinds) :]) and (width == 1 or any(row[1:]))]
    rows = [row + [""] * len(kinds) for row in rows if 2 * sum(map(bool, row)) >= width]
    return [" ".join(filter(None, (row[j] for row in rows))) for j in range(len(kinds))]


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
        dialect = find_dialect(path, [line for _, line in head], paired)
        start, above, kinds = _layout(path, head, dialect)
        n_lines = i + sum(block.count("\n") for block in iter(lambda: file.read(BLOCK_CHARACTERS), "")) + 2 - start
    labels, dtype, count = _labels(above, kinds), complex if "complex" in kinds else float, 0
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
