"""One observation on one thread, the whole Python call."""

import numpy as np
import pytest

import fastem
from bench.baselines import NumpyEm, PlainC
from tests import support


@pytest.mark.parametrize(
    ("name", "snr_db"),
    [
        ("the paper in NumPy", 0),
        *((name, snr) for name in ("NumPy EM", "plain C", "em", "map", "ep") for snr in (-10, 0, 10, 20)),
    ],
)
def test_against_numpy(case, record, name, snr_db):
    prior, (receiver, h, r) = case.prior(), case.scene(snr_db)
    if "NumPy" in name:
        estimator = NumpyEm(prior, receiver, "exact" if "paper" in name else "fast")
    elif name == "plain C":
        estimator = PlainC(prior, receiver)
    else:
        estimator = fastem.Estimator(prior, receiver, name, threads=1)
    facts = {} if "NumPy" in name else {"nmse_db": fastem.nmse_db([estimator(x) for x in r], h)}
    rounds = {"the paper in NumPy": 30, "NumPy EM": 300, "plain C": 2000}.get(name, 20_000)
    plain = (PlainC(prior, receiver), r) if name in ("em", "map", "ep") else None
    assert np.isfinite(
        record(estimator, r, "latency", f"{snr_db} dB", name, rounds=rounds, beside=plain, **facts)
    ).all()
    assert fastem.nmse_db([estimator(x) for x in r[:8]], h[:8]) < 1


@pytest.mark.parametrize("clusters", [1, 3])
@pytest.mark.parametrize("method", ["ls", "gamp", "blmmse", "em", "map", "ep"])
def test_accuracy_for_the_time(case, record, clusters, method):
    receiver, h, r = case.scene(10, clusters)
    estimator = fastem.Estimator(case.prior(clusters=clusters), receiver, method, threads=1)
    nmse = fastem.nmse_db(estimator(r), h)
    record(
        estimator,
        r,
        "methods",
        f"{clusters} cluster{'s' * (clusters > 1)}",
        method,
        nmse_db=nmse,
        rounds=10_000,
        beside=case.standard(10),
    )
    assert nmse < 0


@pytest.mark.parametrize("clusters", [1, 3])
@pytest.mark.parametrize("snr_db", [-10, 0, 10, 20])
@pytest.mark.parametrize("method", ["ep", "map", "em", "gamp"])
def test_solve_and_its_calibration(case, record, clusters, snr_db, method):
    receiver, h, r = case.scene(snr_db, clusters)
    estimator = fastem.Estimator(case.prior(clusters=clusters), receiver, method, threads=1)
    result = estimator.solve(r)
    gap = 10 * np.log10(float(result.err_var.mean()) / np.mean(abs(result.h - h) ** 2))
    row = f"{clusters} cluster{'s' * (clusters > 1)}, {snr_db} dB"
    assert np.isfinite(
        record(estimator.solve, r, "calibration", row, method, rounds=1000, beside=(estimator, r), gap_db=gap).err_var
    ).all()


@pytest.mark.parametrize("structure", ["full", "toeplitz", "circulant", "factor"])
@pytest.mark.parametrize("noise", ["the receiver's noise", "another noise"])
def test_structures(case, record, structure, noise):
    receiver, _, r = case.scene()
    estimator, noise_var = (
        fastem.Estimator(case.prior(structure), receiver, threads=1),
        1.0 if "receiver" in noise else 0.3,
    )
    r = receiver.observe(case.scene()[1], 2, noise_var=noise_var)
    assert np.isfinite(
        record(
            lambda x: estimator(x, noise_var=noise_var),
            r,
            "structures",
            noise,
            structure,
            rounds=20_000,
            beside=case.standard(),
        )
    ).all()


@pytest.mark.parametrize("snr_db", [0, 10])
@pytest.mark.parametrize("name", ["ideal", "inferred gain", "offset", "response"])
def test_real_receivers(case, record, name, snr_db):
    receiver, h, _ = case.scene(snr_db)
    response = np.exp(0.16 * support.white(1, case.n).real + 0.5j * support.white(2, case.n).real)
    response[::16] = 0
    changes = {"offset": {"offset": 0.3 * support.white(0, case.n)}, "response": {"response": response}}
    receiver, gain = receiver.replace(**changes.get(name, {})), "auto" if "gain" in name else None
    estimator, r = fastem.Estimator(case.prior(), receiver, threads=1), receiver.observe(h, 2)
    nmse = fastem.nmse_db(estimator(r, gain=gain), h)
    record(
        lambda x: estimator(x, gain=gain),
        r,
        "receivers",
        f"{snr_db} dB",
        name,
        nmse_db=nmse,
        rounds=20_000,
        beside=case.standard(),
    )
    assert nmse < 0


@pytest.mark.parametrize("grown", ["standard", "10 N", "10 P", "10 K"])
@pytest.mark.parametrize("name", ["NumPy EM", "em", "map"])
def test_ten_times_the_size(case, record, grown, name):
    """The priors are true covariances of simulated channels, so that none needs fitting."""
    n, p, k = (
        size * (10 if letter in grown else 1) for size, letter in zip((case.n, case.p, case.k), "NPK", strict=True)
    )
    sim, receiver = fastem.simulate_scm(k, n, seed=0), support.receiver(p)
    prior = fastem.GaussianMixture(np.full(k, 1 / k), fastem.GeniePrior(sim).parts)
    estimator = (
        NumpyEm(prior, receiver, "fast") if "NumPy" in name else fastem.Estimator(prior, receiver, name, threads=1)
    )
    assert np.isfinite(record(estimator, receiver.observe(sim.h, 1), "scaling", grown, name, rounds=64)).all()
