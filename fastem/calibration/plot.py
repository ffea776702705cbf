"""A calibration, antenna by antenna."""

import numpy as np
from matplotlib.figure import Figure

from fastem.calibration.receiver import Calibration


def draw_calibration(found: Calibration) -> Figure:
    """The signal that each antenna holds, and its offset with a 95% interval."""
    figure, antennas = Figure(figsize=(9, 5), layout="constrained"), np.arange(len(found.signal))
    top, bottom = figure.subplots(2, sharex=True)
    top.bar(antennas, found.signal, color="tab:blue", label="live")
    for name, dead, marker in (("stuck", found.stuck, "x"), ("noise only", found.deaf, "o")):
        if dead:
            top.plot(dead, np.zeros(len(dead)), marker, color="tab:red", label=name, clip_on=False)
    top.set(
        ylabel="signal along the pilots", title=f"noise_var {found.receiver.noise_var:.3g}, snr_db {found.snr_db:.1f}"
    )
    offsets = found.receiver.offsets(len(antennas))[0]
    for name, part in (("real", offsets.real), ("imaginary", offsets.imag)):
        bottom.errorbar(antennas, part, np.sqrt(2) * found.offset_deviations, fmt=".", label=name)
    bottom.set(xlabel="antenna", ylabel="offset")
    for axes in (top, bottom):
        axes.grid(alpha=0.3)
        axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    return figure
