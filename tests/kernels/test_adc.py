import numpy as np
import pytest

import fastem
from fastem.engine.calls.statistics import statistics_of
from fastem.engine.tables.likelihood import derivatives_table, likelihood_table
from fastem_kernels.adc.layouts import COMPLEX128
from fastem_kernels.numerics import layout
from tests import support, twins
from tests.kernels.harness import PRECISIONS, blank, from_planes, slot_for

QUANTIZERS = [fastem.Quantizer.one_bit(), fastem.Quantizer.uniform(3, 0.4), fastem.Quantizer([-0.7, 0.1, 0.15])]


@PRECISIONS
@pytest.mark.parametrize("quantizer", QUANTIZERS)
@pytest.mark.parametrize(("n", "p"), [(1, 1), (17, 3), (32, 8)])
@pytest.mark.parametrize("ideal", [True, False])
def test_passes_match_their_twins(real, tolerance, quantizer, n, p, ideal):
    pilots, tolerance = support.white(1, p), max(tolerance, 0 if quantizer.is_sign else 1e-7)
    coarse = tolerance if real is np.float64 else 2e-3 if quantizer.is_sign else 0.02
    receiver = fastem.Receiver(pilots / np.linalg.norm(pilots), 0.05, quantizer)
    if not ideal:
        response = support.white(5, n) * (np.arange(n) != 2)
        response /= np.sqrt(np.mean(abs(response[response != 0]) ** 2))
        receiver = receiver.replace(offset=0.2 * support.white(6, p, n) * (response != 0), response=response)
    r, h, model = (
        receiver.observe(support.white(2, n), 3),
        support.white(4, n),
        likelihood_table(receiver, n, 1, real),
    )
    r[:, receiver.responses(n) == 0] = quantizer.levels[int(quantizer.is_sign)] * (1 + 1j)
    derivatives, adc, response = derivatives_table(model, receiver, real), model.adc, receiver.responses(n)
    slot, planes = slot_for(derivatives, real), layout.planes(h, real)
    slot.call(model, "normalise", 0.05, 1.0)
    assert slot.call(adc, "read", r.astype(complex), COMPLEX128, 0, 128 * n, 128, abs(quantizer.levels).max())

    out, hessian = blank(n, real), blank(n, real, 3)
    slot.call(model, "matched", abs(quantizer.levels).max(), out)
    assert support.error(from_planes(out, n), response.conj() * (receiver.pilots.conj() @ r)) < 1e-6
    slot.call(model, "e_step", planes, out)
    matched = abs(response) ** 2 * h + model.peak * from_planes(out, n)
    assert support.error(matched, twins.e_step(h, r, receiver)) < (coarse if quantizer.is_sign else tolerance)

    slot.call(derivatives, "at", 0.05, planes, out, hessian)
    gradient, expected = twins.derivatives(h, r, receiver)
    assert support.error(2 * from_planes(out, n), gradient[:n] + 1j * gradient[n:]) < coarse
    blocks = np.r_[expected.diagonal()[:n], expected.diagonal(n), expected.diagonal()[n:]]
    assert support.error(2 * hessian.reshape(3, -1)[:, :n].ravel(), blocks) < 3 * coarse

    mean = layout.planes(np.outer(receiver.pilots, response * h), real)
    precision, slope, curvature = np.full_like(mean, (2 / 0.05) ** 0.5), np.empty_like(mean), np.empty_like(mean)
    slot.call(adc, "respond", mean, precision, slope, curvature)
    *moments, _ = twins.steps(h, r, receiver)
    for found, wanted in zip((slope, curvature), moments, strict=True):
        assert support.error(found, layout.planes(wanted.view(complex), float)) < tolerance


@pytest.mark.parametrize("n_bits", [1, 2, 4])
@pytest.mark.parametrize("snr_db", [-25, -10, 0, 10])
@pytest.mark.parametrize("p", [1, 16])
def test_the_statistic_is_the_channel_plus_noise_of_the_stated_variance(n_bits, snr_db, p):
    receiver, h = support.receiver(p, snr_db, n_bits), support.white(0, 400, 256)
    z, spread = statistics_of(receiver.observe(h, 1), receiver, 1.0, None)
    assert np.mean(z * h.conj()).real == pytest.approx(1, abs=0.2)
    assert np.mean(abs(z - h) ** 2) == pytest.approx(spread.mean(), rel=0.1 if n_bits == 1 else 0.4)
