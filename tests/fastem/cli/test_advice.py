"""Where a message advises an option, following it settles the matter."""

import re
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import fastem
from tests import support

H = fastem.simulate_scm(300, 8, 3, seed=0).h
RECEIVER = fastem.Receiver(fastem.spiral_pilots(16), 0.3)
R = RECEIVER.observe(H, 1)
ESTIMATE = "estimate p.npz {} --noise-var 0.3 -o h.npy --overwrite"


@pytest.fixture(autouse=True)
def prior(run):
    fastem.fit_gmm(H, 1).save("p.npz")


def advised(said, *flags):
    """The options with values that a message names."""
    found = re.findall(rf"(?:{'|'.join(flags)}) [-+]?\d[-+.e\d]*(?<!\.)", said)
    assert found, said
    return " ".join(found)


def quiet(run, line, nmse_db=-7):
    assert not run(line)["said"] and fastem.nmse_db(np.load("h.npy"), H) < nmse_db


@pytest.mark.parametrize(
    "store", [lambda c: c, lambda c: c * 4096, lambda c: (c + 8) * 16, lambda c: 2 * c + 1], ids=range(4)
)
def test_codes(run, store):
    r = RECEIVER.replace(quantizer=fastem.Quantizer.uniform(4, step=0.25)).observe(H, 1)
    store(np.floor(r.view(np.float32) / 0.25)).astype(np.int16).tofile("r.sc16")
    line = ESTIMATE.format("r.sc16 --step 0.25")
    line += " " + advised(run(f"{line} --bits 2", 1)["said"], "--bits") if store(1) != 3 else " --bits 4"
    quiet(run, f"{line} {advised(run(line, 1)['said'], '--code-offset', '--scale')}", -14)


def test_the_step_is_the_captures_or_is_named(run):
    for step in (0.5, 3.0):
        np.save("r.npy", RECEIVER.replace(quantizer=fastem.Quantizer.uniform(3, step=step)).observe(H, 1))
        line = ESTIMATE.format("r.npy --bits 3")
        quiet(run, line if step < 1 else f"{line} {advised(run(line, 1)['said'], '--step')}")


def test_options_replace_parts_of_a_stored_receiver(run):
    np.save("r.npy", R), np.save("pilots.npy", RECEIVER.pilots)
    RECEIVER.replace(pilots=np.exp(1j * np.arange(16.0) ** 2)).save("rx.json")
    line = ESTIMATE.format("r.npy --receiver rx.json")
    assert "--pilot-file" in run(line)["said"]
    quiet(run, f"{line} --pilot-file pilots.npy")


@pytest.mark.parametrize(
    ("write", "source", "flag", "value"),
    [
        (lambda: R.tofile("r.bin"), "r.bin", "--raw", "float32"),
        (
            lambda: np.r_[R.ravel(), R[0, 0]].tofile("r.cf32"),
            "r.cf32",
            "--drop-tail",
            "",
        ),
        (lambda: np.savez("r.npz", a=R, b=R), "r.npz", "--variable", "a"),
        (lambda: np.save("r.npy", (R.real > 0) + 1j * (R.imag > 0)), "r.npy", "--code-offset", "-0.5"),
        (lambda: (R.view(np.float32) > 0).tofile("r.bits"), "r.bits", "--raw", "uint8 --code-offset -0.5"),
        (lambda: np.savez("r.npz", r=R), "r.npz --max-bytes 100k", "--max-bytes", "1G"),
    ],
)
def test_reading_a_capture(run, write, source, flag, value):
    write()
    assert flag in run(ESTIMATE.format(source), 1)["said"]
    quiet(run, ESTIMATE.format(f"{source} {flag} {value}"))


def table():
    np.savetxt("h.csv", H.view(H.real.dtype), delimiter=",")


@pytest.mark.parametrize(
    ("write", "source", "flag", "value"),
    [
        (lambda: np.save("h.npy", np.r_[H, H[:1] * np.nan]), "h.npy", "--drop-nan", ""),
        (lambda: np.save("h.npy", H.reshape(3, 100, 8)), "h.npy", "--antenna-axis", "2"),
        (lambda: np.save("h.npy", H.view(H.real.dtype)), "h.npy", "--complex-axis", "1"),
        (table, "h.csv", "--csv-layout", "interleaved"),
    ],
)
def test_fit(run, write, source, flag, value):
    write()
    line = f"fit {source} -k 1 -o q.npz"
    assert flag in run(line, 1)["said"]
    assert run(f"{line} {flag} {value}")["n_antennas"] == 8
    assert support.error(fastem.load_prior("q.npz").covariances(), fastem.load_prior("p.npz").covariances()) < 1e-4


def test_a_quantized_fit_with_taps_names_a_way_that_works():
    h = fastem.simulate_scm(200, 8, 4, seed=0, n_taps=2).h
    receiver = fastem.Receiver(fastem.one_bit_pilots(16, 1, 2)[:, 0], 0.3, n_taps=2)
    with pytest.raises(ValueError, match=r"white_prior.*fit_wideband"):
        fastem.fit_gmm_quantized(r := receiver.observe(h, 1), receiver, 1)
    prior = fastem.fit_wideband(fastem.Estimator(fastem.white_prior(8, 2), receiver)(r), 1)
    assert fastem.nmse_db(fastem.Estimator(prior, receiver)(r), h) < -5


