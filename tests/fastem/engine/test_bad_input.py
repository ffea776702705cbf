import tracemalloc

import numpy as np
import pytest

import fastem
from tests import support

PRIOR, RECEIVER = support.random_prior(20), support.receiver(3)
R = RECEIVER.observe(support.draw(PRIOR, 4), 0)


def changed(value, where=(2, 1, 17)):
    r = R.copy()
    r[where] = value
    return r


@pytest.mark.parametrize("selection", ["fast", "exact"])
@pytest.mark.parametrize(
    ("r", "message"),
    [
        (R[:, :, :5], r"r has shape \(4, 3, 5\); expected \(\.\.\., 3, 20\)"),
        (R.swapaxes(1, 2), "transposed"),
        (R[0, 0], "r has shape"),
        (R.real, "float32; expected complex"),
        ("text", "expected complex"),
        (np.zeros((4, 7), np.uint8), r"packed bits \(\.\.\., 15\)"),
        (changed(np.nan), r"r\[2, 1, 17\] is nan.*finite"),
        (changed(np.inf, (0, 0, 0)), r"r\[0, 0, 0\] is inf.*finite"),
        (changed(np.nan, (2, 0, 3))[2], r"r\[0, 3\] is nan"),
        (changed(0.3 + 0.7j), r"r\[2, 1, 17\].*±1 ± j at one scale"),
        (changed(0)[2], "at one scale"),
        (changed(2 * R[3], 3), r"r\[3, .*at one scale"),
        (0 * R, "at one scale"),
        (np.ma.masked_array(R, R.real > 0), "masked"),
    ],
)
def test_bad_observations(r, message, selection):
    estimator = fastem.Estimator(PRIOR, RECEIVER, selection=selection)
    for call in (estimator, estimator.solve, estimator.responsibilities):
        with pytest.raises((ValueError, TypeError), match=message):
            call(r)


def test_values_that_are_not_a_few_bit_quantizers_levels():
    receiver = support.receiver(3, 0, 3)
    r = receiver.observe(support.draw(PRIOR, 2), 0)
    for bad, message in (
        (1.1 * r, "quantizer's 8 levels"),
        (r * np.nan, "finite"),
        (fastem.pack_bits(r), "expected complex"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            fastem.Estimator(PRIOR, receiver)(bad)


@pytest.mark.parametrize("name", ["noise_var", "gain"])
@pytest.mark.parametrize("value", [0.0, -1.0, np.nan, np.inf, [1.0, 2.0], 1j, "1"])
def test_bad_noise_and_gain(name, value):
    for r in (R, R[0]):
        with pytest.raises((ValueError, TypeError), match=name):
            fastem.Estimator(PRIOR, RECEIVER)(r, **{name: value})


@pytest.mark.parametrize(
    "options",
    [
        {"method": "best"},
        {"selection": None},
        {"dtype": np.float32},
        {"dtype": "x"},
        {"tol": -1},
        {"max_iter": 0},
        {"threads": 0},
        {"threads": 1.5},
        {"path": "fft"},
        {"memory_limit": -1},
        {"prior": np.eye(3)},
        {"receiver": 0.1},
    ],
)
def test_bad_options(options):
    with pytest.raises((ValueError, TypeError), match=f"^{next(iter(options))} is .*expected"):
        fastem.Estimator(**{"prior": PRIOR, "receiver": RECEIVER} | options)


def test_out_is_filled_and_checked():
    estimator = fastem.Estimator(PRIOR, RECEIVER)
    for r in (R, R[0]):
        expected = estimator(r)
        for out in (np.empty_like(expected), np.empty((*expected.shape, 2), np.complex64)[..., 0]):
            assert estimator(r, out=out) is out
            np.testing.assert_array_equal(out, expected)
        frozen, copy = expected.copy(), r.copy()
        frozen.flags.writeable = False
        for out in (expected[..., 1:], expected.astype(complex), frozen, expected.tolist(), copy[..., 0, :]):
            with pytest.raises((ValueError, TypeError), match=r"^out "):
                estimator(copy, out=out)


def test_an_empty_batch():
    estimator = fastem.Estimator(PRIOR, RECEIVER)
    assert estimator.solve(R[:0]).h.shape == (0, 20) and estimator.responsibilities(R[:0]).shape == (0, 3)


def test_running_out_of_iterations_is_reported():
    result = fastem.Estimator(PRIOR, RECEIVER, "em", max_iter=2).solve(R)
    assert not result.converged.any() and (result.n_iter == 2).all()


def test_an_estimate_that_overflows_is_an_error():
    with pytest.raises(FloatingPointError, match="complex128"):
        fastem.Estimator(PRIOR, RECEIVER)(R[0], noise_var=1e90, gain=1e90)


@pytest.mark.parametrize("options", [{"selection": "exact"}, {"method": "blmmse"}])
def test_huge_tables_are_refused_before_they_are_allocated(options):
    tracemalloc.start()
    with pytest.raises(fastem.MemoryLimitError, match=r"needs [\d.]+ GiB.*selection='fast'"):
        fastem.Estimator(PRIOR, support.receiver(2000), **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**20
    with pytest.raises(fastem.MemoryLimitError, match="memory_limit is 1 KiB"):
        fastem.Estimator(PRIOR, RECEIVER, memory_limit=1024, **options)
