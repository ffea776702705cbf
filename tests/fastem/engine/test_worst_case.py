"""No input costs more than `max_flops`."""

import numpy as np
import pytest

import fastem
from tests import support

N = 24


def hostile(receiver, rng, count=6):
    """Noise, and channels far weaker and stronger than any prior expects."""
    h = support.white(rng, count, *receiver.row_shape, N)
    return h * np.geomspace(1e-3, 1e3, count).reshape(-1, *[1] * (h.ndim - 1))


@pytest.mark.parametrize("method", ["map", "ep", "em", "gamp", "ls"])
@pytest.mark.parametrize(("structure", "path"), [("full", "auto"), ("toeplitz", "fft"), ("factor", "low-rank")])
def test_an_estimate(method, structure, path):
    prior, rng = support.random_prior(N, 9, structure, peaked=1), np.random.default_rng(0)
    receivers = [support.receiver(5, 0, 1), support.receiver(3, 30, 3), support.uplink_receiver(3, 20, 4)]
    for receiver in receivers[: 2 if method == "gamp" else 3]:
        estimator = fastem.Estimator(prior, receiver, method, max_iter=3, path=path)
        r, most = receiver.observe(hostile(receiver, rng), 0), estimator.cost().max_flops
        for noise_var in (None, 1e-7, 100.0):
            for gain in (1.0, "auto")[: 1 + (method in ("map", "ep", "em"))]:
                assert estimator.solve(r, noise_var=noise_var, gain=gain).flops.max() <= most


@pytest.mark.parametrize(("users", "taps", "q"), [(1, None, 8), (4, None, 4), (2, 3, 6)])
def test_a_block(users, taps, q):
    receiver, rng = support.uplink_receiver(users, 25, 16, taps), np.random.default_rng(0)
    prior, h = fastem.white_prior(N, taps), hostile(receiver, rng)
    r = receiver.quantizer(support.white(rng, len(h), 17, *(16,) * bool(taps), N))
    uplink, detector = fastem.Uplink(prior, receiver, q, 2, max_iter=2), fastem.Detector(receiver, N, q)
    reports = np.empty((len(h), 6))
    uplink._run(receiver.observe(h, 0), r, None, None, reports)
    assert reports[:, :3].sum(axis=1).max() <= uplink.cost(17).max_flops
    detector._run(r, h, None, None, reports)
    assert reports[:, :3].sum(axis=1).max() <= detector.cost(17).max_flops


def test_a_slot():
    grid, rng = fastem.nr_grid(3, 128, [0, 2], [8, 2]), np.random.default_rng(0)
    receiver = fastem.SlotReceiver(grid, fastem.white_prior(N, 3), max_iter=2)
    r = [support.slot(grid, support.white(rng, 2, 3, N), 1e-3, interferer=level)[0] for level in (0, 1, 1e4)]
    assert receiver._run(np.array(r), None, None, False)[-1][:, :3].sum(axis=1).max() <= receiver.cost().max_flops


def test_the_limit_of_passes_lowers_the_bound():
    few, many = (fastem.predict_cost(64, 16, 64, max_iter=limit).max_flops for limit in (4, None))
    assert fastem.predict_cost(64, 16, 64).total_flops < few < many / 10
