"""The detector against its twin and against enumeration, and what it promises to callers."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastem
from fastem.audit.counting import count_block
from fastem.detector import runner_of
from tests import detector_twin as twin
from tests import support
from tests.support import block, uplink_receiver

SHAPES = {"narrowband": {}, "OFDM": {"n_pilots": 32, "n_taps": 3}, "OFDM of 20": {"n_pilots": 20, "n_taps": 3}}
shapes = pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)


@pytest.mark.parametrize("method", ["ep", "blmmse"])
@pytest.mark.parametrize(("q", "n_symbols", "n_pilots"), [(2, 16, 0), (6, 80, 0), (4, 1, 64), (8, 1, 48)])
def test_it_equals_its_twin(method, q, n_symbols, n_pilots):
    receiver = uplink_receiver(3, -1 if q == 2 else 6, n_pilots or 8, 4 if n_pilots else None)  # none is enumerated
    h, _, r = block(receiver, 21, q, n_symbols)
    err_var = 0.01 * abs(support.white(1, *h.shape))
    expected = twin.detect(r[0] if n_pilots else r, h, receiver.noise_var, err_var, q, method == "blmmse")
    for dtype, tolerance in ((np.complex128, 1e-6), (np.complex64, 0.05)):
        found = fastem.Detector(receiver, 21, q, method, dtype=dtype)(r, h, err_var)
        np.testing.assert_allclose(found.reshape(expected.shape), expected, atol=tolerance)


@pytest.mark.parametrize("snr_db", [-5, 5, 10, 30])
def test_it_is_close_to_exhaustive_enumeration(snr_db):
    receiver = uplink_receiver(2, snr_db)
    h, bits, r = block(receiver, 16, 4, 48, 30)
    exact = np.array([twin.enumerated(*pair, receiver.noise_var, 4) for pair in zip(r, h, strict=True)])
    assert fastem.gmi(fastem.Detector(receiver, 16, 4)(r, h), bits) > fastem.gmi(exact.clip(-10, 10), bits) - 0.03


def test_a_transmitters_error_and_a_short_block_leave_it_above_the_baseline():
    receiver = uplink_receiver(4, 24, n_bits=3)
    h, bits, _ = block(receiver, 16, 4, 16, 200)
    r = receiver.observe_data(h, fastem.modulate(bits) + 0.18 * support.white(5, 200, 16, 4), 1)
    ours, linear = (fastem.gmi(fastem.Detector(receiver, 16, 4, method)(r, h), bits) for method in ("ep", "blmmse"))
    assert ours > linear


@shapes
@pytest.mark.parametrize(("n_users", "q", "n_bits"), [(1, 4, 1), (4, 2, 1), (4, 6, 1), (2, 8, 3)])
@pytest.mark.parametrize("snr_db", [-20, 0, 20, 60])
def test_it_is_honest_and_never_worse_than_the_baseline(shape, n_users, q, n_bits, snr_db):
    receiver = uplink_receiver(n_users, snr_db, n_bits=n_bits, **shape)
    h, bits, r = block(receiver, 32, q, 4 if shape else 100, 24)
    llr, baseline = (fastem.Detector(receiver, 32, q, method)(r, h) for method in ("ep", "blmmse"))
    assert (
        fastem.gmi(llr, bits) > max(fastem.gmi(baseline, bits), *(fastem.gmi(s * llr, bits) for s in (0.5, 2))) - 0.03
    )


@shapes
@pytest.mark.parametrize("n_bits", [1, 2])
@pytest.mark.parametrize("dithered", [False, True])
def test_it_uses_offsets_and_the_response(shape, n_bits, dithered):
    ideal = uplink_receiver(2, 10, n_bits=n_bits, **shape)
    response = 3 * np.exp(1j * np.arange(24)) * (np.arange(24) != 0)
    receiver = ideal.replace(offset=3 * support.white(0, *(ideal.n_pilots,) * dithered, 24), response=response)
    h, bits, r = block(receiver, 24, 4, 3 if shape else 37, 20)
    expected = fastem.Detector(receiver.replace(response=1.0 * (response != 0)), 24, 4)(r, h * response)
    blind = fastem.Detector(receiver.replace(offset=None), 24, 4)(r, h)
    r[..., 0] = np.nan
    found = fastem.Detector(receiver, 24, 4)(r, h)
    assert np.mean(abs(found - expected)) < 0.02 and fastem.gmi(found, bits) > fastem.gmi(blind, bits) + 0.02


@pytest.mark.parametrize("n_pilots", [32, 30])
@pytest.mark.parametrize("grid", [{"used": np.r_[-9:0, 1:10], "n_early": 1}, {"used": range(5, 25), "centred": True}])
def test_guard_bands_and_early_taps(n_pilots, grid):
    receiver = uplink_receiver(2, 15, n_pilots, 3, n_bits=4)
    h, bits, _ = block(receiver, 16, 4, 2, **grid)
    spectra = np.zeros((2, n_pilots, 16), complex)
    places = np.array(grid["used"]) - n_pilots // 2 * grid.get("centred", 0)
    spectra[:, places] = np.einsum("sku,ukn->skn", fastem.modulate(bits), fastem.to_subcarriers(h, n_pilots, **grid))
    r = receiver.quantizer(np.fft.ifft(spectra, axis=1, norm="ortho"))
    assert fastem.bit_error_rate(fastem.Detector(receiver, 16, 4, **grid)(r, h), bits) == 0


@given(st.integers(1, 20), st.integers(1, 3), st.integers(1, 40), st.sampled_from([None, 2]), st.integers(-15, 15))
def test_scale_rotation_packing_and_batches(n, n_users, n_symbols, n_taps, exponent):
    receiver, scale = uplink_receiver(n_users, 0, 7, n_taps), 10.0**exponent
    h, _, r = block(receiver, n, 4, n_symbols, 3)
    detector = fastem.Detector(receiver, n, 4, threads=2)
    llr = detector(r, h, 0.01)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(detector))(r[1], h[1], 0.01), llr[1])
    if n >= 4 or n_taps:
        np.testing.assert_array_equal(detector(fastem.pack_bits(r), h, 0.01), llr)
    moved = detector(5j * r, 1j * scale * h, 0.01 * scale**2, noise_var=np.full(3, scale**2))
    np.testing.assert_allclose(moved, llr, atol=0.03)


@shapes
def test_a_user_without_a_channel_gets_zeros(shape):
    receiver = uplink_receiver(3, **shape)
    h, _, r = block(receiver, 16, 4, 70)
    h[1] = 0
    detector = fastem.Detector(receiver, 16, 4)
    llr = detector(r, h)
    assert not llr[..., 1, :].any() and llr[..., 0, :].all() and not detector(r, 0 * h).any()


def test_a_pilot_vector_drops_the_axis_of_users():
    receiver = support.receiver()
    h, bits, r = block(receiver, 32, 2, 9, 2)
    assert bits.shape == (2, 9, 2) and fastem.bit_error_rate(fastem.Detector(receiver, 32, 2)(r, h), bits) == 0


def test_bad_input_is_named():
    receiver = uplink_receiver()
    (h, _, r), detector = block(receiver, 8, 4, 20, 3), fastem.Detector(receiver, 8, 4)
    spoiled = r.copy()
    spoiled[2, 17, 5] *= 2
    for arguments, message in (
        ((r[..., 1:], h), r"r has shape \(3, 20, 7\)"),
        ((r, h[0]), r"h is complex128\(2, 8\); expected complex \(3, 2, 8\)"),
        ((spoiled, h), r"r\[2, 17, 5\] is"),
        ((r, h * np.array([1, np.nan])[:, None]), r"h\[0, 1, 0\] is"),
        ((r, h, -1.0), "err_var holds -1"),
        ((r, h, np.inf), "err_var"),
        ((r, h, np.ones(8)), "err_var is float64"),
    ):
        with pytest.raises(ValueError, match=message):
            detector(*arguments)
    with pytest.raises(ValueError, match=r"bits_per_symbol is 16.*16-QAM has 4"):
        fastem.Detector(receiver, 8, 16)
    with pytest.raises(ValueError, match="no n_taps"):
        fastem.Detector(receiver, 8, 4, used=[1])


@shapes
@pytest.mark.parametrize("n_bits", [1, 3])
def test_the_cost_is_what_the_vectors_count(shape, n_bits):
    receiver, n_symbols = uplink_receiver(3, -2, n_bits=n_bits, **shape), 4 if shape else 64
    (h, _, r), detector = block(receiver, 20, 4, n_symbols), fastem.Detector(receiver, 20, 4)
    llr = np.empty_like(detector(r, h))
    counted, tallied = count_block(
        runner_of(detector), r, 0, n_symbols, receiver.noise_var, h.astype(np.complex64), None, llr
    )
    np.testing.assert_allclose(llr, detector(r, h), atol=0.02)
    assert tallied == pytest.approx(counted, rel=0.01)
    assert detector.cost(n_symbols).total_flops == pytest.approx(counted, rel=0.3)


@pytest.mark.parametrize("q", [2, 4, 6, 8])
def test_the_mapping_and_the_sign_are_sionnas(q):
    mapping, torch = pytest.importorskip("sionna.phy.mapping"), pytest.importorskip("torch")
    receiver = uplink_receiver(1, 30, n_bits=8)
    h, bits, r = block(receiver, 16, q, 200)
    symbols = mapping.Mapper("qam", q)(torch.tensor(bits, dtype=torch.float32))
    np.testing.assert_allclose(symbols[..., 0], fastem.modulate(bits), atol=1e-6)
    llr = fastem.Detector(receiver, 16, q)(torch.tensor(r), torch.tensor(h))
    np.testing.assert_array_equal(llr > 0, mapping.Demapper("app", "qam", q)(symbols, torch.tensor(0.001)) > 0)