@pytest.mark.parametrize("header", ["user1,user2", ""])
def test_two_real_users(run, header):
    pilots = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]] * 3)
    np.savetxt("pilots.csv", pilots, "%d", ",", header=header, comments="")
    np.save("r.npy", fastem.Receiver(pilots, 0.3).observe(H.reshape(-1, 2, 8), 1))
    said = run(line := ESTIMATE.format("r.npy --pilot-file pilots.csv"))["said"]
    assert ("--users 2" in said) != bool(header) and (header or not run(f"{line} --users 2")["said"])
    assert fastem.nmse_db(np.load("h.npy").reshape(-1, 8), H) < -4


def test_a_parameter_beside_an_unreadable_array_is_named_as_its_option_takes_it(run):
    np.save("r.npy", R), np.savez("x.npz", a=RECEIVER.pilots, b=np.array([{}] * 99))
    said = run(ESTIMATE.format("r.npy --pilot-file x.npz"), 1)["said"]
    quiet(run, ESTIMATE.format(f"r.npy --pilot-file {re.search('pass (.*)', said)[1]}"))


def narrowband_slots(n_symbols):
    bits = np.random.default_rng(0).integers(2, size=(40, n_symbols, 2))
    return np.concatenate([R[:40], RECEIVER.observe_data(H[:40], fastem.modulate(bits), 2)], axis=1), bits


def test_sent_bits_in_ordinary_forms(run):
    r, bits = narrowband_slots(50)
    np.save("r.npy", r), np.save("flat.npy", bits.ravel() > 0), np.savetxt("a.csv", bits.reshape(40, -1), delimiter=",")
    Path("b.txt").write_text("".join(map(str, bits.ravel())))
    Path("c.csv").write_text(",bit\n" + "".join(f"{i},{b}\n" for i, b in enumerate(bits.ravel())))
    savemat("two.mat", {"tx": bits, "other": 1 - bits, "snr": 5})
    with h5py.File("tx.h5", "w") as file:
        file["tx"], file["snr"] = bits.reshape(-1, 2), 5
    line = "detect p.npz r.npy --noise-var 0.3 --qam 4 -o llr.npy --overwrite --sent"
    assert "two.mat:NAME" in run(f"{line} two.mat", 1)["said"]
    rates = {run(f"{line} {name}")["ber"] for name in ("flat.npy", "a.csv", "b.txt", "c.csv", "two.mat:tx", "tx.h5")}
    assert list(rates) == [pytest.approx(fastem.bit_error_rate(np.load("llr.npy"), bits))] and max(rates) < 0.05
    assert "contradict" in run(f"{line} two.mat:other")["said"]
    assert advised(run(f"{line} a.csv --symbols 49", 1)["said"], "--symbols") == "--symbols 50"


def test_data_are_not_taken_for_pilots(run):
    narrowband_slots(112)[0].tofile("r.cf32")
    said = run(line := "calibrate p.npz r.cf32 -o rx.json", 1)["said"]
    assert 0.2 < run(f"{line} {advised(said, '--symbols')}")["noise_var"] < 0.45


@pytest.fixture
def ofdm(run):
    """Slots of 13 symbols on 52 subcarriers around an empty DC."""
    taps, used, rng = fastem.simulate_scm(10, 8, 3, seed=0, n_taps=4).h, np.r_[-26:0, 1:27], np.random.default_rng(0)
    pilots = fastem.pilots_from_grid(np.exp(0.5j * np.pi * rng.integers(4, size=52)), n_subcarriers=64, used=used)
    receiver, bits = fastem.Receiver(pilots, 0.1, n_taps=4), rng.integers(2, size=(10, 13, 52, 2))
    receiver.save("rx.json"), np.save("tx.npy", bits)
    data = receiver.observe_data(taps, fastem.modulate(bits), 2, used=used)
    return np.concatenate([receiver.observe(taps, 1)[:, None], data], axis=1)


DETECT = (
    "detect white {} -n 8 --taps 4 --receiver rx.json --qam 4 --subcarriers 52 --sent tx.npy -o llr.npy --overwrite"
)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (1, 0, 2, 3), (2, 3, 1, 0)])
def test_an_arrays_axes_show_the_slots(run, ofdm, order):
    np.save("r.npy", ofdm.transpose(order))
    assert run(DETECT.format("r.npy"))["ber"] < 0.05


def test_a_stream_of_other_slots_is_not_recut(run, ofdm):
    ofdm.tofile("r.cf32")
    said = run(DETECT.format("r.cf32 --symbols 9"), 1)["said"]
    assert run(DETECT.format(f"r.cf32 {advised(said, '--symbols')}"))["ber"] < 0.05


def test_the_snr_is_that_of_the_mean_power_in_every_command(run):
    written = run("simulate -o h.npy -n 8 -t 4000 --path-loss-db 30 --snr-db 5 --observations r.npy")
    assert abs(10 * np.log10(np.mean(abs(np.load("h.npy")) ** 2) / written["noise_var"]) - 5) < 0.5
    run("fit h.npy -k 2 -o p.npz --overwrite")
    assert abs(run(f"calibrate p.npz r.npy --noise-var {written['noise_var']} -o rx.json")["snr_db"] - 5) < 0.5
