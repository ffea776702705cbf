"""Plots of sweeps."""

import math
import textwrap
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from fastem.common import checks
from fastem.common.checks import Array
from fastem.experiments.results import curve_names

X_LABELS = {"snr_db": "SNR (dB)", "n_pilots": "pilots P", "n_components": "components K"}
Y_LABELS = {"nmse_db": "NMSE (dB)", "n_iter": "iterations", "time_us": "time for each observation (µs)"}
Y_LABELS |= {"sum_rate": "sum rate (bit/s/Hz)", "ber": "bit error rate", "gmi": "GMI (bits for each user and symbol)"}
MARGINS = {"nmse_db": "nmse_margin_db", "n_iter": "n_iter_margin"}
SETTINGS = {"snr_db": "{:g} dB", "n_pilots": "P={}"}  # that get panels
MARKERS, DASHES = "os^vD<>ph*Xd", ("-", "--", ":", "-.")
COLOURS = [colormaps["tab20"](i) for i in (*range(0, 20, 2), *range(1, 20, 2))]
MOST_COLUMNS, LABEL_WIDTH = 4, 36  # of panels; and characters in a line of the legend
Row = dict[str, Any]


def _annotated(rows: list[Row], x: str, order: Sequence[str]) -> list[Row]:
    """Give each row its curve, which has one style in all panels, and its setting."""
    most, names = max(row["n_samples"] for row in rows), curve_names(rows, [x, *SETTINGS])
    varying = [name for name in SETTINGS if name != x and len({row[name] for row in rows}) > 1]
    places = {name: i for i, name in enumerate(dict.fromkeys([*order, *names]))}
    return [
        row
        | {
            "curve": name + f", {row['n_samples']} samples" * (row["n_samples"] < most),
            "style": places[head if (head := name.partition(",")[0]) in order else name],
            "setting": ", ".join(SETTINGS[each].format(row[each]) for each in varying),
        }
        for row, name in zip(rows, names, strict=True)
    ]


def _draw_panel(axes: Any, rows: list[Row], x: str, y: str) -> dict[str, Any]:
    """One line for each curve and setting. Returns them by their labels."""
    axes.set(xlabel=X_LABELS[x], ylabel=Y_LABELS[y])
    curves, lines, settings = defaultdict(list), {}, list(dict.fromkeys(row["setting"] for row in rows))
    if y == "sum_rate":
        true = {"curve": "true channels", "style": -1}
        rows = rows + [row | true | {y: row["sum_rate_true"]} for row in rows if row["curve"] == rows[0]["curve"]]
    for row in (row for row in rows if row[y] is not None):
        curves[row["curve"], row["style"], row["setting"]].append((row[x], row[y], row.get(MARGINS.get(y, ""), 0.0)))
    for (label, i, setting), points in curves.items():
        position, value, margin = np.array(sorted(points)).T
        value, colour = np.where(value > 0, value, np.nan) if y == "ber" else value, COLOURS[i % 20] if i >= 0 else "k"
        dashes = 1 if label.startswith(("genie", "true channels")) else 2 * label.startswith(("global", "single"))
        if len(settings) > 1:
            label, dashes = f"{label}, {setting}", settings.index(setting)
        style = {"marker": MARKERS[i % len(MARKERS)], "markersize": 5, "fillstyle": "none", "zorder": 3 - i / 100}
        # Matplotlib hides a label that starts with _, and typesets one with $.
        shown = "\N{ZERO WIDTH SPACE}" * label.startswith("_") + label.replace("$", r"\$")
        (lines[label],) = axes.plot(position, value, DASHES[dashes % 4], color=colour, label=shown, **style)
        axes.fill_between(position, value - margin, value + margin, color=colour, alpha=0.15, linewidth=0)
    if y == "ber" and any(row[y] for row in rows):
        axes.set_yscale("log")
    if x != "snr_db":
        ticks = sorted({row[x] for row in rows})
        axes.set_xscale("log")
        axes.set_xticks(ticks, [str(tick) for tick in ticks])
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.tick_params(axis="x", which="minor", bottom=False)
    axes.grid(alpha=0.3)
    return lines


def _add_legend(figure: Figure, lines: dict[str, Any]) -> None:
    """Beside the panels, in as many columns as the height needs. The figure grows by its size."""
    labels, (width, height) = [textwrap.fill(label, LABEL_WIDTH) for label in lines], figure.get_size_inches()
    count = math.ceil(sum(0.1 + 0.14 * len(label.splitlines()) for label in labels) / (height - 0.5))
    legend = figure.legend(
        lines.values(), ["label"] * len(lines), loc="outside right center", ncols=count, fontsize="small", frameon=False
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    size = np.divide(legend.get_window_extent().size, figure.dpi)
    figure.set_size_inches(width + size[0], max(height, size[1] + 0.5))


def _on_axes(ax: Any, rows: list[Row], x: str, names: list[str], title: str) -> Array:
    panels = np.array(ax, object).reshape(-1)
    if len(panels) != len(names) or not all(isinstance(axes, Axes) for axes in panels):
        raise TypeError(f"ax is {type(ax).__name__}; expected {len(names)} Matplotlib axes, one for each y")
    for axes, name in zip(panels, names, strict=True):
        count = len(_draw_panel(axes, rows, x, name))
    panels[-1].legend(fontsize="small" if count < 8 else "x-small", ncols=math.ceil(count / 14))
    if title:
        panels[0].set_title(title, parse_math=False)
    return panels


def draw_curves(
    rows: list[Row], x: str, y: str | Sequence[str], title: str, order: Sequence[str] = (), ax: Any = None
) -> Array:
    """Returns the panels, for each y and setting. Figures that share an `order` of labels share their colours."""
    names = [checks.one_of("y", name, Y_LABELS) for name in ([y] if isinstance(y, str) else y)]
    if empty := [name for name in names if all(row[name] is None for row in rows)]:
        raise ValueError(f"y is {empty[0]!r}, which no row has; expected a sweep, with bits_per_symbol for data")
    rows = _annotated(rows, checks.one_of("x", x, X_LABELS), order)
    if ax is not None:
        return _on_axes(ax, rows, x, names, title)
    settings = list(dict.fromkeys(row["setting"] for row in rows))
    count = len(names) * len(settings)
    columns = len(names) if len(settings) == 1 else math.ceil(len(settings) / math.ceil(len(settings) / MOST_COLUMNS))
    each = math.ceil(len(settings) / columns) * columns if len(settings) > 1 else 1  # the places of one y
    n_rows = len(names) * each // columns
    figure = Figure(figsize=(6.5, 5) if count == 1 else (0.6 + 3.8 * columns, 0.8 + 3.2 * n_rows), layout="constrained")
    panels, lines = np.empty((len(names), len(settings)), object), dict[str, Any]()
    for i, j in np.ndindex(panels.shape):
        axes = panels[i, j] = figure.add_subplot(n_rows, columns, i * each + j + 1, sharey=panels[i, 0])
        lines |= _draw_panel(axes, [row for row in rows if row["setting"] == settings[j]], x, names[i])
        axes.set_title(settings[j], fontsize="medium")
    figure.suptitle(title, fontsize="medium", parse_math=False)
    _add_legend(figure, lines)
    return panels
