"""Batches."""

import numpy as np
import pytest

import fastem
from bench.baselines import NumpyBlmmse
from tests import support


@pytest.mark.parametrize("count", [100, 10_000, 100_000])
@pytest.mark.parametrize("how", ["1 thread", "2 threads", "2 threads, packed bits"])
def test_batches(case, record, count, how):
    receiver, _, r = case.scene()
    estimator, r = (
        fastem.Estimator(case.prior(), receiver, threads=int(how[0])),
        fastem.pack_bits(r) if "bits" in how else r,
    )
    batch = np.resize(r, (case.size(count, 20), *r.shape[1:]))
    assert np.isfinite(record(estimator, [batch], "throughput", f"{count:,}", how, per=len(batch), rounds=5)).all()


@pytest.mark.parametrize("name", ["NumPy", "fastem"])
def test_gmm_blmmse(case, record, name):
    prior, (receiver, _, r) = case.prior(), case.scene(count=1000)
    ours = fastem.Estimator(prior, receiver, "blmmse", "exact")
    h = record(
        NumpyBlmmse(prior, receiver) if name == "NumPy" else ours,
        [r],
        "blmmse",
        "1,000 observations",
        name,
        per=len(r),
        rounds=3,
    )
    assert support.error(h, ours(r)) < 1e-3
