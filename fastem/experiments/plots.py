"""Plots of sweeps. They use no global state of Matplotlib and need no display."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from fastem.common import checks
from fastem.storage.atomic import PathLike, replacing

X_LABELS = {"snr_db": "SNR (dB)", "n_pilots": "pilots P", "n_components": "components K"}
Y_LABELS = {"nmse_db": "NMSE (dB)", "n_iter": "iterations", "time_us": "time for each observation (µs)"}
MARGINS = {"nmse_db": "nmse_margin_db", "n_iter": "n_iter_margin"}
MARKERS = "os^vD<>ph*Xd"


def _label(row: dict[str, Any], x: str, rows: list[dict[str, Any]]) -> str:
    """Name a curve by all that sets it apart, other than x."""
    notes = {"snr_db": f"{row['snr_db']:g} dB", "n_pilots": f"P={row['n_pilots']}"}
    varying = [note for name, note in notes.items() if name != x and len({other[name] for other in rows}) > 1]
    fewer = [f"{row['n_samples']} samples"] if row["n_samples"] < max(r["n_samples"] for r in rows) else []
    return ", ".join([row["label"], *varying, *fewer])


def draw_curves(rows: list[dict[str, Any]], x: str, y: str, title: str) -> Figure:
    """One line for each curve."""
    figure, curves = Figure(figsize=(9, 5), layout="constrained"), defaultdict(list)
    axes = figure.add_subplot(
        xlabel=X_LABELS[checks.one_of("x", x, X_LABELS)], ylabel=Y_LABELS[checks.one_of("y", y, Y_LABELS)]
    )
    for row in rows:
        curves[_label(row, x, rows)].append((row[x], row[y], row.get(MARGINS.get(y, ""), 0.0)))
    colours = [colormaps["tab20"](i) for i in (*range(0, 20, 2), *range(1, 20, 2))]
    for i, (label, points) in enumerate(curves.items()):
        position, value, margin = np.array(sorted(points)).T
        style = "--" if label.startswith("genie") else ":" if label.startswith(("global", "single")) else "-"
        axes.plot(position, value, style, marker=MARKERS[i % len(MARKERS)], markersize=4, color=colours[i % 20])
        axes.fill_between(position, value - margin, value + margin, color=colours[i % 20], alpha=0.15, linewidth=0)
    if x != "snr_db":
        ticks = sorted({row[x] for row in rows})
        axes.set_xscale("log")
        axes.set_xticks(ticks, [str(tick) for tick in ticks])
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.tick_params(axis="x", which="minor", bottom=False)
    axes.grid(alpha=0.3)
    axes.set_title(title, fontsize="medium", parse_math=False)
    # Labels are set afterwards: Matplotlib hides those that start with _, and typesets those with $.
    legend = axes.legend(
        axes.lines, ["label"] * len(curves), loc="upper left", bbox_to_anchor=(1.01, 1), fontsize="small", frameon=False
    )
    for text, label in zip(legend.get_texts(), curves, strict=True):
        text.set(text=label, parse_math=False)
    return figure


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure atomically."""
    with replacing(path) as temporary:
        checks.one_of(f"the suffix of {path}", temporary.suffix.lower()[1:], figure.canvas.get_supported_filetypes())
        figure.savefig(temporary, dpi=110)
