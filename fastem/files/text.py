"""Tables of complex numbers in text, as programs and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
import warnings
from pathlib import Path

import numpy as np

from fastem import checks
from fastem.checks import Array
from fastem.files.variables import imaginary_names, to_complex

CSV_LAYOUTS = ("interleaved", "halves")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MISSING = ("", "na", "n/a", "#n/a", "null", "none")
_NUMERIC = re.compile(r"\(?[-+]?[.,]?\d")
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))")  # but not a spreadsheet's #DIV/0!
Row = tuple[int, list[str]]  # a line's number and its cells


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:64]:
        encoding = "utf-16-le" if raw.index(b"\0") % 2 else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("latin-1")  # numbers are the same in every code page; only headers differ
    return unicodedata.normalize("NFKC", text).translate(
        {0x2212: "-", 0x2013: "-", 0xFEFF: None, 0x200B: None, 0x1A: None}
    )


def _rows(text: str) -> tuple[list[Row], str]:
    lines = [(i, line) for i, line in enumerate(text.splitlines(), 1) if line.strip()]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0][1].strip(" "))):
        delimiter, lines = declared[1], lines[1:]
    else:
        body = [line.strip(" ") for _, line in lines if not _COMMENT.match(line)][-20:]
        delimiter = next((d for d in ";\t|," if 2 * sum(d in line.rstrip() for line in body) > len(body)), " ")
    rows: list[Row] = []
    for i, line in lines:
        if _COMMENT.match(line):  # np.savetxt writes its header as a comment
            if rows:
                continue
            line = "%" + line.lstrip("#% ")
        if delimiter == " ":
            line = re.sub(r"\s+", " ", re.sub(r"\s+([-+])\s+", r"\1", line.strip()))
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
        if any(cells):
            rows.append((i, cells))
    return rows, delimiter


def _number(cell: str, comma: bool) -> complex | float | None:
    """Parse a cell: a float if it has no imaginary part, None if it is not a number."""
    text = cell.lower().strip("'")
    if text in _MISSING:
        return float("nan")
    text = re.sub(r"\s*([-+])\s*", r"\1", text.replace(",", ".") if comma else text).replace("+-", "-")
    text = re.sub(r"(?<=[\d.nf])\s*\*?\s*(im|i|j)(?=\)?$)", "j", text)
    if "_" in text or text.strip("+-") == "j" or ("(" in text and "j" not in text):  # (1.5) is −1.5 in a spreadsheet
        return None
    try:
        return complex(text) if "j" in text else float(text)
    except ValueError:
        return None


def _counts_up(values: list[str]) -> bool:
    """Whether these are the row or column numbers that pandas and R write."""
    return any(values == [str(i) for i in range(first, first + len(values))] for first in (0, 1))


def _split_header(rows: list[Row], comma: bool) -> tuple[list[str], list[Row]]:
    def is_data(cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell]
        numeric = sum(_number(cell, comma) is not None or bool(_NUMERIC.match(cell)) for cell in filled)
        return not cells[0].startswith("%") and 2 * numeric > len(filled) - 1 and numeric > 0

    start = next((i for i, (_, cells) in enumerate(rows) if is_data(cells)), None)
    if start is None:
        raise ValueError("it has no line of numbers")
    labels = [cell for cell in rows[start][1] if cell]
    if (
        len(rows) > start + 1
        and len(labels) > 1
        and _counts_up(labels)
        and not all(c.isdigit() for c in rows[start + 1][1])
    ):
        start += 1
    above = [[cell.lstrip("%") for cell in cells] for _, cells in rows[:start]]
    telling = [cells for cells in above if _paired(cells, list(range(len(cells))))]  # a row of units may follow it
    return (telling or above or [[]])[-1], rows[start:]


def _paired(header: list[str], columns: list[int]) -> list[tuple[int, int]]:
    names = {header[j].lower(): j for j in columns}
    pairs = [(j, names[n]) for j in columns for n in [n for n in imaginary_names(header[j]) if n in names][:1]]
    if pairs and len(names) < len(columns):  # "re,im,re,im"
        kinds = [
            {j for j in columns if header[j].lower() in {header[pair[side]].lower() for pair in pairs}}
            for side in (0, 1)
        ]
        return list(zip(sorted(kinds[0]), sorted(kinds[1]), strict=True))
    return pairs


def read_table(path: Path, layout: str | None) -> Array:
    """Read a complex matrix. `layout` says how real columns without telling names pair up."""
    if layout is not None:
        checks.one_of("csv_layout", layout, CSV_LAYOUTS)
    rows, delimiter = _rows(_decode(path.read_bytes()))
    numeric = [cell for _, cells in rows for cell in cells if _NUMERIC.match(cell)]
    comma = any("," in cell for cell in numeric) and not any("." in cell for cell in numeric)
    header, body = _split_header(rows, comma)
    labelled = [header] if len(header) == len(body[0][1]) and any(header) else []
    width = max(max(j for j, cell in enumerate(cells) if cell) for cells in labelled + [cells for _, cells in body]) + 1
    for line, cells in body:
        if len(cells) < width:
            raise ValueError(f"line {line} has {len(cells)} cells, separated by {delimiter!r}; expected {width}")
    header = ["", *header] if len(header) == width - 1 and _counts_up([cells[0] for _, cells in body]) else header
    header = header[:width] if len(header) >= width else [""] * width
    columns = [j for j in range(width) if header[j] or any(cells[j] for _, cells in body)]
    if len(columns) > 1 and len(body) > 1 and _counts_up([cells[columns[0]] for _, cells in body]):
        columns = columns[1:]
    numbers = [re.findall(r"\d+", header[j]) for j in columns]
    if layout is None and all(len(found) == 1 for found in numbers):  # h0, h1, h10, h2 as some tools sort them
        columns = [j for _, j in sorted(zip((int(found[0]) for found in numbers), columns, strict=True))]

    def matrix(chosen: list[int]) -> Array:
        values = [[_number(cells[j], comma) for j in chosen] for _, cells in body]
        for (line, cells), row in zip(body, values, strict=True):
            if None in row:
                raise ValueError(
                    f"line {line} has the cell {cells[chosen[row.index(None)]]!r}; "
                    "expected a number such as 0.5-1.25i or 0.5"
                )
        return np.array(values)

    complex_columns = [j for j in columns if any(isinstance(_number(cells[j], comma), complex) for _, cells in body)]
    pairs = [] if complex_columns or layout else _paired(header, columns)
    used = complex_columns or [j for pair in pairs for j in pair] or columns
    if complex_columns and not any(header[j] for j in columns):
        used = columns  # a reference antenna is real throughout
    elif complex_columns:
        stems = {re.sub(r"\d+", "", header[j]) for j in complex_columns}
        used = [j for j in columns if re.sub(r"\d+", "", header[j]) in stems]
    if ignored := [header[j] or f"column {j + 1}" for j in columns if j not in used]:
        warnings.warn(
            f"{path}: the columns {ignored} are not complex, nor a real and imaginary pair, and are left out",
            stacklevel=2,
        )
    if complex_columns:
        return matrix(used).astype(complex)
    if pairs:
        return to_complex(*(matrix(list(side)) for side in zip(*pairs, strict=True)))
    values = matrix(columns)
    if len(columns) % 2 or (layout is None and len(columns) > 2):
        raise ValueError(
            f"it has {len(columns)} real columns with no header such as re0,im0; expected a+bi entries, or an even "
            "number and csv_layout= (--csv-layout) 'interleaved' for re,im,re,im or 'halves' for re,re,im,im"
        )
    return (
        to_complex(*np.split(values, 2, axis=1)) if layout == "halves" else to_complex(values[:, ::2], values[:, 1::2])
    )
