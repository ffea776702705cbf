"""A first run: simulate, fit, estimate and plot."""

from collections.abc import Callable
from pathlib import Path

from fastem.estimator import Estimator
from fastem.experiments.plots import draw_angle_delay, save_figure
from fastem.experiments.results import SweepResult
from fastem.experiments.sweep import Curve, sweep
from fastem.fitting.mixture import fit_gmm
from fastem.fitting.wideband import fit_wideband
from fastem.model.metrics import nmse_db
from fastem.model.pilots import default_pilots
from fastem.model.receiver import Receiver
from fastem.model.scm import simulate_scm

CLUSTERS = 5  # with taps


def run_demo(
    n_train: int, n_users: int | None, n_taps: int | None, plots: list[Path], say: Callable[[str], None], progress: bool
) -> SweepResult:
    """The standard case, N=64 and K=64, on one thread. With taps, the second plot is an angle–delay map."""
    users, clusters, n_train = n_users or 1, CLUSTERS if n_taps else 1, n_train // (10 if n_taps else 1)
    n_pilots, n_test = max(16, 4 * users) if not n_taps else 2 * n_taps * max(users, 4), max(n_train // 25, users)
    say(f"Simulating {n_train:,} training channels of 64 antennas")
    training, test = (simulate_scm(t, 64, clusters, seed=i, n_taps=n_taps) for i, t in enumerate((n_train, n_test)))
    say("Fitting 64 Toeplitz components (a first run also compiles the kernels)")
    mixture = (fit_wideband if n_taps else fit_gmm)(
        training.h, min(64, n_train), "toeplitz", tol=0.05, progress=progress
    )
    say(f"Estimating {n_test:,} channels from the signs of {n_pilots} pilots")
    single, several = mixture.single_gaussian(), users * (n_taps or 1) > 1
    entries = (
        [("least squares", single, "ls"), ("single Gaussian, Bussgang", single, "blmmse")]
        if several
        else [("single Gaussian, em", single, "em")]
    )
    entries += [("mixture, em (the paper)", mixture, "em")] * (not n_taps) + [
        (f"mixture, {m}", mixture, m) for m in ("map", "ep")
    ]
    curves = [Curve(*entry, options={"threads": 1}) for entry in entries]
    result = sweep(test, pilots=n_pilots, curves=curves, n_users=n_users, progress=progress)
    scene = f"{users} users, " * (users > 1) + (f"{n_taps} taps" if n_taps else "one cluster")
    title = f"One-bit channel estimation: 64 antennas, {n_pilots} pilots, {scene}"
    result.plot(plots[0], y=["nmse_db", "sum_rate"] if users > 1 else "nmse_db", title=title)
    if n_taps:
        receiver, h = Receiver(default_pilots(n_pilots, users, n_taps), 1.0, n_taps=n_taps), test.h[:users]
        r, maps = receiver.observe(h, 0), {"true": h[0]}
        for name, prior, method in (("Bussgang", single, "blmmse"), ("fastem", mixture, "map")):
            found = Estimator(prior, receiver, method)(r)[0]
            maps[f"{name} at 0 dB: NMSE {nmse_db(found, h[0]):.1f} dB"] = found
        save_figure(draw_angle_delay(maps), plots[1])
    return result
