"""How a text file writes its cells: the encoding, the separator and the decimal mark."""

import codecs
import csv
import re
import unicodedata
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = {0x2212: "-", 0x2013: "-", 0xFEFF: None, 0x200B: None, 0x1A: None, 0xDCA0: " ", 0xDC96: "-"}
_MISSING = ("", "na", "n/a", "#n/a", "<na>", "null", "none")
COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?])|```)")  # but not a spreadsheet's #DIV/0!
SAMPLED_CELLS = 40


def open_text(path: Path) -> TextIO:
    """Open a file of any encoding. Numbers are the same in every legacy code page; only headers differ."""
    with path.open("rb") as file:
        start = file.read(64)
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in start:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return path.open(encoding=encoding, errors="surrogateescape" if encoding == "utf-8-sig" else "replace")


def plain(line: str) -> str:
    """A line without typography."""
    if line.isascii():
        return line.rstrip("\n\x1a")
    line = unicodedata.normalize("NFKC", line.rstrip("\n").translate(_TYPOGRAPHY))
    return line.encode(errors="replace").decode()


@dataclass(frozen=True)
class Dialect:
    """A separator, where " " is any run of blanks, and a decimal mark."""

    separator: str
    decimal: str = "."

    def split(self, line: str) -> list[str]:
        """The cells of a line."""
        if self.separator == " ":
            line = re.sub(r"\s+", " ", re.sub(r"\s+([-+])\s+", r"\1", line.strip()))
        if '"' not in line:
            return [cell.strip() for cell in line.split(self.separator)]
        return [cell.strip() for cell in next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))]

    def number(self, cell: str) -> complex | float | None:
        """Parse a cell: a float if it has no imaginary part, NaN if it is missing, None if it is not a number."""
        text = cell.lower().strip("'")
        if text in _MISSING:
            return float("nan")
        if self.decimal == "," and "." in text:
            return None
        text = re.sub(r"\s*([-+])\s*", r"\1", text.replace(self.decimal, ".")).replace("+-", "-")
        text = re.sub(r"(?<=[\d.nf])\s*\*?\s*(im|i|j)(?=\)?$)", "j", text)
        if "_" in text or text.strip("+-") == "j" or ("(" in text and "j" not in text):  # (1.5) is a spreadsheet's −1.5
            return None
        try:
            return complex(text) if "j" in text else float(text)
        except ValueError:
            return None

    def fit(self, lines: list[str]) -> tuple[float, float]:
        """The share of cells that are numbers, and of lines that have the usual number of cells."""
        rows = [[cell for cell in self.split(line) if cell] for line in lines]
        cells = [cell for row in rows for cell in row[:SAMPLED_CELLS]]
        # By length, so that a label or a date does not count for more because another separator leaves it whole.
        share = sum(len(cell) + 1 for cell in cells if self.number(cell) is not None) / max(
            sum(len(c) + 1 for c in cells), 1
        )
        return round(share, 2), Counter(map(len, rows)).most_common(1)[0][1] / len(rows)


def find_dialect(path: Path, lines: list[str], paired: bool) -> Dialect:
    """The dialect that reads most of the last of these lines as numbers. `paired` says that real columns pair up."""
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "))
    body = [line for line in lines if not COMMENT.match(line) and re.search(r"\d", line)]
    body = body[len(body) // 2 :][-12:] or lines
    separators = [declared[1]] if declared else [s for s in ",;\t|" if any(s in line for line in body)] + [" "]
    fits = {dialect: dialect.fit(body) for s in separators for dialect in (Dialect(s), Dialect(s, ","))}
    best = max(fits, key=fits.__getitem__)
    one_column = Dialect(" ", ",")
    named = any(re.fullmatch(r"\D[^,]*,\D[^,]*", line) and not re.match(r"[-+]", line) for line in lines)
    if best == Dialect(",") and fits.get(one_column) == fits[best] and not (paired or named):
        if any(re.fullmatch(r"-0,\d+|[-+]?\d+,(0\d+|\d+[eE].*|\d{6,})|.*[ij]\)?", line.strip()) for line in body):
            return one_column
        if any(not line.strip().endswith(",0") for line in body):
            warnings.warn(
                f"{path}: a line such as {body[-1].strip()!r} is read as two numbers; if its comma is a decimal mark, "
                "start the file with the line 'sep=;'",
                stacklevel=2,
            )
    return best
