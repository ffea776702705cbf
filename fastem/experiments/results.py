"""The table that a sweep returns."""

import csv
from collections.abc import Iterator, Sequence
from dataclasses import asdict, astuple, dataclass, fields
from typing import Any

from fastem.common import checks
from fastem.storage.atomic import PathLike, replacing

DATA_COLUMNS = 3  # the last of a point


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


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula; an apostrophe keeps it text."""
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"
    return f"{value:.6g}" if isinstance(value, float) else value


class SweepResult:
    """A sweep's rows. Iterating gives dicts, so `pandas.DataFrame(list(result))` works; printing gives a table."""

    def __init__(self, points: Sequence[Point]) -> None:
        self._points = tuple(points)

    def __len__(self) -> int:
        return len(self._points)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return map(asdict, self._points)

    def __add__(self, other: "SweepResult") -> "SweepResult":
        return SweepResult(self._points + other._points)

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
        return [getattr(point, name) for point in self._points]

    def to_csv(self, path: PathLike) -> None:
        """Write all columns; those of data only if any were sent."""
        with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            count = len(fields(Point)) - DATA_COLUMNS * (not any(point.bits_per_symbol for point in self._points))
            writer.writerow(field.name for field in fields(Point)[:count])
            writer.writerows(map(_cell, astuple(point)[:count]) for point in self._points)

    def plot(self, path: PathLike, x: str = "snr_db", y: str | Sequence[str] = "nmse_db", title: str = "") -> None:
        """Draw `y` over `x` with 95% intervals, in the format of the path's suffix. Several `y` get a panel each."""
        from fastem.experiments.plots import draw_curves, save_figure

        save_figure(draw_curves(list(self), x, y, title), path)

    def __str__(self) -> str:
        width = max((len(point.label) for point in self._points), default=5) + 2
        lines = [
            f"{'':<{width}}{'SNR dB':>7}{'pilots':>7}{'samples':>8}{'NMSE dB':>16}{'iterations':>11}{'us each':>10}"
        ]
        for p in self._points:
            nmse = f"{p.nmse_db:.2f} +- {p.nmse_margin_db:.2f}"
            sizes = f"{p.label:<{width}}{p.snr_db:>7g}{p.n_pilots:>7}{p.n_samples:>8}"
            lines.append(f"{sizes}{nmse:>16}{p.n_iter:>11.1f}{p.time_us:>10.1f}")
        if any(point.n_users > 1 for point in self._points):
            rates = [
                f"{'sum rate':>10}{'if known':>10}",
                *(f"{p.sum_rate:>10.2f}{p.sum_rate_true:>10.2f}" for p in self._points),
            ]
            lines = [line + rate for line, rate in zip(lines, rates, strict=True)]
        if any(point.bits_per_symbol for point in self._points):
            rates = [f"{'BER':>10}{'GMI':>7}", *(f"{p.ber:>10.2e}{p.gmi:>7.2f}" for p in self._points)]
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
