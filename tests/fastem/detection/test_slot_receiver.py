import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastem
from tests import slot_twin, support

N, TAPS = 32, 4
GRID = fastem.nr_grid(6, 128, [0, 1], 4, carrier_frequency=3.6192e9)
PRIOR = fastem.white_prior(N, TAPS)


def channels(users=2, n=N, seed=0):
    return support.white(np.random.default_rng(seed), users, TAPS, n) / TAPS**0.5


def gmi(llr, bits, q=4):
    return fastem.gmi(np.concatenate(llr).reshape(-1, q), np.concatenate(bits).reshape(-1, q))


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_it_agrees_with_its_twin(dtype):
    pilots = np.zeros((8, 48, 2), complex)
    pilots[[1, 6]] = np.fft.fft(fastem.one_bit_pilots(48, 2, TAPS), axis=0, norm="ortho")
    bits = np.where(pilots.any(axis=(1, 2), keepdims=True), 0, np.full(pilots.shape, 4))
    grid = fastem.ResourceGrid(pilots, bits, [7, 5, 5, 5, 6, 5, 5, 5], np.arange(8.0))
    r, sent, h = support.slot(grid, channels(), 1.0, offsets=np.array([0.03, -0.02]), slope=0.1)
    found = fastem.SlotReceiver(grid, PRIOR, None, 1.0, dtype=dtype).solve(r)
    llr, twin, err_var, offsets = slot_twin.receive(r, grid, np.full(TAPS, 1 / TAPS), 1.0)
    np.testing.assert_allclose(found.frequency_offset, offsets, atol=0.004)
    assert np.corrcoef(np.ravel(found.llr), llr.ravel())[0, 1] > 0.97 and gmi(found.llr, sent) > gmi(llr, sent) - 0.1

    def aligned(x):
        """The two may share the length, and the phase of the first pilots, differently."""
        return x * np.einsum("suln,suln->u", x.conj(), h)[:, None, None] / np.sum(abs(x) ** 2, (0, 2, 3))[:, None, None]

    assert np.mean(abs(aligned(found.h) - aligned(twin)) ** 2) < err_var.mean()
    assert fastem.nmse_db(aligned(found.h), h) < fastem.nmse_db(aligned(twin), h) + 1


@pytest.mark.parametrize(
    "scene", [{"offsets": np.array([0.05, -0.08])}, {"slope": 0.15}, {"interferer": 1.0}], ids=lambda s: next(iter(s))
)
def test_offsets_motion_and_an_interferer_cost_little(scene):
    receiver = fastem.SlotReceiver(GRID, PRIOR)
    (plain, bits, _), (r, _, _) = support.slot(GRID, channels(), 1.0), support.slot(GRID, channels(), 1.0, **scene)
    found, reference = receiver.solve(r), receiver.solve(plain)
    assert gmi(found.llr, bits) > gmi(reference.llr, bits) - 0.45 > 2.5 and found.misfit < 1.3
    np.testing.assert_allclose(
        found.frequency_offset, scene.get("offsets", 0), atol=0.003 + 0.05 * scene.get("slope", 0)
    )
    assert abs(reference.snr_db) < 1.5 and reference.interference == 0
    assert (found.interference > 0.3 * found.noise_var) == ("interferer" in scene)


@settings(max_examples=6, derandomize=True, deadline=None)
@given(n=st.integers(5, 35), size=st.sampled_from([30, 37, 64]), turns=st.integers(0, 3), scale=st.floats(1e-6, 1e6))
def test_scale_rotation_and_batches_change_nothing(n, size, turns, scale):
    rng, bits = np.random.default_rng(n), np.full((5, size, 1), 2)
    bits[1] = bits[3, ::2] = 0
    grid = fastem.ResourceGrid(np.exp(2j * np.pi * rng.random(bits.shape)), bits, 4)
    r = np.array([support.slot(grid, channels(1, n), 0.5, seed=seed)[0] for seed in range(3)])
    receiver = fastem.SlotReceiver(grid, fastem.white_prior(n, TAPS), threads=2)
    (llr,), before = receiver(r), r.copy()
    np.testing.assert_array_equal(llr, [receiver(x)[0] for x in r])
    np.testing.assert_array_equal(llr, receiver(fastem.pack_bits(r))[0])
    np.testing.assert_allclose(receiver(r * np.float32(scale) * 1j**turns)[0], llr, atol=0.3)
    assert (r == before).all()


def test_few_bits_a_front_end_codes_and_pickling():
    quantizer, response = fastem.Quantizer.uniform(3, 2.0), np.exp(1j * np.arange(N)) * (np.arange(N) != 3)
    y, bits, h = support.slot(GRID, channels(), 1e-9, lambda y: y)
    r = quantizer(y * response + 0.2 + 0.5 * support.white(np.random.default_rng(1), *y.shape)).astype(np.complex64)
    receiver = fastem.SlotReceiver(GRID, PRIOR, quantizer, offset=np.full(N, 0.2), response=response)
    found = pickle.loads(pickle.dumps(receiver)).solve(r)
    assert gmi(found.llr, bits) > 3.9 and abs(np.log(found.noise_var / 0.25)) < 0.25
    assert fastem.nmse_db(found.h[..., response != 0], h[..., response != 0]) < -20
    codes = np.searchsorted(quantizer.thresholds, r.view(np.float32)).reshape(*r.shape, 2) - 4
    np.testing.assert_allclose(receiver(codes.astype(np.int8)), found.llr, atol=1e-3)


def test_pilots_change_with_each_call():
    grids = [fastem.nr_grid(6, 128, [0, 1], 4, slot=s) for s in (0, 5)]
    r, bits, _ = support.slot(grids[1], channels(), 1.0)
    receiver = fastem.SlotReceiver(grids[0], PRIOR)
    right, wrong = receiver.solve(r, pilots=grids[1].pilots), receiver.solve(r)
    np.testing.assert_allclose(right.llr, fastem.SlotReceiver(grids[1], PRIOR)(r), atol=0.01)
    assert gmi(right.llr, bits) > 3 and wrong.misfit > 1.5 * right.misfit


def test_bad_input_is_named():
    receiver, r = fastem.SlotReceiver(GRID, PRIOR), support.slot(GRID, channels(), 1.0)[0]
    with pytest.raises(ValueError, match=rf"samples is complex64\(100, 32\); expected .*{GRID.n_samples}"):
        receiver(r[:100])
    with pytest.raises(ValueError, match="other symbols or subcarriers"):
        receiver(r, pilots=np.roll(GRID.pilots, 1, axis=0))
    r[900, 7] = np.nan
    with pytest.raises(ValueError, match=r"samples\[900, 7\]"):
        receiver(r)


def test_memory_grows_linearly_with_the_slot():
    small, large = (fastem.SlotReceiver(fastem.nr_grid(6 * k, 128 * k, [0, 1], 4), PRIOR).cost() for k in (1, 4))
    assert large.workspace_bytes <= 4 * small.workspace_bytes and large.total_flops < 5.5 * small.total_flops
    assert small.total_flops < small.max_flops


def test_an_unknown_noise_costs_little_at_a_low_snr():
    grid = fastem.nr_grid(10, 256, [0], 2)
    r, bits, _ = zip(*(support.slot(grid, channels(1, 16, seed), 4.0, seed=seed) for seed in range(6)), strict=True)
    receiver = fastem.SlotReceiver(grid, fastem.white_prior(16, TAPS))
    blind, told = (gmi(receiver(np.array(r), noise_var=given)[0], np.squeeze(bits), 2) for given in (None, 4.0))
    assert blind > told - 0.1 > 1
