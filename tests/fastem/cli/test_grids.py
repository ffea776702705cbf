"""simulate and detect on resource grids."""

import re

import numpy as np
import pytest
from scipy.io import loadmat

import fastem

NR = "-n 16 --taps 4 -u 2 --prb 4 --fft-size 128 --qam 16 --cell-id 5 --carrier 3.4894e9"
SIMULATE, DETECT = f"simulate -o h.npy -t 4 --clusters 4 --snr-db 5 --sent tx.npy {NR}", f"-o llr.npz --overwrite {NR}"


@pytest.mark.parametrize(
    ("name", "bits"),
    [("r.bits", 1), ("r.cs8", 1), ("r.cu8", 3), ("r.cs16", 4), ("r.sigmf-meta", 2), ("r.mat", 2), ("r.npz", 1)],
)
def test_every_format_goes_from_simulate_to_detect(run, name, bits):
    written = run(f"{SIMULATE} --bits {bits} --first-slot 18 --frequency-offset 0.03 --slots {name}")
    found = run(
        f"detect white {name} {DETECT} --bits {bits} --first-slot 18 --sent tx.npy {written.get('read_with', '')}"
    )
    assert found["gmi"] > 2.8 and found["n_slots"] == 4 and abs(found["snr_db"] - 5) < 2.5 and not found["said"]


def test_a_grid_file_gives_the_librarys_result(run):
    run(f"simulate -o g.npy --save-grid grid.npz {NR}")
    assert run("info grid.npz")["n_bits"] == [2304, 2304]
    run("simulate -o h.npy -t 3 -n 16 --taps 4 --noise-var 0.3 --grid grid.npz --slots r.npy")
    run("detect white r.npy -n 16 --taps 4 --noise-var 0.3 --grid grid.npz -o llr.mat")
    receiver = fastem.SlotReceiver(fastem.load_grid("grid.npz"), fastem.white_prior(16, 4), None, 0.3)
    expected, found = receiver.solve(np.load("r.npy")), loadmat("llr.mat")
    np.testing.assert_array_equal(found["llr"], np.hstack(expected.llr))
    np.testing.assert_array_equal(found["h"], expected.h)


def test_slots_of_unequal_length(run):
    run(f"{SIMULATE} --spacing 60e3 --first-slot 3 --slots r.bits")
    assert run(f"detect white r.bits {DETECT} --spacing 60e3 --first-slot 3 --sent tx.npy")["gmi"] > 2.8


def test_a_capture_that_does_not_fit_gets_advice_that_works(run):
    run(f"{SIMULATE} --first-slot 6 --slots r.npy")
    r, right = np.load("r.npy").reshape(-1, 16), f"{DETECT} --first-slot 6 --drop-tail"
    assert "--first-slot 6" in run(f"detect white r.npy {DETECT}")["said"]
    assert "--qam 16" in run(f"detect white r.npy {right} --qam 4")["said"]
    assert "--carrier" in run(f"detect white r.npy {right} --carrier 0")["said"]
    assert "--cell-id" in run(f"detect white r.npy {right} --cell-id 6")["said"]
    assert "FFT size" in run(f"detect white r.npy {right} --fft-size 256", 1)["said"]
    np.save("swapped.npy", r.conj())
    assert "conjugate" in run(f"detect white swapped.npy {right}")["said"]
    for lost in (40, 1200):
        np.save("late.npy", r[lost:])
        said = run(f"detect white late.npy {right}")["said"]
        np.save("cut.npy", r[lost + int(re.search(r"cut (\d+)", said)[1]) :])
        assert not run(f"detect white cut.npy {right} {re.search('--first-slot .*', said)[0]}")["said"]
