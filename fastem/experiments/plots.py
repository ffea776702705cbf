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
Y_LABELS |= {"sum_rate": "sum rate (bit/s/Hz)", "ber": "bit error rate", "gmi": "GMI (bits for each user and symbol)"}
MARGINS = {"nmse_db": "nmse_margin_db", "n_iter": "n_iter_margin"}
MARKERS = "os^vD<>ph*Xd"


def _label(row: dict[str, Any], x: str, rows: list[dict[str, Any]]) -> str:
    """Name a curve by all that sets it apart, other than x."""
    notes = {"snr_db": f"{row['snr_db']:g} dB", "n_pilots": f"P={row['n_pilots']}"}
    varying = [note for name, note in notes.items() if name != x and len({other[name] for other in rows}) > 1]
    fewer = [f"{row['n_samples']} samples"] if row["n_samples"] < max(r["n_samples"] for r in rows) else []
    return ", ".join([row["label"], *varying, *fewer])


def draw_curves(
    rows: list[dict[str, Any]], x: str, y: str | Sequence[str], title: str, order: Sequence[str] = ()
) -> Figure:
    """A panel for each y, and one legend. Figures that share an `order` of labels share their colours."""
    names = [checks.one_of("y", name, Y_LABELS) for name in ([y] if isinstance(y, str) else y)]
    figure = Figure(figsize=(5 + 4 * len(names), 5), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        labels = _draw_panel(axes, rows, checks.one_of("x", x, X_LABELS), name, order)
    figure.suptitle(title, fontsize="medium", parse_math=False)
    # Labels are set afterwards: Matplotlib hides those that start with _, and typesets those with $.
    legend = axes.legend(
        axes.lines, ["label"] * len(labels), loc="upper left", bbox_to_anchor=(1.01, 1), fontsize="small", frameon=False
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    return figure


def _draw_panel(axes: Any, rows: list[dict[str, Any]], x: str, y: str, order: Sequence[str]) -> list[str]:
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
    for place, (label, points) in enumerate(curves.items()):
        position, value, margin = np.array(sorted(points)).T
        i = next((j for j, known in enumerate(order) if known == label.partition(",")[0]), len(order) + place)
        value = np.where(value > 0, value, np.nan) if y == "ber" else value
        style = (
            "--"
            if label.startswith(("genie", "true channels"))
            else ":"
            if label.startswith(("global", "single"))
            else "-"
        )
        axes.plot(
            position,
            value,
            style,
            marker=MARKERS[i % len(MARKERS)],
            markersize=5,
            color=colours[i % 20],
            fillstyle="none",
            zorder=3 - i / 100,
        )
        axes.fill_between(position, value - margin, value + margin, color=colours[i % 20], alpha=0.15, linewidth=0)
    if y == "ber" and any(row[y] > 0 for row in rows):
        axes.set_yscale("log")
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


def draw_constellations(symbols: dict[str, Array], sent: Array) -> Figure:
    """Equalised symbols, a panel for each name, over the constellation."""
    figure, points = Figure(figsize=(4 * len(symbols), 4.2), layout="constrained"), np.unique(sent)
    panels = figure.subplots(1, len(symbols), sharey=True, squeeze=False)[0]
    for axes, (title, found) in zip(panels, symbols.items(), strict=True):
        axes.plot(found.real.ravel(), found.imag.ravel(), ".", markersize=1.5, alpha=0.4)
        axes.plot(points.real, points.imag, "k+")
        axes.set(title=title, xlabel="in-phase", xlim=(-1.6, 1.6), ylim=(-1.6, 1.6), aspect="equal")
    panels[0].set_ylabel("quadrature")
    return figure


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure atomically."""
    with replacing(path) as temporary:
        checks.one_of(f"the suffix of {path}", temporary.suffix.lower()[1:], figure.canvas.get_supported_filetypes())
        figure.savefig(temporary, dpi=110)
