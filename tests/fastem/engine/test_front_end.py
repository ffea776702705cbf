"""Unknown power, offsets and the antennas' response."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastem
from fastem.audit.counting import count_flops
from fastem.priors.path_loss import PathLoss
from fastem_kernels.solver.gains import AUTO
from tests import support, twins


def imperfect(n, p=8, snr_db=3, n_bits=1, dead=(0, 5)):
    response = np.exp(0.3 * support.white(1, n))
    response[list(dead)] = 0
    return support.receiver(p, snr_db, n_bits).replace(offset=0.3 * support.white(2, p, n), response=response)


@pytest.mark.parametrize(("structure", "path"), [("full", "auto"), ("toeplitz", "fft"), ("factor", "low-rank")])
@pytest.mark.parametrize("n_bits", [1, 3])
def test_em_reaches_newtons_optimum(structure, path, n_bits):
    prior, receiver = support.random_prior(19, 3, structure), imperfect(19, snr_db=-13, n_bits=n_bits)
    r = receiver.observe(support.draw(prior, 3), 1)
    result = fastem.Estimator(prior, receiver, "em", path=path, tol=1e-6, max_iter=5000, dtype=complex).solve(r)
    expected = [twins.map_point(prior.covariances()[k], x, receiver) for k, x in zip(result.component, r, strict=True)]
    assert support.error(result.h, expected) < 1e-3


@pytest.mark.parametrize("n_bits", [1, 2])
def test_ep_reaches_its_fixed_point(n_bits):
    prior, receiver = support.random_prior(19, 1), imperfect(19, snr_db=-11, n_bits=n_bits, dead=())
    r = receiver.observe(support.draw(prior, 2), 1)
    result = fastem.Estimator(prior, receiver, "ep", tol=1e-4).solve(r)
    h, variance = zip(*(twins.ep(prior.covariances()[0], x, receiver) for x in r), strict=True)
    assert support.error(result.h, h) < 0.01 and support.error(result.err_var, variance) < 0.15


@pytest.mark.parametrize("method", ["map", "ep", "em"])
@pytest.mark.parametrize(("n_bits", "offset"), [(1, False), (1, True), (3, True)])
def test_a_dead_antenna_may_hold_anything_and_the_prior_fills_it_in(method, n_bits, offset):
    (prior, test), receiver = support.site(), imperfect(32, n_bits=n_bits)
    receiver = receiver if offset else receiver.replace(offset=None)
    estimator, r = fastem.Estimator(prior, receiver, method), receiver.observe(test.h, 1)
    result = estimator.solve(r)
    assert fastem.nmse_db(result.h[:, 5], test.h[:, 5]) < -10
    assert result.err_var[:, 0].mean() > 1.3 * result.err_var[:, 15].mean()
    if n_bits == 1:
        np.testing.assert_array_equal(estimator(fastem.pack_bits(r)), result.h)
    r[..., 0], r[..., 5] = np.nan, 7
    np.testing.assert_array_equal(estimator(r), result.h)
    np.testing.assert_array_equal(estimator(r[3]), result.h[3])
    r[2, 1, 9] = np.inf
    with pytest.raises(ValueError, match=r"r\[2, 1, 9\] is inf"):
        estimator(r)


def test_a_known_dither_shows_the_length_at_high_snr():
    (prior, test), plain = support.site(), support.receiver(16, 30)
    values = [
        fastem.nmse_db(fastem.Estimator(prior, receiver)(receiver.observe(test.h, 1)), test.h)
        for receiver in (plain, plain.replace(offset=0.7 * support.white(0, 16, 32)))
    ]
    assert values[1] < values[0] - 10


@pytest.mark.parametrize("method", ["map", "ep", "em"])
@given(exponent=st.integers(-30, 20), n=st.integers(6, 35), n_bits=st.sampled_from([1, 3]), turn=st.integers(0, 3))
def test_results_follow_the_units_and_the_phase_of_the_response(method, exponent, n, n_bits, turn):
    prior, receiver, scale = support.random_prior(n), imperfect(n, 3, 0, n_bits), 2.0**exponent
    r = receiver.observe(support.draw(prior, 4), 1)
    gain = None if turn else "auto"
    expected = fastem.Estimator(prior, receiver, method, tol=1e-4).solve(r, gain=gain)
    other = receiver.replace(response=receiver.response / scale * 1j**turn)
    found = fastem.Estimator(support.scaled(prior, scale**2), other, method, tol=1e-4).solve(r, gain=gain)
    np.testing.assert_allclose(found.h / scale * 1j**turn, expected.h, atol=2e-2)
    np.testing.assert_allclose(found.gain, expected.gain, rtol=2e-2)


@pytest.mark.parametrize("method", ["map", "ep", "em", "gamp", "ls", "blmmse"])
@pytest.mark.parametrize("n_bits", [1, 3])
def test_inferred_gains_come_close_to_known_ones(method, n_bits):
    (prior, test), receiver = support.site(), support.receiver(16, 0, n_bits)
    gain = 10 ** np.random.default_rng(0).uniform(-0.8, 0.8, len(test.h))
    amplitude, estimator = np.sqrt(gain)[:, None], fastem.Estimator(prior, receiver, method)
    r = receiver.observe(amplitude * test.h, 1)
    result, known = estimator.solve(r, gain="auto"), 10 ** (np.round(4 * np.log10(gain)) / 4)
    assert np.median(abs(10 * np.log10(result.gain / gain / np.mean(abs(test.h) ** 2, axis=1)))) < 1.5
    assert (
        fastem.nmse_db(result.h / amplitude, test.h)
        < fastem.nmse_db(estimator(r, gain=known) / amplitude, test.h) + 0.5
    )
    np.testing.assert_array_equal(estimator.solve(r, gain=known).gain, known)
    if method != "blmmse":
        np.testing.assert_array_equal(estimator(r[7], gain="auto"), result.h[7])


@pytest.mark.parametrize("method", ["ep", "em"])
def test_every_method_reads_a_strong_channels_gain_as_map_does(method):
    (prior, test), receiver = support.site(), support.receiver(16, 0)
    r = receiver.observe(10 * test.h, 1)
    found, expected = (fastem.Estimator(prior, receiver, m).solve(r, gain="auto").gain for m in (method, "map"))
    assert np.mean(abs(10 * np.log10(found / expected))) < 1


@pytest.mark.parametrize("kind", ["genie", "planar genie", "vae", "exact"])
def test_gains_are_inferred_under_every_prior(kind):
    n, receiver = 6 if kind == "vae" else 12, support.receiver(16, -10)
    test = fastem.simulate_scm(40, seed=0, array_shape=(3, 4) if "planar" in kind else (1, n))
    prior = (
        support.stored("vae") if kind == "vae" else fastem.GeniePrior(test) if "genie" in kind else support.site(n)[0]
    )
    h = 4 * test.h * np.sqrt(prior.power)
    estimator, r = fastem.Estimator(prior, receiver, selection="exact"), receiver.observe(h, 1)
    assert fastem.nmse_db(estimator(r, gain="auto"), h) < fastem.nmse_db(estimator(r), h) - 1


@pytest.mark.parametrize("method", ["map", "ep", "em"])
@pytest.mark.parametrize(("n_bits", "offset", "snr_db"), [(1, False, 30), (1, True, 0), (3, True, 10)])
def test_the_tally_counts_all_of_it(method, n_bits, offset, snr_db):
    prior, receiver = support.random_prior(10, 3, "toeplitz"), imperfect(10, 2, snr_db, n_bits)
    receiver = receiver if offset else receiver.replace(offset=None)
    estimator, r = fastem.Estimator(prior, receiver, method, max_iter=12), receiver.observe(3 * support.white(0, 10), 0)
    for gain in (1.0, AUTO):
        count = count_flops(estimator, r, gain=gain)
        assert count.tallied == count.selection + count.solver


def test_the_c_entry_point_serves_them():
    prior, receiver = support.random_prior(19), imperfect(19)
    estimator, r, h = fastem.Estimator(prior, receiver), receiver.observe(support.white(0, 19), 0), np.empty(19, "c8")
    native = estimator.native()
    assert native.jit(r, receiver.noise_var, AUTO, h, native.workspace()) > 0
    np.testing.assert_array_equal(h, estimator(r, gain="auto"))


@pytest.mark.parametrize("options", [{"method": m} for m in ("ls", "gamp", "blmmse")] + [{"selection": "exact"}])
@pytest.mark.parametrize("change", [{"offset": np.ones(4)}, {"response": [1, 1, 0, 1]}])
def test_what_cannot_take_them_names_what_can(options, change):
    with pytest.raises(ValueError, match=r"cannot take an? (offset|response).*'map'"):
        fastem.Estimator(support.random_prior(4), support.receiver().replace(**change), **options)


@pytest.mark.parametrize(
    "change",
    [
        {"offset": np.ones((3, 5))},
        {"offset": np.ones(4)},
        {"offset": 0.1},
        {"offset": [0, 0, np.nan, 0, 0]},
        {"response": np.zeros(5)},
        {"response": np.ones(6)},
        {"response": np.ones((4, 5))},
        {"response": [np.inf] * 5},
    ],
)
def test_bad_offsets_and_responses(change):
    with pytest.raises(ValueError, match=f"^{next(iter(change))}.*expected"):
        fastem.Estimator(support.random_prior(5), support.receiver().replace(**change))


@pytest.mark.parametrize("method", ["map", "ep"])
def test_one_strong_antenna_does_not_spoil_the_others(method):
    prior, test = support.site(16, 4)

    def others(first):
        receiver = support.receiver(8, 3).replace(response=np.r_[first, np.ones(15)])
        return fastem.nmse_db(
            fastem.Estimator(prior, receiver, method)(receiver.observe(test.h, 1))[:, 1:], test.h[:, 1:]
        )

    assert others(10.0) < others(0.0) + 0.5 and others(100.0) < others(0.0) + 3


@pytest.mark.parametrize("method", ["em", "ls", "gamp"])
def test_a_baseline_runs_at_the_gains_that_it_reports(method):
    (shapes, test), receiver = support.site(), support.receiver(16, 15)
    prior = fastem.GaussianMixture(shapes.weights, shapes.parts, None, PathLoss(-0.5, 1.0))
    estimator, r = fastem.Estimator(prior, receiver, method), receiver.observe(test.h[:50], 1)
    result = estimator.solve(r)
    np.testing.assert_array_equal(estimator(r, gain=result.gain), result.h)
    np.testing.assert_allclose(result.gain, fastem.Estimator(prior, receiver).solve(r).gain, rtol=0.5)
