"""A whole slot."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import fastem
from fastem import cli
from fastem.audit.counting import count_block
from fastem_kernels.runtime.slot import PythonSlot
from tests import detector_twin as twin
from tests import support
from tests.support import block, uplink_receiver


def scene(snr_db=0, q=4, n_users=2, n_taps=None, count=40, grid=None, **options):
    if n_taps:
        taps = fastem.simulate_scm(600, 32, 4, seed=0, n_taps=n_taps).h
        prior, h = fastem.fit_wideband(taps[200:], 4, "toeplitz", max_iter=5), taps
    else:
        prior, test = support.site(clusters=3)
        h = test.h
    receiver = uplink_receiver(n_users, snr_db, 32 if n_taps else 4 * n_users, n_taps, **options)
    h = h[: count * n_users].reshape(count, *receiver.row_shape, 32)
    _, bits, r = block(receiver, 32, q, 6 if n_taps else 100, count, h=h, **grid or {})
    return prior, receiver, h, bits, receiver.observe(h, 1), r


@pytest.mark.parametrize(
    ("options", "gain_db"),
    [
        ({}, 4),
        ({"n_users": 1}, 3),
        ({"n_users": 4, "snr_db": 10}, 2.5),
        ({"n_bits": 3, "snr_db": 10}, 6),
        ({"offset": 0.5 * support.white(0, 32), "response": 2 * np.exp(1j * np.arange(32)) * (np.arange(32) > 0)}, 2.5),
        ({"n_taps": 4}, 3),
        ({"n_taps": 4, "grid": {"used": range(-13, 13)}}, 2),
        ({"snr_db": -20}, -0.1),
        ({"snr_db": 30}, -0.3),
        ({"snr_db": 60, "q": 2, "n_users": 1}, -0.8),  # all symbols show the same signs: a stated limit
    ],
)
def test_rounds_gain_and_never_lose(options, gain_db):
    prior, receiver, h, bits, r_pilots, r = scene(**options)
    q, grid = options.get("q", 4), options.get("grid", {})
    slots = [fastem.Uplink(prior, receiver, q, rounds, **grid).solve(r_pilots, r) for rounds in (0, 1, 3)]
    errors, rates = [fastem.nmse_db(s.h, h) for s in slots], [fastem.gmi(s.llr, bits) for s in slots]
    assert errors[1] < errors[0] - gain_db and errors[2] < errors[1] + 0.3, errors
    assert min(np.diff(rates)) > -0.02, rates
    if options.get("snr_db", 0) <= 10:
        assert abs(10 * np.log10(np.mean(abs(slots[1].h - h) ** 2) / slots[1].err_var.mean())) < 3.5


def test_the_datas_slope_equals_its_twin():
    prior, receiver, _, _, r_pilots, r = scene(-3, count=1)
    found, r = fastem.Estimator(prior, receiver, dtype=complex).solve(r_pilots[0]), r[0, :48]
    table, slot = fastem.Uplink(prior, receiver, 4, dtype=complex)._runner.table, PythonSlot()
    table.gather(
        slot,
        r.view(np.uint8).ravel(),
        0,
        len(r),
        receiver.noise_var,
        found.h.view(float).ravel(),
        found.err_var.ravel(),
    )
    link = table.round.link
    slope, gram = twin.data_slope(r, found.h, receiver.noise_var, found.err_var, 4)
    planes, products = slot[link.slope].reshape(2, 2, 32) / slot[link.block].unit, slot[link.gram].reshape(2, 2, 16)
    assert support.error(planes[:, 0] + 1j * planes[:, 1], slope) < 1e-5
    assert support.error((products[:, 0] + 1j * products[:, 1])[:, :2], gram) < 1e-5


def test_it_reports_convergence_and_a_turning_phase():
    prior, receiver, h, bits, r_pilots, r = scene(5, n_taps=4)
    turned = receiver.observe_data(h, fastem.modulate(bits) * np.exp(0.25j * np.arange(1, 7))[:, None, None], 1)
    sound, turning = (fastem.Uplink(prior, receiver, 4).solve(r_pilots, x) for x in (r, turned))
    assert sound.converged.shape == (40,) and sound.converged.all()
    assert sound.misfit.max() < 2 < np.median(turning.misfit)


def test_without_rounds_it_is_the_estimator_and_the_detector():
    prior, receiver, _, _, r_pilots, r = scene(count=5)
    found = fastem.Estimator(prior, receiver).solve(r_pilots, gain="auto")
    slot = fastem.Uplink(prior, receiver, 4, 0).solve(r_pilots, r, gain="auto")
    np.testing.assert_array_equal(slot.h, found.h)
    np.testing.assert_array_equal(slot.llr, fastem.Detector(receiver, 32, 4)(r, found.h, found.err_var))


@pytest.mark.parametrize("n_taps", [None, 4])
def test_batches_packing_pickles_and_units(n_taps):
    prior, receiver, _, _, r_pilots, r = scene(n_taps=n_taps, count=4)
    uplink = fastem.Uplink(prior, receiver, 4)
    llr, packed = uplink(r_pilots, r), (fastem.pack_bits(r_pilots), fastem.pack_bits(r))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(uplink))(r_pilots[2], r[2]), llr[2])
    for arguments in (packed, (packed[0], r), (r_pilots.astype(complex), packed[1])):
        np.testing.assert_array_equal(uplink(*arguments), llr)
    assert np.mean(abs(uplink(r_pilots, r, noise_var=1e-14, gain=1e-14) - llr)) < 0.01


def test_bad_input_is_named():
    prior, receiver, _, _, r_pilots, r = scene(count=3)
    uplink, spoil = fastem.Uplink(prior, receiver, 4), np.array([1, 1, np.nan])[:, None, None]
    for arguments, message in (
        ((r_pilots[:, 1:], r), "r_pilots has shape"),
        ((r_pilots, r[:2]), r"r holds \(2,\) blocks"),
        ((r_pilots * spoil, r), r"r_pilots\[2, 0, 0\] is"),
        ((r_pilots, r * spoil), r"^r\[2, 0, 0\] is"),
    ):
        with pytest.raises(ValueError, match=message):
            uplink(*arguments)


@pytest.mark.parametrize("n_taps", [None, 4])
def test_the_cost_is_what_the_vectors_count(n_taps):
    prior, receiver, _, _, r_pilots, r = scene(n_taps=n_taps, count=1)
    r, uplink = r[0, : 2 if n_taps else 32], fastem.Uplink(prior, receiver, 4)
    slot = uplink.solve(r_pilots[0], r)
    llr, h, err_var = map(np.empty_like, (slot.llr, slot.h, slot.err_var))
    counted, tallied = count_block(uplink._runner, r_pilots[0], r, 0, len(r), 1.0, None, llr, h, err_var)
    assert fastem.nmse_db(h, slot.h) < -40 and tallied == pytest.approx(counted, rel=0.02)
    assert uplink.cost(len(r)).total_flops == pytest.approx(counted, rel=0.4)


@pytest.mark.parametrize(("sizes", "data"), [("", "--symbols 40"), ("--taps 4", "--symbols 3 --subcarriers 24")])
def test_the_commands_go_from_a_capture_to_bits(sizes, data, tmp_path, monkeypatch, capsys):
    def run(line, status=0):
        assert cli.run([*line.split(), "--json", "-q"]) == status, capsys.readouterr().err
        return json.loads(capsys.readouterr().out or "0")

    monkeypatch.chdir(tmp_path)
    receiver = f"-u 2 -p 32 --pilot-kind one-bit --snr-db 5 --qam 16 {data}"
    run(f"simulate -o train.npy -t 800 -n 32 --clusters 3 {sizes}")
    run(f"fit train.npy -o prior.npz -k 4 --structure toeplitz {'--tap-axis 1' * bool(sizes)}")
    run(f"simulate -o h.npy -t 20 -n 32 --clusters 3 --seed 1 --slots slots.mat {sizes} {receiver}")
    facts = run(f"detect prior.npz slots.mat --sent slots.mat -o llr.mat {receiver}")
    found, bits = loadmat("llr.mat"), loadmat("slots.mat")["bits"]
    assert facts["gmi"] == pytest.approx(fastem.gmi(found["llr"], bits)) and facts["gmi"] > 3
    assert fastem.nmse_db(found["h"], np.load("h.npy")) < -8
    run(f"detect prior.npz slots.mat -o other.npy {receiver} --symbols 17", 1)
    axis = "--tap-axis 1" * bool(sizes)
    rows = run(f"evaluate prior.npz train.npy -t 60 -u 2 -p 32 --snr-db 5 --qam 16 --plot ber.png {axis}")
    ours, baseline = rows["rows"]
    assert ours["ber"] < baseline["ber"] < 0.2 and ours["gmi"] > baseline["gmi"] and Path("ber.png").exists()


def test_the_demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli.run(["demo", "-t", "1000", "--qam", "16", "-q"]) == 0
    assert {path.name for path in tmp_path.iterdir()} == {"fastem-demo.png", "fastem-demo-constellations.png"}
