"""Which columns of a table are channels, and how real ones pair up."""

import re
import warnings
from enum import Enum
from pathlib import Path

import numpy as np

from fastem.common.checks import Array
from fastem.files.text.grid import Grid
from fastem.files.variables import POLAR, UnreadableError, imaginary_names, is_polar, to_complex

_INDEX = re.compile(r"(unnamed: \d+|index|level_\d+|idx?|row|#|no\.?)(\.\d+)?", re.IGNORECASE)
_USER = re.compile(r"(user|ue|u|tx|port|layer|stream)[ _#]?\d+", re.IGNORECASE)


class Real(Enum):
    """When columns that no label pairs up are a real matrix."""

    NEVER = 0
    UNLESS_TWO = 1  # two are a complex vector
    IF_USERS = 2  # two whose labels name users are real; others are complex, with a warning
    ALWAYS = 3


def _is_whole(column: Array) -> bool:
    return bool((column == np.round(column.real)).all())


def _counts_up(column: Array) -> bool:
    return len(column) > 1 and column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def _without_index(path: Path, grid: Grid, columns: list[int], paired: bool) -> list[int]:
    """Leave out what names the rows: by its label, or where there are no labels by its values."""
    labels, kinds, values = grid.labels, grid.kinds, grid.values
    if any(labels[j] for j in columns):
        first = next(j for j in columns if labels[j])
        named = [j for j in columns if kinds[j] == "complex" or (j >= first and not _INDEX.fullmatch(labels[j]))]
        counter = len(named) > 1 and len(values) > 2 and _counts_up(values[:, named[0]])
        return named[1:] if counter and not _pairs(labels, named) else named
    complex_table = any(kinds[j] == "complex" for j in columns)
    while len(columns) > 1 and kinds[columns[0]] == "real" and _is_whole(column := values[:, columns[0]]):
        if complex_table and (column == 1).all():
            break  # a reference antenna
        if not complex_table and len(columns) % 2 == 0 and (paired or len(column) < 4 or not _counts_up(column)):
            if len(column) > 3 and not _is_whole(values[:, columns[-1]]) and len(set(column)) > 3:
                warnings.warn(f"{path}: column {columns[0] + 1} is read as data, but looks like an index", stacklevel=2)
            break
        if not _counts_up(column) or len(column) < 4:
            if not complex_table and not _counts_up(column) and _is_whole(values[:, columns[-1]]):
                break
            warnings.warn(
                f"{path}: column {columns[0] + 1} holds whole numbers, and is left out as an index", stacklevel=2
            )
        columns = columns[1:]
    return columns


def _pairs(labels: list[str], columns: list[int]) -> list[tuple[int, int]]:
    """The columns of real and imaginary parts, by their labels. A repeated label pairs in order, as in re,im,re,im."""
    free, pairs = {j: labels[j].lower() for j in columns}, []
    for j in columns:
        partners = imaginary_names(labels[j]) if j in free else []
        partner = next((other for name in partners for other, label in free.items() if label == name), None)
        if partner is not None:
            pairs.append((j, partner))
            del free[j], free[partner]
    return pairs


def _stem(label: str) -> str:
    return re.sub(r"\.?\d+", "", label)


def _take(values: Array, columns: list[int]) -> Array:
    """Without a copy where the columns are neighbours."""
    start = columns[0]
    return (
        values[:, start : start + len(columns)]
        if columns == list(range(start, start + len(columns)))
        else values[:, columns]
    )


def _check_labels(labels: list[str], used: list[int], layout: str | None, stays_real: bool) -> None:
    """Refuse a header that says other than how the real columns are about to be read."""
    if polar := [labels[j] for j in used if is_polar(labels[j], amplitude=not stays_real)]:
        raise UnreadableError(f"its header has {list(dict.fromkeys([polar[0], polar[-1]]))}, {POLAR}")
    half, pairs = len(used) // 2, set(_pairs(labels, used))
    sides = (used[:half], used[half:]) if layout == "halves" else (used[::2], used[1::2])
    if layout and 2 * len(pairs) == len(used) and pairs != set(zip(*sides, strict=True)):
        raise UnreadableError(
            f"its header pairs the columns otherwise than {layout!r} does; leave out csv_layout= (--csv-layout)"
        )


def _stays_real(path: Path, labels: list[str], real: Real) -> bool:
    if len(labels) != 2 or real != Real.IF_USERS:
        return real == Real.ALWAYS or (real != Real.NEVER and len(labels) != 2)
    if not (users := all(map(_USER.fullmatch, labels))):
        warnings.warn(
            f"{path}: its two columns are read as the real and imaginary parts of one user's pilots; pass --users 2 "
            "if they are two users, or --users 1",
            stacklevel=2,
        )
    return users


def interpret(path: Path, grid: Grid, layout: str | None, real: Real) -> Array:
    """The complex matrix in a grid. `real` may allow a real one."""
    labels, kinds, values = grid.labels, grid.kinds, grid.values
    present = [j for j, kind in enumerate(kinds) if kind in ("complex", "real") or (kind == "empty" and labels[j])]
    columns = _without_index(path, grid, present, layout is not None)
    numbers = [re.findall(r"\d+", labels[j]) for j in columns]
    if layout is None and all(len(found) == 1 for found in numbers):  # h0, h1, h10, h2 as some tools sort them
        columns = [j for _, j in sorted(zip((int(found[0]) for found in numbers), columns, strict=True))]
    stems = {_stem(labels[j]) for j in columns if kinds[j] == "complex"}
    pairs = [] if stems or layout else _pairs(labels, columns)
    used = [j for j in columns if _stem(labels[j]) in stems] or [j for pair in pairs for j in pair] or columns
    if layout and any(labels):  # a named index, or positions, beside numbered columns
        used = [j for j in used if re.search(r"\d", labels[j])] if any(numbers) and not stems else used
    for j, kind in enumerate(kinds):
        among = used and (min(used) < j < max(used) or (labels[j] and _stem(labels[j]) == _stem(labels[used[0]])))
        if kind == "text" and among and _stem(labels[j]) == _stem(labels[used[0]]):
            raise UnreadableError(f"column {j + 1} holds no numbers; expected such as 0.5-1.25i or 0.5")
    texts = [j for j, kind in enumerate(kinds) if kind == "text" and (labels[j] or j)]
    if ignored := [labels[j] or f"column {j + 1}" for j in columns + texts if j not in used]:
        warnings.warn(f"{path}: the columns {ignored} hold no channel, and are left out", stacklevel=2)
    if not used:
        raise UnreadableError("it has no column of numbers beside its index")
    if stems:
        if odd := [j + 1 for j in used if kinds[j] == "real" and not labels[j] and (values[:, j] != 1).any()]:
            warnings.warn(f"{path}: the columns {odd} are real, and are read as antennas all the same", stacklevel=2)
        return _take(values, used)
    if pairs:
        return to_complex(*(_take(values, list(side)) for side in zip(*pairs, strict=True)))
    values, stays_real = _take(values, used), layout is None and _stays_real(path, [labels[j] for j in used], real)
    _check_labels(labels, used, layout, stays_real)
    if stays_real:
        return values
    if len(used) % 2 or (layout is None and len(used) > 2):
        raise UnreadableError(
            f"it has {len(used)} real columns with no header such as re0,im0; expected a+bi entries, or an even "
            "number and csv_layout= (--csv-layout) 'interleaved' for re,im,re,im or 'halves' for re,re,im,im"
        )
    if layout == "halves":
        return to_complex(*np.split(values, 2, axis=1))
    return values.view(complex) if values.flags.c_contiguous else to_complex(values[:, ::2], values[:, 1::2])
