"""Plots of sweeps. They use no global state of Matplotlib and need no display."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from fastem.common import checks
from fastem.common.checks import Array
from fastem.storage.atomic import PathLike, replacing

X_LABELS = {"snr_db": "SNR (dB)", "n_pilots": "pilots P", "n_components": "components K"}
Y_LABELS = {"nmse_db": "NMSE (dB)", "n_iter": "iterations", "time_us": "time for each observation (µs)"}
Y_LABELS["sum_rate"] = "sum rate (bit/s/Hz)"
MARGINS = {"nmse_db": "nmse_margin_db", "n_iter": "n_iter_margin"}
MARKERS = "os^vD<>ph*Xd"


def _label(row: dict[str, Any], x: str, rows: list[dict[str, Any]]) -> str:
    """Name a curve by all that sets it apart, other than x."""
    notes = {"snr_db": f"{row['snr_db']:g} dB", "n_pilots": f"P={row['n_pilots']}"}
    varying = [note for name, note in notes.items() if name != x and len({other[name] for other in rows}) > 1]
    fewer = [f"{row['n_samples']} samples"] if row["n_samples"] < max(r["n_samples"] for r in rows) else []
    return ", ".join([row["label"], *varying, *fewer])


def draw_curves(rows: list[dict[str, Any]], x: str, y: str | Sequence[str], title: str) -> Figure:
    """A panel for each y, and one legend."""
    names = [checks.one_of("y", name, Y_LABELS) for name in ([y] if isinstance(y, str) else y)]
    figure = Figure(figsize=(5 + 4 * len(names), 5), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        labels = _draw_panel(axes, rows, checks.one_of("x", x, X_LABELS), name)
    figure.suptitle(title, fontsize="medium", parse_math=False)
    # Labels are set afterwards: Matplotlib hides those that start with _, and typesets those with $.
    legend = axes.legend(
        axes.lines, ["label"] * len(labels), loc="upper left", bbox_to_anchor=(1.01, 1), fontsize="small", frameon=False
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    return figure


def _draw_panel(axes: Any, rows: list[dict[str, Any]], x: str, y: str) -> list[str]:
    """One line for each curve. Returns their labels."""
    axes.set(xlabel=X_LABELS[x], ylabel=Y_LABELS[y])
    curves = defaultdict(list)
    if y == "sum_rate":
        rows = rows + [
            row | {"label": "true channels", y: row["sum_rate_true"]}
            for row in rows
            if row["label"] == rows[0]["label"]
        ]
    for row in rows:
        curves[_label(row, x, rows)].append((row[x], row[y], row.get(MARGINS.get(y, ""), 0.0)))
    colours = [colormaps["tab20"](i) for i in (*range(0, 20, 2), *range(1, 20, 2))]
    for i, (label, points) in enumerate(curves.items()):
        position, value, margin = np.array(sorted(points)).T
        style = (
            "--"
            if label.startswith(("genie", "true channels"))
            else ":"
            if label.startswith(("global", "single"))
            else "-"
        )
        axes.plot(position, value, style, marker=MARKERS[i % len(MARKERS)], markersize=4, color=colours[i % 20])
        axes.fill_between(position, value - margin, value + margin, color=colours[i % 20], alpha=0.15, linewidth=0)
    if x != "snr_db":
        ticks = sorted({row[x] for row in rows})
        axes.set_xscale("log")
        axes.set_xticks(ticks, [str(tick) for tick in ticks])
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.tick_params(axis="x", which="minor", bottom=False)
    axes.grid(alpha=0.3)
    return list(curves)


def draw_angle_delay(channels: dict[str, Array]) -> Figure:
    """The power of channels (L, N) of a linear array over angle and delay, in dB below the first one's peak."""
    figure = Figure(figsize=(4 * len(channels), 3.6), layout="constrained")
    maps = [abs(np.fft.fftshift(np.fft.fft(h, 4 * h.shape[1]), axes=1)) ** 2 for h in channels.values()]
    panels = figure.subplots(1, len(maps), sharey=True, squeeze=False)[0]
    for axes, title, power in zip(panels, channels, maps, strict=True):
        decibels, extent = 10 * np.log10(power / maps[0].max() + 1e-12), (-1, 1, len(power) - 0.5, -0.5)
        image = axes.imshow(decibels, vmin=-40, vmax=0, aspect="auto", extent=extent, interpolation="nearest")
        axes.set(title=title, xlabel="sine of the angle")
    panels[0].set_ylabel("delay (taps)")
    figure.colorbar(image, ax=panels, label="power (dB)")
    return figure


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure atomically."""
    with replacing(path) as temporary:
        checks.one_of(f"the suffix of {path}", temporary.suffix.lower()[1:], figure.canvas.get_supported_filetypes())
        figure.savefig(temporary, dpi=110)
