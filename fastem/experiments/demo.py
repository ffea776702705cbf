"""A first run: simulate, fit, estimate and plot."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fastem.common.checks import Array
from fastem.common.figures import save_figure
from fastem.detector import Detector, runner_of
from fastem.estimator import Estimator, Result
from fastem.experiments.pictures import draw_angle_delay, draw_constellations
from fastem.experiments.points import send_data
from fastem.experiments.results import SweepResult
from fastem.experiments.sweep import Curve, sweep
from fastem.fitting.mixture import fit_gmm
from fastem.fitting.wideband import fit_wideband
from fastem.model.metrics import nmse_db
from fastem.model.pilots import default_pilots
from fastem.model.qam import modulate
from fastem.model.receiver import Receiver
from fastem.model.scm import simulate_scm
from fastem.priors.mixture import GaussianMixture
from fastem_kernels.runtime.simd import LANES

CLUSTERS = 5  # with taps
SCATTER_SNR_DB = 15


def _curves(mixture: GaussianMixture, n_users: int, with_data: bool) -> list[Curve]:
    single, several, options = mixture.single_gaussian(), n_users * (mixture.n_taps or 1) > 1, {"threads": 1}
    if with_data:
        return [
            Curve("Bussgang estimate and equaliser", single, "blmmse", options=options, detector="blmmse"),
            Curve("fastem estimate, Bussgang equaliser", mixture, options=options, detector="blmmse"),
            Curve("fastem estimate and detector", mixture, options=options),
            Curve("the same, data-aided", mixture, options=options, rounds=1),
        ]
    if several:
        entries = [("least squares", single, "ls"), ("single Gaussian, Bussgang", single, "blmmse")]
        entries += [("mixture, em on map's components", mixture, "em")] * (not mixture.n_taps)
    else:
        entries = [("single Gaussian, em", single, "em"), ("mixture, em (the paper)", mixture, "em")]
    entries += [(f"mixture, {method}", mixture, method) for method in ("map", "ep")]
    return [Curve(*entry, options=options) for entry in entries]


def _equalised(detector: Detector, r: Array, found: Result) -> Array:
    """The means k/p of the detector's messages, which one short block leaves in its workspace."""
    detector(r, found.h, found.err_var)
    runner = runner_of(detector)
    table: Any = runner.table
    count = r[..., 0].size // LANES * 2 * LANES * runner.receiver.n_users
    p, k = (
        runner.workspace.memory[runner.image.place(room) :].view(runner.design.real)[:count].reshape(-1, 2, LANES)
        for room in (table.detector.symbols.p, table.detector.symbols.k)
    )
    return (k / p)[:, 0] + 1j * (k / p)[:, 1]


def _constellations(h: Array, receiver: Receiver, mixture: GaussianMixture, q: int) -> Figure:
    (bits, data), r, panels = send_data(h, receiver, q, 0), receiver.observe(h, 0), {}
    chains = ("Bussgang", mixture.single_gaussian(), "blmmse", "blmmse"), ("fastem", mixture, "map", "ep")
    for name, prior, estimating, detecting in chains:
        estimator, detector = Estimator(prior, receiver, estimating), Detector(receiver, h.shape[-1], q, detecting)
        blocks = [_equalised(detector, block, estimator.solve(pilots)) for block, pilots in zip(data, r, strict=False)]
        panels[f"{name} at {SCATTER_SNR_DB} dB"] = np.concatenate(blocks)
    return draw_constellations(panels, modulate(bits))


def _angle_delay(h: Array, receiver: Receiver, mixture: GaussianMixture) -> Figure:
    r, maps = receiver.observe(h, 0), {"true": h[0]}
    for name, prior, method in (("Bussgang", mixture.single_gaussian(), "blmmse"), ("fastem", mixture, "map")):
        found = Estimator(prior, receiver, method)(r)[0]
        maps[f"{name} at 0 dB: NMSE {nmse_db(found, h[0]):.1f} dB"] = found
    return draw_angle_delay(maps)


def run_demo(
    n_train: int,
    n_users: int | None,
    n_taps: int | None,
    bits_per_symbol: int | None,
    plots: list[Path],
    say: Callable[[str], None],
    progress: bool,
) -> SweepResult:
    """The standard case, N=64 and K=64, on one thread. Data have four users by default. Taps and data add a plot."""
    n_users = n_users or (4 if bits_per_symbol else None)
    users, clusters, n_train = n_users or 1, CLUSTERS if n_taps else 1, n_train // (10 if n_taps else 1)
    n_pilots, n_test = max(16, 4 * users) if not n_taps else 2 * n_taps * max(users, 4), max(n_train // 25, users)
    say(f"Simulating {n_train:,} training channels of 64 antennas")
    training, test = (simulate_scm(t, 64, clusters, seed=i, n_taps=n_taps) for i, t in enumerate((n_train, n_test)))
    say("Fitting 64 Toeplitz components (a first run also compiles the kernels)")
    fit = fit_wideband if n_taps else fit_gmm
    mixture = fit(training.h, min(64, n_train), "toeplitz", tol=0.05, progress=progress)
    say(f"Estimating {n_test:,} channels from the signs of {n_pilots} pilots")
    curves = _curves(mixture, users, bool(bits_per_symbol))
    result = sweep(
        test, pilots=n_pilots, curves=curves, n_users=n_users, bits_per_symbol=bits_per_symbol, progress=progress
    )
    scene = f"64 antennas, {n_pilots} pilots, " + f"{users} users, " * (users > 1)
    scene += f"{n_taps} taps" if n_taps else "one cluster"
    receiver = Receiver(default_pilots(n_pilots, users, n_taps), 1.0, n_taps=n_taps)
    if bits_per_symbol:
        result.plot(plots[0], y=["ber", "gmi"], title=f"{2**bits_per_symbol}-QAM behind one-bit ADCs: {scene}")
        h = test.h[: min(n_test // users, 8) * users].reshape(-1, users, *test.h.shape[1:])
        quiet = receiver.replace(noise_var=10 ** (-SCATTER_SNR_DB / 10))
        save_figure(_constellations(h, quiet, mixture, bits_per_symbol), plots[1])
        return result
    result.plot(plots[0], y=["nmse_db", "sum_rate"][: 1 + (users > 1)], title=f"One-bit channel estimation: {scene}")
    if n_taps:
        save_figure(_angle_delay(test.h[:users], receiver, mixture), plots[1])
    return result
