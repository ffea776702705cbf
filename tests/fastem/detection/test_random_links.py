"""What must hold on any link, on links drawn at random. Each rule compares with a baseline or with the truth."""

from functools import cache

import numpy as np
import pytest

import fastem
from tests import support

COUNT = 48  # channels of a link
MOST_HOPE_DB = 4.0  # by which err_var may be too small


@cache
def site(n, n_taps, clusters, shadowing_db, vae):
    h = fastem.simulate_scm(1200 + COUNT, n, clusters, seed=n, n_taps=n_taps).h
    h = h * 10 ** (shadowing_db / 20 * np.random.default_rng(0).standard_normal(len(h))).reshape(
        -1, *[1] * (h.ndim - 1)
    )
    if vae:
        pytest.importorskip("torch")
        return fastem.fit_vae(h[COUNT:], support.receiver(8), n_epochs=3), h[:COUNT]
    return (fastem.fit_wideband if n_taps else fastem.fit_gmm)(h[COUNT:], 8, "toeplitz", max_iter=8), h[:COUNT]


def draw(seed):
    rng = np.random.default_rng(seed)

    def one_of(*options):
        return options[rng.integers(len(options))]

    n, users, n_taps, vae = one_of(16, 24), one_of(1, 2, 4), one_of(None, 4), seed % 8 == 7
    prior, h = site(n, None if vae else n_taps, 3, 0 if vae else one_of(0, 5), vae)
    noise_var, n_bits, grid = 10 ** rng.uniform(-2.5, 0.8), one_of(1, 1, 2, 3), {}
    pilots = fastem.one_bit_pilots(one_of(8, 16), users)
    if prior.n_taps:
        half = one_of(32, 26, 12)  # all subcarriers, guard bands, or a narrow allocation
        grid = {"used": np.arange(-half, half)}
        values = np.exp(0.5j * np.pi * rng.integers(4, size=(2 * half, users)))
        pilots = fastem.pilots_from_grid(values, n_subcarriers=64, **grid)
    power = np.sum(np.mean(abs(pilots) ** 2, axis=0)) + noise_var
    front_end = one_of(
        {}, {}, {"offset": 0.3 * support.white(rng, n)}, {"response": np.exp(0.3 * support.white(rng, n))}
    )
    quantizer = fastem.Quantizer.uniform(n_bits, power * one_of(1, 0.2)) if n_bits > 1 else None  # or one that clips
    receiver = fastem.Receiver(pilots, noise_var, quantizer, n_taps=prior.n_taps, **front_end)
    h, q = h.reshape(-1, users, *h.shape[1:]), one_of(2, 4, 6)
    _, bits, r = support.block(receiver, n, q, 3 if prior.n_taps else one_of(12, 100), len(h), seed, h, **grid)
    return prior, receiver, h, bits, receiver.observe(h, seed + 1), r, grid, one_of(np.complex64, np.complex128)


@pytest.mark.parametrize("seed", range(32))
def test_the_rules_hold(seed):
    prior, receiver, h, bits, r_pilots, r, grid, dtype = draw(seed)
    n, q, axes = h.shape[-1], bits.shape[-1], tuple(range(2, h.ndim))

    def relative_db(squares):
        return 10 * np.log10(np.median(squares.sum(axes) / np.sum(abs(h) ** 2, axes)))

    found = fastem.Estimator(prior, receiver, dtype=dtype).solve(r_pilots)
    slot = fastem.Uplink(prior, receiver, q, dtype=dtype, **grid).solve(r_pilots, r)
    paper = fastem.Estimator(prior, receiver, "em", dtype=dtype, max_iter=50)(r_pilots)
    error, aided, baseline = (relative_db(abs(x - h) ** 2) for x in (found.h, slot.h, paper))
    assert error < min(baseline, 0) + 0.5 and aided < error + 0.5
    for result in (found, slot):
        squares = abs(result.h - h) ** 2
        if grid:  # outside the band, err_var rests on the prior's independent taps
            squares = np.mean(abs(fastem.to_subcarriers(result.h - h, 64, **grid)) ** 2, axis=2, keepdims=True)
        assert relative_db(squares) < relative_db(result.err_var) + MOST_HOPE_DB
    llr, linear = (
        fastem.Detector(receiver, n, q, method, dtype=dtype, **grid)(r, found.h, found.err_var)
        for method in ("ep", "blmmse")
    )
    assert fastem.gmi(slot.llr, bits) + 0.1 > fastem.gmi(llr, bits) > max(fastem.gmi(linear, bits), 0) - 0.1
    assert all(fastem.gmi(0.7 * x, bits) < fastem.gmi(x, bits) + 0.15 for x in (llr, slot.llr))
    assert np.median(slot.misfit) < 2
