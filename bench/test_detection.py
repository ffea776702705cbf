"""The detector beside its twin in NumPy and at ten times each size, and whole slots."""

import numpy as np
import pytest

import fastem
from tests import detector_twin, support

SIZES = {
    "100 narrowband symbols": (4, 100, None),
    "1,000 narrowband symbols": (4, 1000, None),
    "100 narrowband symbols, 40 users": (40, 100, None),
    "an OFDM symbol of 128": (4, 1, 128),
    "10 OFDM symbols of 128": (4, 10, 128),
    "an OFDM symbol of 1,024": (4, 1, 1024),
    "an OFDM symbol of 1,280": (4, 1, 1280),
    "an OFDM symbol of 1,277": (4, 1, 1277),
    "an OFDM symbol of 128, 40 users": (40, 1, 128),
}


@pytest.mark.parametrize("column", ["NumPy twin", "blmmse", "ep", "Uplink"])
@pytest.mark.parametrize("name", SIZES)
def test_detection(case, record, name, column):
    (users, n_symbols, length), first = SIZES[name], name in ("100 narrowband symbols", "an OFDM symbol of 128")
    if not first and (column in ("NumPy twin", "Uplink") or not case.timed):
        pytest.skip("only the first sizes have these")
    prior = case.wideband() if length else case.prior()
    pilots = np.exp(2j * np.pi * np.random.default_rng(0).random((length or 4 * users, users)))
    receiver = fastem.Receiver(pilots, 1.0, n_taps=prior.n_taps)
    h = fastem.simulate_scm(10 * users, case.n, 5 if length else 1, seed=1, n_taps=prior.n_taps).h
    h = h.astype(np.complex64).reshape(10, users, *h.shape[1:])
    _, bits, r = support.block(receiver, case.n, 4, n_symbols, 10, h=h)
    given = receiver.observe(h, 0) if column == "Uplink" else h
    if column == "NumPy twin":

        def detect(t):
            return detector_twin.detect(r[t, 0] if length else r[t], h[t], 1.0, np.zeros(h[t].shape), 4)

    elif column == "Uplink":
        uplink = fastem.Uplink(prior, receiver, 4, threads=1)

        def detect(t):
            return uplink(given[t], r[t])

    else:
        detector = fastem.Detector(receiver, case.n, 4, column, threads=1)

        def detect(t):
            return detector(r[t], given[t])

    def gmi(llr):
        return fastem.gmi(np.reshape(llr, bits.shape), bits)

    llr = [detect(t) for t in range(10)]
    record(detect, range(10), "detection", name, column, seconds=0.3, rounds=10, gmi=gmi(llr))
    ours, linear = (fastem.Detector(receiver, case.n, 4, method) for method in ("ep", "blmmse"))
    if column == "NumPy twin":
        assert np.corrcoef(np.ravel(llr), ours(r, h).ravel())[0, 1] > 0.999 and gmi(ours(r, h)) > gmi(llr) - 0.01
    elif column == "Uplink":
        found = fastem.Estimator(prior, receiver).solve(given)
        assert gmi(llr) > gmi(linear(r, found.h, found.err_var))
    else:
        assert gmi(ours(r, h)) >= gmi(linear(r, h)) > 0 and gmi(llr) > gmi(0.7 * np.array(llr)) - 0.01


@pytest.mark.parametrize(("n_prb", "fft_size"), [(10, 128), (38, 512), (51, 768), (106, 1536)])
def test_slots(case, record, n_prb, fft_size):
    if n_prb > 10 and not case.timed:
        pytest.skip("one size is enough for a test")
    prior, grid = case.wideband(), fastem.nr_grid(n_prb, fft_size, range(4), 4)
    h = fastem.simulate_scm(4, case.n, 5, seed=1, n_taps=prior.n_taps).h[:, : grid.prefixes.min()]
    r, bits, _ = support.slot(grid, h, 1.0, offsets=np.array([0.02, -0.01, 0.03, 0]))

    def gmi(receiver):
        return fastem.gmi(np.reshape(receiver(r), (-1, 4)), np.reshape(bits, (-1, 4)))

    receiver, name = fastem.SlotReceiver(grid, prior, threads=1), f"{n_prb} resource blocks, FFT of {fft_size}"
    both = fastem.SlotReceiver(grid, prior, threads=2)
    record(receiver, [r], "slots", name, "time", rounds=40, beside=(both, [r]), gmi=gmi(receiver))
    assert gmi(both) == gmi(receiver)
    assert gmi(receiver) > gmi(fastem.SlotReceiver(grid, fastem.white_prior(case.n, prior.n_taps), rounds=0)) > 1
