import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastem
from fastem.estimator import runner_of
from tests import support

METHODS = ["map", "em", "ep", "blmmse", "gamp", "ls"]


@st.composite
def scenes(draw, bits=(1, 1, 3)):
    structure = draw(st.sampled_from(["full", "toeplitz", "circulant", "factor"]))
    prior = support.random_prior(draw(st.integers(1, 35)), draw(st.integers(1, 5)), structure, draw(st.integers(0, 9)))
    receiver = support.receiver(draw(st.integers(1, 5)), draw(st.integers(-15, 12)), draw(st.sampled_from(bits)))
    path = draw(st.sampled_from(["dense", support.OWN_PATHS[structure]]))
    options = {"selection": draw(st.sampled_from(["fast", "exact"])), "path": path}
    return prior, receiver, receiver.observe(support.draw(prior, 6), 1), options


@pytest.mark.parametrize("method", METHODS)
@given(scene=scenes())
def test_batch_equals_single_in_any_shape_and_on_any_threads(method, scene):
    prior, receiver, r, options = scene
    one, many = (fastem.Estimator(prior, receiver, method, threads=threads, **options) for threads in (1, 3))
    runner_of(one).workspace.memory[:] = 255  # C callers bring uninitialised memory
    singles, result = np.array([one(x) for x in r]), many.solve(r.reshape(2, 3, *r.shape[1:]))
    np.testing.assert_array_equal(result.h.reshape(singles.shape), singles)
    alone = one.solve(r[4])
    for name in ("h", "err_var", "component", "n_iter", "converged", "flops"):
        np.testing.assert_array_equal(getattr(alone, name), getattr(result, name)[1, 1])
    assert result.component.shape == result.n_iter.shape == result.flops.shape == (2, 3)
    assert result.err_var.shape == result.h.shape and (result.err_var >= 0).all() and np.isfinite(result.err_var).all()


@pytest.mark.parametrize("method", METHODS)
@given(scene=scenes(), exponent=st.integers(-40, 30))
def test_results_scale_with_the_data(method, scene, exponent):
    (prior, receiver, r, options), scale = scene, 2.0**exponent
    quantizer = fastem.Quantizer(scale * receiver.quantizer.thresholds, scale * receiver.quantizer.levels)
    other = fastem.Receiver(receiver.pilots, receiver.noise_var * scale**2, quantizer)
    expected = fastem.Estimator(prior, receiver, method, **options).solve(r)
    found = fastem.Estimator(support.scaled(prior, scale**2), other, method, **options).solve(r * np.float32(scale))
    np.testing.assert_allclose(found.h / scale, expected.h, atol=1e-4)
    np.testing.assert_allclose(found.err_var / scale**2, expected.err_var, atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
@given(scene=scenes(), angle=st.floats(0, 6))
def test_a_phase_rotation_turns_the_estimate(method, scene, angle):
    prior, receiver, r, options = scene
    options |= {"tol": 1e-4}
    estimator = fastem.Estimator(prior, receiver, method, **options)
    expected = estimator(r)
    np.testing.assert_allclose(estimator(1j * r), 1j * expected, atol=3e-3)
    if method in ("em", "map", "ls") and options["selection"] == "exact":
        turned = fastem.Receiver(receiver.pilots * np.exp(1j * angle), receiver.noise_var, receiver.quantizer)
        found = fastem.Estimator(prior, turned, method, **options)(r)
        np.testing.assert_allclose(found * np.exp(1j * angle), expected, atol=0.03)


@given(scene=scenes(bits=(1,)))
def test_every_form_of_an_observation_gives_the_same_estimate(scene):
    prior, receiver, r, options = scene
    estimator = fastem.Estimator(prior, receiver, threads=1, **options)
    frozen, packed = r.copy(), np.zeros(r.shape, [("pad", "u1"), ("r", "c8")])
    frozen.flags.writeable, packed["r"] = False, r
    forms = [
        r.astype(complex) * 1e-200,
        r * np.float32(2**0.5),
        np.asfortranarray(r),
        np.ascontiguousarray(r[::-1, ::-1, ::-1])[::-1, ::-1, ::-1],
        np.repeat(r, 2, axis=2)[:, :, ::2],
        r.astype(">c8"),
        packed["r"],
        frozen,
        r.tolist(),
        fastem.pack_bits(r),
        np.asfortranarray(fastem.pack_bits(r)),
    ]
    for form in forms:
        np.testing.assert_array_equal(estimator(form), estimator(frozen))
        np.testing.assert_array_equal(estimator(form[1]), estimator(frozen[1]))
    np.testing.assert_array_equal(r, frozen)
