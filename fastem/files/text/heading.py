"""Where the data of a table begin. docs/files.md states the rule."""

import re
import warnings
from collections import Counter
from itertools import chain, repeat
from pathlib import Path

from fastem.files.text.dialect import COMMENT, Dialect
from fastem.files.variables import UnreadableError

SAMPLE_ROWS = 6
_WHOLE = re.compile(r"-?\d+")
_COLUMN = re.compile(r"\d+(\.[1-9])?")  # pandas makes a repeated name unique with .1
_DAMAGED = re.compile(r"(^|\s)\(?[-+]?\d*[.,]\d|^\(?[-+]?\d[^a-hk-z_A-Z]*$|^#[A-Z]")
_ENTRY = r"\(?[-+]?[\d.][-+\d.eEij]*\)?"
_LIST = re.compile(rf'[\[{{]\s*{_ENTRY}[\s,;]+{_ENTRY}|"\(?({_ENTRY}[\s,;]+){{3}}{_ENTRY}')
Row = list[str]


def refuse_lists(head: list[tuple[int, str]]) -> None:
    """Name a table whose cells are whole lists, as a Wi-Fi chip's log or a column of arrays from pandas has them."""
    found = [i for i, line in head if not COMMENT.match(line) and _LIST.search(line[:4096])]
    if len(found) > 2 or (found and (found[-1] == head[-1][0] or head[-1][1].rstrip('" ').endswith("]"))):
        raise UnreadableError(
            f"line {found[0]} holds a list of numbers in one cell, in brackets or quotes; expected one number in each "
            "cell. Split the lists into columns, or save the channels as .npy or .mat"
        )


def _kind(cells: Row, dialect: Dialect) -> str:
    numbers = [dialect.number(cell) for cell in cells if cell]
    if not numbers:
        return "empty"
    if all(number is None for number in numbers):
        return "text"
    return "complex" if any(isinstance(number, complex) for number in numbers) else "real"


def _may_number_columns(path: Path, line: int, cells: Row, below: list[Row]) -> bool:
    """Whether a line of numbers is a header. `below` has the same columns."""
    names = [int(cell) for cell in cells if _WHOLE.fullmatch(cell)]
    if len(names) < len(cells) or len(set(names)) < len(names) or min(names) < 0 or not below:
        return False
    counts = min(names) <= (len(names) > 1) and names == list(range(names[0], names[0] + len(names)))
    entries = [cell for row in below for cell in row if cell]
    python = all("j" in cell for cell in entries) and any("(" in cell for cell in entries)
    if not (counts or python):
        return False
    whole = any(all(map(_WHOLE.fullmatch, row)) for row in below)
    header = all("j" in cell for cell in entries) or (len(names) > 2 and not whole)
    if not (counts and python):  # Python writes no complex number without its j, which leaves no doubt
        remedy = f"if it is data, write {cells[0]} as {cells[0]}.00" if header else "delete it if it is a header"
        warnings.warn(
            f"{path}: line {line} may number the columns or be data, and is read as "
            f"{'a header' if header else 'data'}; {remedy}",
            stacklevel=2,
        )
    return header


def _stands_over_index(cells: Row, kinds: list[str], dialect: Dialect) -> bool:
    """Whether a line has blanks or names above an index, and then column numbers, as pandas writes it."""
    first = next((j for j, cell in enumerate(cells) if _WHOLE.fullmatch(cell)), 0)
    names = [cell for cell in cells[first:] if cell]
    return (
        first > 0
        and (not cells[0] or "real" in kinds[:first])
        and all(not cell or (dialect.number(cell) is None and cell[0].isalpha()) for cell in cells[:first])
        and all(map(_COLUMN.fullmatch, names))
        and len(set(names)) == len(names)
    )


def _is_header(path: Path, line: int, cells: Row, sample: list[Row], kinds: list[str], dialect: Dialect) -> bool:
    """Cells in columns of text do not count. A damaged line counts as data, so that reading it names the cell."""
    places = [j for j, kind in zip(range(len(cells)), chain(kinds, repeat("real")), strict=False) if kind != "text"]
    own = [cells[j] for j in places if cells[j]]
    if not own or _stands_over_index(cells, kinds, dialect):
        return True
    if all(dialect.number(cell) is not None for cell in own):
        below = [[row[j] for j in places if j < len(row) and row[j]] for row in sample if row != cells]
        return _may_number_columns(path, line, own, below)
    numeric = [dialect.number(cell) is not None or bool(_DAMAGED.search(cell)) for cell in own]
    as_wide = len(own) >= sum(kind in ("real", "complex") for kind in kinds)
    if dialect.number(own[0]) is not None and (as_wide or sum(numeric) > 1) and 2 * sum(numeric) >= len(own):
        return False
    if as_wide and 2 * sum(numeric) > len(own) and (len(own) > 1 or not own[0][0].isalpha()):
        return False
    if as_wide and 2 * sum(numeric) == len(own) and any(re.search(r"\d[.,]\d", cell) for cell in own):
        warnings.warn(f"{path}: line {line} holds words and numbers, and is read as a title", stacklevel=2)
    return True


def find_heading(path: Path, head: list[tuple[int, str]], dialect: Dialect) -> tuple[int, list[Row], list[str]]:
    """The first line of data, the rows of labels above it, and the kinds of the columns."""
    lines = [(i, line) for i, line in head if not COMMENT.match(line) and line.strip(' \t,;|"')]
    sample = [dialect.split(line) for _, line in lines[len(lines) // 2 :][-SAMPLE_ROWS:]]
    sample = [row for row in sample if any(cell and dialect.number(cell) is not None for cell in row)]
    if not sample:
        cells = [cell for _, line in lines[-1:] for cell in dialect.split(line) if _DAMAGED.search(cell)]
        example = f"; line {lines[-1][0]} has {cells[0]!r}, expected such as 0.5-1.25i or 0.5" if cells else ""
        raise UnreadableError(f"it has no line of numbers{example}")
    width = Counter(map(len, reversed(sample))).most_common(1)[0][0]
    sample = [row for row in sample if len(row) == width]
    kinds = [_kind(list(cells), dialect) for cells in zip(*sample, strict=True)]
    above: list[Row] = []
    for i, line in head:
        commented = COMMENT.match(line)  # np.savetxt writes its header as a comment
        cells = dialect.split(line.lstrip("#% ") if commented else line)
        if not (commented or line.lstrip('"').startswith("sep=") or _is_header(path, i, cells, sample, kinds, dialect)):
            return i, above, kinds
        above.append(cells)
    raise UnreadableError("it has no line of numbers")


def labels_of(above: list[Row], kinds: list[str]) -> list[str]:
    """Join the rows that label most columns, such as names over units."""
    width = len(kinds) - next((j for j, kind in enumerate(reversed(kinds)) if kind != "empty"), 0)
    rows = [["", *row] if len(row) == width - 1 > 1 else row for row in above]  # R leaves out the index's label
    rows = [row for row in rows if len(row) >= width and not any(row[len(kinds) :]) and (width == 1 or any(row[1:]))]
    rows = [row + [""] * len(kinds) for row in rows if 2 * sum(map(bool, row)) >= width]
    return [" ".join(filter(None, (row[j] for row in rows))) for j in range(len(kinds))]
