"""The table that a sweep returns."""

import csv
import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, fields, replace
from itertools import count, product
from typing import Any

from fastem.common import checks
from fastem.storage.atomic import PathLike, replacing

DATA_COLUMNS = ("bits_per_symbol", "ber", "gmi")
X_COLUMNS = ("snr_db", "n_pilots", "n_components")


@dataclass(frozen=True)
class Point:
    """One curve at one SNR and number of pilots."""

    label: str
    method: str
    selection: str
    snr_db: float
    n_pilots: int
    n_components: int
    n_samples: int
    nmse_db: float
    nmse_margin_db: float  # half the 95% confidence interval
    n_iter: float
    n_iter_margin: float
    converged: float  # the share of observations
    time_us: float  # wall time for each observation of the batch, without set-up
    n_users: int = 1
    sum_rate: float = 0.0  # bit/s/Hz, by `sum_rate`
    sum_rate_true: float = 0.0  # the same with the true channels
    bits_per_symbol: int = 0  # of the data, if the sweep sent any; then the next two hold
    ber: float = 0.0
    gmi: float = 0.0  # bits for each user and symbol
    pilots: str = ""  # which of several sets of one length
    receiver: str = ""  # what a curve's own receiver has changed
    variant: int = 0  # counts the curves that have nothing else to tell them apart


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula; an apostrophe keeps it text."""
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"
    return f"{value:.6g}" if isinstance(value, float) else value


def _row(point: Point) -> dict[str, Any]:
    """A bit error rate that was not measured is None."""
    return asdict(point) | ({} if point.bits_per_symbol else {"ber": None, "gmi": None})


def told_apart(parts: Iterable[Sequence[Point]]) -> list[Point]:
    """Join parts. Where a part has points at the place of earlier ones, its curve gets the next variant."""
    points, taken = list[Point](), set[Any]()
    for part in parts:
        curves = defaultdict(list)
        for point in part:
            curves[point.label, point.variant].append(point)
        variants = {}
        for key, own in curves.items():
            places = {
                (p.label, p.method, p.selection, p.pilots, p.receiver, *(getattr(p, x) for x in X_COLUMNS)) for p in own
            }
            variants[key] = next(v for v in count(key[1]) if taken.isdisjoint((v, place) for place in places))
            taken |= {(variants[key], place) for place in places}
        points += [replace(point, variant=variants[point.label, point.variant]) for point in part]
    return points


def curve_names(rows: Sequence[dict[str, Any]], free: Collection[str]) -> list[str]:
    """Each row's label, with whatever but the `free` columns sets its curve apart from others of that label."""
    notes = {"method": "{}", "selection": "{}", "n_components": "K={}", "n_users": "U={}", "n_pilots": "P={}"}
    notes |= {"snr_db": "{:g} dB", "pilots": "{}", "receiver": "{}", "bits_per_symbol": "q={}", "variant": "#{}"}
    values = defaultdict(set)
    for row, name in product(rows, notes):
        values[row["label"], name].add(row[name])
    ignored = {*free, *("selection",) * ("n_components" in free)}  # one component needs no selection

    def named(row: dict[str, Any]) -> str:
        own = [
            name for name in notes if name not in ignored and len(values[row["label"], name]) > 1 and row[name] != ""
        ]
        return ", ".join(
            [row["label"], *(notes[name].format(row[name] + 1 if name == "variant" else row[name]) for name in own)]
        )

    return list(map(named, rows))


