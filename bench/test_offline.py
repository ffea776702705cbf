"""Simulating, fitting, building, and starting a process."""

import sys

import numpy as np
import pytest

import fastem
from bench.baselines import NumpyEm
from tests import support


@pytest.mark.filterwarnings("ignore:Initialization did not converge")
@pytest.mark.parametrize("structure", ["full", "toeplitz", "circulant"])
@pytest.mark.parametrize("name", ["cplx-gmm", "fastem"])
def test_ten_fitting_iterations(case, benchmark, structure, name):
    from cplx_gmm import GaussianMixtureCplx

    h, (receiver, test, r) = fastem.simulate_scm(case.size(20_000, 300), case.n, 3, seed=0).h, case.scene(clusters=3)
    fastem.fit_gmm(h[:100], 2, structure, max_iter=1)
    if name == "fastem":
        prior = benchmark.pedantic(fastem.fit_gmm, (h, case.k, structure, 0, 10, 0), rounds=3)
    else:
        model = GaussianMixtureCplx(case.k, structure, zero_mean=True, max_iter=10, tol=0, random_state=0)
        benchmark.pedantic(model.fit, (h,))
        prior = fastem.GaussianMixture.from_model(model)
    nmse = fastem.nmse_db(fastem.Estimator(prior, receiver, "em")(r), test)
    benchmark.extra_info.update(table="fitting", row=structure, column=name, per=1, nmse_db=nmse)
    assert nmse < 0


@pytest.mark.parametrize("selection", ["fast", "exact"])
@pytest.mark.parametrize("name", ["NumPy", "fastem"])
def test_set_up(case, record, selection, name):
    prior, receiver = case.prior(), support.receiver(case.p)
    build = {
        "NumPy": lambda s: NumpyEm(prior, receiver, s),
        "fastem": lambda s: fastem.Estimator(prior, receiver, "em", s),
    }[name]
    assert np.isfinite(record(build, [selection], "set-up", f"{selection} selection", name)(case.scene()[2][0])).all()


def test_simulation(case, record):
    sim = record(
        lambda count: fastem.simulate_scm(count, case.n, 3),
        [case.size(100_000, 10)],
        "once",
        "simulate 100,000 channels, three clusters",
        "time",
    )
    assert np.isfinite(sim.h).all()


def test_first_estimate_of_a_new_process(case, record, tmp_path):
    case.prior().save(tmp_path / "prior.npz")
    code = f"""
import numpy as np, fastem
estimator = fastem.Estimator(fastem.load_prior("prior.npz"), fastem.Receiver(fastem.spiral_pilots({case.p}), 1.0))
print(estimator(np.full(({case.p}, {case.n}), 1 + 1j)).shape)
"""
    found = record(
        lambda code: support.run_python(code, tmp_path),
        [code],
        "once",
        "a new process to its first estimate, warm cache",
        "time",
        rounds=5,
    )
    assert found == str((case.n,))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_of_fitting_a_mapped_million(case, benchmark, tmp_path):
    """Anonymous memory of the whole process. The mapped file's pages belong to the page cache."""
    np.save(
        tmp_path / "h.npy",
        np.tile(fastem.simulate_scm(case.size(100_000, 50), case.n, 3, seed=0).h.astype(np.complex64), (10, 1)),
    )
    code = f"""
import pathlib, re, threading, time, fastem
peak = [0]
def watch():
    while True:
        peak[0] = max(peak[0], int(re.search(r"RssAnon:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]))
        time.sleep(0.002)
threading.Thread(target=watch, daemon=True).start()
fastem.fit_gmm(fastem.load_channels("h.npy", mmap=True), {case.k}, max_iter=2)
print(peak[0] * 1024 / 1e6)
"""
    megabytes = float(benchmark.pedantic(support.run_python, (code, tmp_path)))
    row = f"two fitting iterations on a mapped million channels, in {megabytes:.0f} MB"
    benchmark.extra_info.update(table="once", row=row, column="time", per=1)
    assert megabytes < 500
