"""A first run: simulate, fit, estimate and plot."""

from collections.abc import Callable

from fastem.experiments.results import SweepResult
from fastem.experiments.sweep import Curve, sweep
from fastem.fitting.mixture import fit_gmm
from fastem.model.scm import simulate_scm


def run_demo(n_train: int, n_test: int, say: Callable[[str], None], progress: bool) -> SweepResult:
    """The standard case, N=64, P=16 and K=64, on one thread."""
    say(f"Simulating {n_train:,} training channels of 64 antennas")
    training, test = simulate_scm(n_train, seed=0).h, simulate_scm(n_test, seed=1)
    say("Fitting 64 Toeplitz components (a first run also compiles the kernels)")
    mixture = fit_gmm(training, 64, "toeplitz", tol=0.05, progress=progress)
    say(f"Estimating {n_test:,} channels from the signs of 16 pilots")
    estimators = (
        ("single Gaussian, em", fit_gmm(training, 1, "toeplitz"), "em"),
        ("mixture, em (the paper)", mixture, "em"),
        ("mixture, map", mixture, "map"),
        ("mixture, ep", mixture, "ep"),
    )
    return sweep(test, curves=[Curve(*entry, options={"threads": 1}) for entry in estimators], progress=progress)
