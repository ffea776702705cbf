from dataclasses import replace

import numpy as np
import pytest

import fastem
from fastem.audit import counts
from fastem.audit.counting import count_flops
from fastem_kernels.method import em
from tests import support

SETTINGS = [*counts.FLOP_SETTINGS, *(replace(s, n=33, p=2, dtype="complex128") for s in counts.FLOP_SETTINGS)]


@pytest.mark.parametrize("setting", SETTINGS, ids=str)
def test_flops_equal_an_independent_count(setting):
    assert [c for c in counts.compare_flops(setting) if not c.holds] == []


@pytest.mark.parametrize("setting", counts.BYTE_SETTINGS, ids=str)
def test_bytes_match_arrays_and_allocation(setting):
    assert [c for c in counts.compare_bytes(setting) if not c.holds] == []


@pytest.mark.parametrize("method", ["em", "map", "ep"])
@pytest.mark.parametrize(
    ("structure", "shape", "path"),
    [
        ("full", None, "auto"),
        ("toeplitz", None, "fft"),
        ("toeplitz", (2, 5), "fft"),
        ("circulant", (2, 5), "fft"),
        ("factor", None, "low-rank"),
    ],
)
def test_the_tally_follows_branches_that_depend_on_the_data(method, structure, shape, path):
    prior, receiver = support.random_prior(10, 4, structure, array_shape=shape), support.receiver(2, 0)
    estimator = fastem.Estimator(prior, receiver, method, path=path, max_iter=12, dtype=np.complex128)
    r = receiver.observe(support.draw(prior, 1)[0], 0, noise_var=0.01)
    count = count_flops(estimator, r, noise_var=0.01)
    assert count.tallied == count.selection + count.solver
    assert support.error(estimator(r, noise_var=0.01), count.h) < 1e-6


def test_a_kernel_that_forgets_the_model_is_caught(monkeypatch):
    setting, settle = counts.Setting(), em.settle
    setting.build()  # compiled before the change
    monkeypatch.setattr(em, "settle", lambda new, old, size: (settle(old, old, size), settle(new, old, size))[1])
    assert not all(c.holds for c in counts.compare_flops(setting))


def test_cost_of_a_result_is_its_mean():
    (prior, test), receiver = support.site(), support.receiver()
    estimator = fastem.Estimator(prior, receiver)
    result = estimator.solve(receiver.observe(test.h, 0))
    assert estimator.cost(result).total_flops == pytest.approx(result.flops.mean(), abs=2)
    assert estimator.cost().total_flops == pytest.approx(result.flops.mean(), rel=0.2)
    assert estimator.cost().n_parameters == 16 * 64


def test_exact_selection_is_quadratic_in_the_pilots_and_structure_is_linear_in_the_antennas():
    few, many = (fastem.predict_cost(64, p, 64, selection="exact").flops["selection"] for p in (16, 32))
    assert many / few == pytest.approx(4, rel=0.02)
    for structure in ("toeplitz", "circulant"):
        small, large = (fastem.predict_cost(n, 16, 64, structure=structure) for n in (1024, 2048))
        assert large.total_bytes / small.total_bytes < 2.05 and large.total_flops / small.total_flops < 2.3
