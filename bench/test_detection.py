"""The detector beside its twin in NumPy, and at ten times each size."""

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
            return detector_twin.detect(r[t, 0] if length else r[t], h[t], np.ones(case.n), 4)

    elif column == "Uplink":
        uplink = fastem.Uplink(prior, receiver, 4, threads=1)

        def detect(t):
            return uplink(given[t], r[t])

    else:
        detector = fastem.Detector(receiver, case.n, 4, column, threads=1)

        def detect(t):
            return detector(r[t], given[t])

    record(detect, range(10), "detection", name, column, seconds=0.3, rounds=10)
    assert fastem.bit_error_rate(detect(0).reshape(bits[0].shape), bits[0]) < 0.45
