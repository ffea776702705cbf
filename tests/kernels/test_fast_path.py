"""The fast path of one row, beside its plain float64 twins."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erf

import fastem
from fastem.estimator import runner_of
from fastem_kernels.numerics import layout
from fastem_kernels.runtime.slot import CompiledSlot
from tests import support, twins
from tests.kernels.harness import blank, from_planes

PATHS = [("full", "auto"), ("toeplitz", "dense"), ("toeplitz", "fft"), ("circulant", "fft"), ("factor", "low-rank")]
PILOTS = {"spiral": fastem.spiral_pilots(40), "equal": np.ones(40), "Gaussian": support.white(0, 40)}
RESPONSE = np.exp(0.1 * support.white(1, 19).real + 1j * support.white(1, 19).imag) * (np.arange(19) != 3)
FRONT_ENDS = [{}, {"response": RESPONSE}, {"response": RESPONSE, "offset": 0.3 * support.white(2, 40, 19)}]


def scene(snr_db, structure="full", n_bits=1, pilots="spiral", **front_end):
    prior = support.random_prior(19, 3, structure)
    receiver = support.receiver(40, snr_db, n_bits).replace(pilots=PILOTS[pilots], **front_end)
    return prior, receiver, receiver.observe(support.draw(prior, 6), 1)


def distance(result, twin, prior, receiver, r):
    """From the twin's point, over the error variance."""
    expected = [twin(prior.covariances()[k], x, receiver) for k, x in zip(result.component, r, strict=True)]
    return np.sum(abs(result.h - expected) ** 2) / result.err_var.sum()


@pytest.mark.parametrize("pilots", PILOTS)
@pytest.mark.parametrize("snr_db", [-10, 0, 10])
def test_the_polynomial_is_the_matched_filters_expectation(pilots, snr_db):
    prior, receiver, _ = scene(snr_db, pilots=pilots)
    runner, a = runner_of(fastem.Estimator(prior, receiver)), receiver.pilots / np.linalg.norm(receiver.pilots)
    slope, noise, h = runner.pipeline.method.newton.slope, receiver.noise_var / 40, support.white(3, 19)
    slot, found = CompiledSlot(runner.image, noise=noise), blank(19, np.float32)
    slot.call(slope, "begin", 0.0)  # with a matched filter of zero, and the weight of noise alone
    slot.call(slope, "at", layout.planes(h, np.float32), found)
    expected = a.conj() @ erf(np.outer(a, h).view(float) / noise**0.5).view(complex) / (np.pi * noise) ** 0.5
    assert support.error(-from_planes(found, 19), expected) < (0.02 if snr_db < 10 else 0.08)  # where passes mend it


@pytest.mark.parametrize(("structure", "path"), PATHS)
@pytest.mark.parametrize("front_end", FRONT_ENDS[:2])
def test_below_3_db_signs_need_no_pass(structure, path, front_end):
    prior, receiver, r = scene(-3, structure, **front_end)
    result = fastem.Estimator(prior, receiver, path=path).solve(r)
    assert result.converged.all() and not result.n_iter.any()
    assert distance(result, twins.matched_point, prior, receiver, r) < 0.023  # 0.1 dB
    assert distance(result, twins.map_point, prior, receiver, r) < 0.035


@pytest.mark.parametrize(("structure", "path"), PATHS)
@pytest.mark.parametrize("front_end", FRONT_ENDS)
@pytest.mark.parametrize("n_bits", [1, 3])
def test_a_tolerance_reaches_the_map_point(structure, path, front_end, n_bits):
    prior, receiver, r = scene(0, structure, n_bits, **front_end)
    result = fastem.Estimator(prior, receiver, path=path, tol=1e-7, dtype=np.complex128).solve(r)
    assert result.converged.all() and distance(result, twins.map_point, prior, receiver, r) < 1e-6


def test_the_work_of_a_step_does_not_grow_with_the_pilots():
    few, many = ([fastem.predict_cost(64, p, 64, n_iter=i).total_flops for i in (1, 2)] for p in (16, 1024))
    assert few[1] - few[0] == many[1] - many[0]


@given(st.integers(1, 70), st.integers(1, 9), st.floats(-20, 20), st.integers(0, 99))
def test_every_layout_gives_the_same_bits(n, p, exponent, seed):
    estimator = fastem.Estimator(support.random_prior(n, 2), support.receiver(p, -3))
    r = estimator.receiver.observe(support.white(seed, n), seed)
    forms = r * np.float32(10**exponent), r.astype(complex) * 10**exponent, np.asfortranarray(r), fastem.pack_bits(r)
    assert all((estimator(form) == estimator(r)).all() for form in forms)
