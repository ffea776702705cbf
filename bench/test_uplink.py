"""Several users and taps, each beside a one-user call of the standard case in the same run."""

import numpy as np
import pytest

import fastem
from fastem.model.pilots import default_pilots

ONE_USER = "one user, 16 pilots"


def timed(record, table, name, prior, receiver, h):
    h = h[: len(h) // receiver.n_users * receiver.n_users].reshape(-1, *receiver.row_shape, h.shape[-1])
    estimator, r = fastem.Estimator(prior, receiver, threads=1), receiver.observe(h, 2)
    result = estimator.solve(r)
    cost, nmse = estimator.cost(result), fastem.nmse_db(result.h, h)
    facts = {"nmse_db": nmse, "n_iter": cost.n_iter, "megabytes": (cost.total_bytes + cost.workspace_bytes) / 1e6}
    record(estimator, r, table, name, "map", rounds=len(r), **facts)
    bussgang = fastem.Estimator(prior.single_gaussian(), receiver, "blmmse")(r)
    hope_db = 10 * np.log10(np.mean(abs(result.h - h) ** 2) / result.err_var.mean())
    assert nmse < fastem.nmse_db(bussgang, h) and abs(hope_db) < 3 and result.converged.mean() > 0.95


@pytest.mark.parametrize(("users", "pilots"), [(None, 16), (4, 16), (8, 32), (4, 160), (40, 160), (12, 8)])
def test_users(case, record, users, pilots):
    name = f"{users} users, {pilots} pilots" if users else ONE_USER
    receiver = fastem.Receiver(default_pilots(pilots, users, None), 10**-0.5)
    timed(record, "uplink", name, case.prior(), receiver, fastem.simulate_scm(case.size(1200, 40), case.n, seed=1).h)


@pytest.mark.parametrize("pilots", [128, 1024, 4096])
def test_taps(case, record, pilots):
    """The noise grows with P, so that the sizes alone differ."""
    prior, taps, name = case.wideband(), case.size(16, 4), f"4 users, 16 taps, {pilots} samples"
    receiver = fastem.Receiver(
        fastem.one_bit_pilots(case.size(pilots, pilots // 8), 4, taps), pilots / 128, n_taps=taps
    )
    h = fastem.simulate_scm(case.size(4 * max(8192 // pilots, 10), 40), case.n, 5, seed=1, n_taps=taps).h
    timed(record, "uplink", name, prior, receiver, h.astype(np.complex64))
