import csv
import importlib
import os
import signal
from functools import partial

import numpy as np
import pytest
from distributed import Client, LocalCluster

import fastem
from fastem.experiments import claims, points, reproduce
from fastem.experiments.results import Point
from fastem.model.metrics import ratio_with_margin_db
from tests import support

module = importlib.import_module("fastem.experiments.sweep")
PRIOR = support.random_prior(8)
H = support.draw(PRIOR, 200)
sweep = partial(fastem.sweep, progress=False)


def untimed(result):
    return [row | {"time_us": 0} for row in result]


def test_rows_are_what_estimators_give_on_common_noise(tmp_path):
    priors, pilots = {"mixture": PRIOR, "single": PRIOR.single_gaussian()}, [2, np.array([1, 1j, -1])]
    result = sweep(
        1e-3 * H, {name: support.scaled(p, 1e-6) for name, p in priors.items()}, ["em", "ls"], [0, 10], pilots, seed=3
    )
    assert len(result) == 12 and set(result.column("label")) == {"mixture, em", "single, em", "ls"}
    receiver = fastem.Receiver(pilots[1], np.mean(abs(H) ** 2) / 10)
    for name, prior in priors.items():
        (row,) = result.where(label=f"{name}, em", snr_db=10, n_pilots=3)
        expected = fastem.Estimator(prior, receiver, "em").solve(receiver.observe(H, 3))
        assert (row["nmse_db"], row["n_iter"]) == pytest.approx(
            (fastem.nmse_db(expected.h, H), expected.n_iter.mean()), abs=0.01
        )
    result.to_csv(tmp_path / "table.csv")
    result.plot(tmp_path / "plot.png")
    assert len(list(csv.DictReader((tmp_path / "table.csv").read_text("utf-8").splitlines()))) == 12
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_the_interval_covers_the_truth_95_times_in_100():
    rng = np.random.default_rng(0)
    powers = rng.exponential(size=(1000, 500))
    intervals = np.array([ratio_with_margin_db(p * rng.exponential(0.1, 500), p) for p in powers])
    assert np.mean(abs(intervals[:, 0] + 10) < intervals[:, 1]) == pytest.approx(0.95, abs=0.025)


def test_it_resumes_and_reuses_nothing_else(tmp_path, monkeypatch):
    calls, measure = [], points.measure

    def interrupted_once(*job):
        calls.append(job)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return measure(*job)

    settings = {"h": H, "priors": PRIOR, "snr_db": [0, 5, 10], "pilots": 2}
    expected = sweep(**settings)
    monkeypatch.setattr(points, "measure", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        sweep(**settings, cache=tmp_path)
    assert untimed(sweep(**settings, cache=tmp_path)) == untimed(expected) and len(calls) == 4
    next(tmp_path.iterdir()).write_text("{")
    assert untimed(sweep(**settings, cache=tmp_path)) == untimed(expected) and len(calls) == 5
    changes = [
        {"h": H[::-1]},
        {"priors": support.random_prior(8, seed=1)},
        {"seed": 1},
        {"pilots": [[1, 1]]},
        {"selection": "exact"},
        {"methods": ["em"]},
        {"quantizer": partial(fastem.Quantizer.uniform, 2)},
    ]
    for change in changes:
        before = len(calls)
        sweep(**settings | change, cache=tmp_path)
        assert len(calls) == before + 3, change


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client


def test_a_cluster_gives_the_same_also_after_a_worker_is_killed(client, monkeypatch):
    settings = {"h": H, "priors": PRIOR, "methods": ["em", "map"], "pilots": [2, 4]}
    expected, killed, put = untimed(sweep(**settings)), [], module.Store.put
    assert untimed(sweep(**settings, client=client.scheduler.address)) == expected

    def kill_once(*arguments):
        if not killed:
            killed.append(next(iter(client.run(os.getpid).values())))
            os.kill(killed[0], signal.SIGTERM)
        put(*arguments)

    monkeypatch.setattr(module.Store, "put", kill_once)
    assert untimed(sweep(**settings, client=client)) == expected
    client.wait_for_workers(2)
    assert killed[0] not in client.run(os.getpid, on_error="ignore").values()


@pytest.mark.parametrize("structure", ["toeplitz", "circulant"])
def test_fitting_a_dask_array(client, structure):
    import dask.array

    h, gain = fastem.simulate_scm(3000, 8, seed=0).h, np.linspace(0.5, 2, 3000)
    fit = partial(fastem.fit_gmm, n_components=3, structure=structure, max_iter=4, gain=gain)
    np.testing.assert_allclose(fit(dask.array.from_array(h, (450, 4))).covariances(), fit(h).covariances(), atol=1e-5)


def test_local_work_needs_no_dask():
    code = "import sys; sys.modules['dask'] = sys.modules['distributed'] = None; import fastem"
    code += "; h = fastem.simulate_scm(50, 4).h"
    assert support.run_python(code + "; print(len(fastem.sweep(h, fastem.fit_gmm(h, 1), progress=False)))") == "7"


def test_reproduce_writes_five_figures_and_judges_the_claims(tmp_path):
    size = reproduce.Size(
        2000, 60, 5, "exact", (-10, 10), (1, 4), (1, 4), 5, 4, 4, n_antennas=16, n_pilots=4, n_components=4
    )
    notes, verdicts = reproduce.reproduce(tmp_path, size, progress=False)
    assert [len(list(tmp_path.glob(f"*.{suffix}"))) for suffix in ("png", "pdf", "csv")] == [5, 5, 5]
    assert "first 5 test channels" in notes[1] and "fast selection" in notes[-1]
    assert all(v.claim in (tmp_path / "claims.md").read_text("utf-8") for v in verdicts)
    with pytest.raises(FileExistsError):
        reproduce.reproduce(tmp_path, size, progress=False)


@pytest.mark.parametrize(("values", "expected"), [((-5, -12, -12.5), [True, True]), ((-5, -6, -12), [False, False])])
def test_a_verdict_follows_the_numbers(values, expected):
    points = [
        Point("GMM-EM", "em", "fast", 0, 16, k, 9, nmse, 0, 0, 0, 1, 0)
        for k, nmse in zip((1, 16, 64), values, strict=True)
    ]
    assert [v.holds for v in claims._over_components(fastem.SweepResult(points))] == expected