class SweepResult:
    """A sweep's rows. Iterating gives dicts, so `pandas.DataFrame(list(result))` works; printing gives a table."""

    def __init__(self, points: Sequence[Point]) -> None:
        self._points = tuple(points)

    def __len__(self) -> int:
        return len(self._points)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return map(_row, self._points)

    def __add__(self, other: "SweepResult") -> "SweepResult":
        return SweepResult(told_apart([self._points, other._points]))

    def where(self, **wanted: Any) -> "SweepResult":
        """The rows with these values, as in `where(label="GMM-EM", n_pilots=16)`."""
        for name in wanted:
            checks.one_of("a column", name, [field.name for field in fields(Point)])
        return SweepResult(
            [p for p in self._points if all(getattr(p, name) == value for name, value in wanted.items())]
        )

    def column(self, name: str) -> list[Any]:
        """One value from each row."""
        checks.one_of("name", name, [field.name for field in fields(Point)])
        return [row[name] for row in self]

    def _wide(self, name: str, x: str) -> list[list[Any]]:
        rows = list(self)
        cells = dict(
            zip(zip(names := curve_names(rows, [x]), self.column(x), strict=True), self.column(name), strict=True)
        )
        curves = list(dict.fromkeys(names))
        lines = [[at, *(cells.get((curve, at)) for curve in curves)] for at in sorted(set(self.column(x)))]
        heads = [x, *(re.sub(r'\s*[,"\r\n]\s*', " ", curve) for curve in curves)]  # pgfplots knows no quotes
        return [heads, *([math.nan if cell is None else cell for cell in line] for line in lines)]

    def to_csv(self, path: PathLike, wide: str | None = None, x: str = "snr_db") -> None:
        """Write all columns; those of data only if any were sent, and the last three only if any row needs them.

        With `wide`, write that one column as a table for pgfplots: a line for each `x`, and a column for each curve.
        """
        if wide is None:
            optional = dict.fromkeys(DATA_COLUMNS, "bits_per_symbol") | {
                n: n for n in ("pilots", "receiver", "variant")
            }
            names = [f.name for f in fields(Point) if f.name not in optional or any(self.column(optional[f.name]))]
            lines = [names, *([row[name] for name in names] for row in self)]
        else:
            lines = self._wide(
                checks.one_of("wide", wide, [f.name for f in fields(Point)]), checks.one_of("x", x, X_COLUMNS)
            )
        with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows(map(_cell, line) for line in lines)

    def plot(
        self,
        path: PathLike | None = None,
        x: str = "snr_db",
        y: str | Sequence[str] = "nmse_db",
        title: str = "",
        *,
        ax: Any = None,
    ) -> Any:
        """Draw `y` over `x` with 95% intervals. Returns the Matplotlib axes, as an array if there are several.

        Args:
            path: also save the figure, in the format of the suffix.
            y: several get a panel each, and so do the values of a second setting, such as the number of pilots.
            ax: draw on these axes, one for each `y`. A second setting then goes into the curves' labels.
        """
        from fastem.common.figures import save_figure
        from fastem.experiments.plots import draw_curves

        panels = draw_curves(list(self), x, y, title, ax=ax)
        if path is not None:
            save_figure(panels.flat[0].figure.figure, path)
        return panels.item() if panels.size == 1 else panels.squeeze()

    def __str__(self) -> str:
        names = curve_names(list(self), ["snr_db", "n_pilots"])
        width = max(map(len, names), default=5) + 2
        lines = [
            f"{'':<{width}}{'SNR dB':>7}{'pilots':>7}{'samples':>8}{'NMSE dB':>16}{'iterations':>11}{'us each':>10}"
        ]
        for name, p in zip(names, self._points, strict=True):
            nmse = f"{p.nmse_db:.2f} +- {p.nmse_margin_db:.2f}"
            sizes = f"{name:<{width}}{p.snr_db:>7g}{p.n_pilots:>7}{p.n_samples:>8}"
            lines.append(f"{sizes}{nmse:>16}{p.n_iter:>11.1f}{p.time_us:>10.1f}")
        if any(point.n_users > 1 for point in self._points):
            rates = [
                f"{'sum rate':>10}{'if known':>10}",
                *(f"{p.sum_rate:>10.2f}{p.sum_rate_true:>10.2f}" for p in self._points),
            ]
            lines = [line + rate for line, rate in zip(lines, rates, strict=True)]
        if any(point.bits_per_symbol for point in self._points):
            rates = [
                f"{'BER':>10}{'GMI':>7}",
                *(f"{p.ber:>10.2e}{p.gmi:>7.2f}" * bool(p.bits_per_symbol) for p in self._points),
            ]
            lines = [line + rate for line, rate in zip(lines, rates, strict=True)]
        return "\n".join(lines)


def by_snr(result: SweepResult, name: str) -> str:
    """One column as a small table, with a line for each curve and a column for each SNR."""
    values = {(row["label"], row["snr_db"]): row[name] for row in result}
    labels, snrs = (list(dict.fromkeys(part)) for part in zip(*values, strict=True))
    width, form = max(map(len, [*labels, "SNR (dB)"])), ".1e" if name == "ber" else ".1f"
    lines = [f"{'SNR (dB)':<{width}}" + "".join(f"{snr:>9g}" for snr in snrs)]
    lines += [f"{label:<{width}}" + "".join(f"{values[label, snr]:>9{form}}" for snr in snrs) for label in labels]
    return "\n".join(lines)
