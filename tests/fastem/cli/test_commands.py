import json
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import fastem
from fastem import cli
from fastem.audit import counts, scaling
from fastem.cli import blocks
from fastem.common import choices
from fastem.engine.tables.methods import METHODS
from fastem.priors.covariance import STRUCTURES
from tests import support


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        """Return the JSON on success, and standard error otherwise or when asked for None."""
        found, output = cli.run([*line.split(), "--json", "--quiet"]), capsys.readouterr()
        assert found == (status or 0), output.err
        return json.loads(output.out) if status == 0 else output.err

    run("simulate -o h.mat -t 1500 -n 8 --observations r.npy -p 4 --snr-db 5")
    run("fit h.mat -o prior.npz -k 4 --structure toeplitz")
    return run


@pytest.mark.quick
def test_estimates_in_chunks_are_the_librarys(run, monkeypatch):
    monkeypatch.setattr(blocks, "CHUNK_SAMPLES", 32 * 400)
    r, prior = np.load("r.npy"), fastem.load_prior("prior.npz")
    expected = fastem.Estimator(prior, fastem.Receiver(fastem.spiral_pilots(4), 0.3)).solve(r)
    fastem.pack_bits(r).tofile("r.bits")
    np.save("pilots.npy", fastem.spiral_pilots(4))
    for source, target in (
        ("r.npy -p 4", "e.npy"),
        ("r.bits -p 4", "e.npz"),
        ("r.npy --pilot-file pilots.npy", "e.mat"),
    ):
        assert run(f"estimate prior.npz {source} --noise-var 0.3 -o {target}")["n_observations"] == 1500
        np.testing.assert_array_equal(fastem.load_channels(target), expected.h)
    np.testing.assert_array_equal(loadmat("e.mat")["err_var"], expected.err_var)
    assert fastem.nmse_db(expected.h, loadmat("h.mat")["h"]) < -7


def test_a_failure_late_in_a_capture_leaves_the_old_output(run, monkeypatch):
    monkeypatch.setattr(blocks, "CHUNK_SAMPLES", 32 * 400)
    r = np.load("r.npy")
    r[1300] = np.nan
    np.save("r.npy", r)
    Path("e.npz").write_text("old")
    before = set(Path().iterdir())
    assert "exists" in run("estimate prior.npz r.npy -p 4 --snr-db 5 -o e.npz", 1)
    assert "from observation 1200: r[100, 0, 0]" in run(
        "estimate prior.npz r.npy -p 4 --snr-db 5 -o e.npz --overwrite", 1
    )
    assert Path("e.npz").read_text() == "old" and set(Path().iterdir()) == before


@pytest.mark.parametrize(
    "how",
    [
        "h.mat --structure factor --rank 2",
        "h.mat --structure circulant --array-shape 2x4 --normalize",
        "r.npy --quantized -p 4 --snr-db 5",
        "h.mat --structure vae --epochs 4 --snr-db 5",
    ],
)
def test_every_prior_is_fitted_described_costed_and_evaluated(run, how):
    if "vae" in how:
        pytest.importorskip("torch")
    fitted = run(f"fit {how} -k 4 -o new.npz")
    assert run("info new.npz") | {"output": "new.npz"} == fitted
    assert run("cost --prior new.npz")["n_parameters"] == fitted["n_parameters"]
    rows = run("evaluate new.npz h.mat --compare prior.npz --snr-db 5 -p 4 --bits 2 --plot p.pdf --csv t.csv")["rows"]
    assert {"new, map", "prior, map"} <= {row["label"] for row in rows} and all(row["nmse_db"] < -7 for row in rows)
    assert Path("p.pdf").read_bytes().startswith(b"%PDF") and Path("t.csv").exists()


def test_fit_warns_of_a_mean_and_of_the_wrong_structure(run):
    h = loadmat("h.mat")["h"]
    np.save("mean.npy", h + 1)
    np.save("uneven.npy", h * np.geomspace(0.2, 2, 8))
    assert run("fit h.mat -k 2 --structure toeplitz -o a.npz", None) == ""
    assert "fastem: warning: the channels' mean" in run("fit mean.npy -k 2 -o b.npz", None)
    assert "is not toeplitz" in run("fit uneven.npy -k 2 --structure toeplitz -o c.npz", None)


def test_a_capture_in_physical_units_from_fit_through_calibrate_to_estimate(run):
    site = "-n 16 --power 1e-10 --path-loss-db 20"
    np.save("offset.npy", 4e-6 * support.white(0, 16))
    np.save("response.npy", 1.0 * (np.arange(16) != 3))
    run(f"simulate -o site.npy -t 4000 {site}")
    front = "--offset-file offset.npy --response-file response.npy"
    run(f"simulate -o t.npy -t 800 --seed 1 {site} --observations c.npy --noise-var 5e-11 {front}")
    assert run("fit site.npy -k 8 --structure toeplitz --max-iter 20 -o p.npz")["path_loss_db"][1] > 5
    said = run("estimate p.npz c.npy --pilot-axis 1 --noise-var 5e-11 -o bad.npy", None)
    assert "DC offset" in said and "[3] hold only noise" in said
    found = run("calibrate p.npz c.npy --pilot-axis 1 -o rx.json --plot rx.png")
    assert found["noise_only_antennas"] == [3] and 4e-11 < found["noise_var"] < 6.3e-11 and Path("rx.png").exists()
    assert run("estimate p.npz c.npy --pilot-axis 1 --receiver rx.json -o e.npz", None) == ""
    assert fastem.nmse_db(np.load("e.npz")["h"], np.load("t.npy")) < -10 and np.load("e.npz")["gain"].shape == (800,)
    assert run("evaluate p.npz t.npy --receiver rx.json")["rows"][0]["nmse_db"] < -10
    assert "both describe" in run("estimate p.npz c.npy --pilot-axis 1 --receiver rx.json -p 4 -o f.npz", 2)


def test_a_normalized_prior_in_other_units_names_a_remedy_that_works(run):
    np.save("small.npy", h := 1e-5 * loadmat("h.mat")["h"])
    assert "--gain" in run("estimate prior.npz r.npy -p 4 --noise-var 3e-11 -o a.npy", None)
    assert run("estimate prior.npz r.npy -p 4 --noise-var 3e-11 --gain 1e-10 -o b.npy", None) == ""
    assert fastem.nmse_db(np.load("b.npy"), h) < -7
    assert "--gain 1e-10" in run("evaluate prior.npz small.npy --snr-db 5", None)
    assert run("evaluate prior.npz small.npy --snr-db 5 --gain 1e-10")["rows"][0]["nmse_db"] < -7


def test_info_on_data(run):
    assert run("info h.mat")["n_antennas"] == 8
    assert "--antenna-axis" in run("info r.npy")["not_read_as_channels"]


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("fit missing.mat -o a.npz", 1),
        ("fit h.mat -o prior.npz", 1),
        ("fit h.mat -o no/a.npz", 1),
        ("fit h.mat -o a.npz --max-bytes 1k", 1),
        ("fit h.mat -o a.npz -k few", 2),
        ("estimate h.mat r.npy -o e.npy --snr-db 0", 1),
        ("estimate prior.npz r.npy -o e.npy --snr-db 0", 1),
        ("estimate prior.npz r.npy -o e.npy", 2),
        ("evaluate prior.npz r.npy --antenna-axis 1", 1),
        ("cost --path fft", 1),
    ],
)
@pytest.mark.quick
def test_errors_take_one_line(run, line, status):
    message = run(line, status)
    assert message.startswith("fastem: error: ") and message.count("\n") == 1


def test_demo(run):
    rows = [row for row in run("demo -t 3000")["rows"] if row["snr_db"] == 0]
    assert rows[0]["nmse_db"] > rows[1]["nmse_db"] + 5 and Path("fastem-demo.png").exists()


def test_the_status_of_cost_check_is_about_our_counts(run, monkeypatch):
    assert run("cost -k 2 -n 8")["n_parameters"] == 130
    monkeypatch.setattr(
        scaling, "SWEEPS", {size: (name, values[:2]) for size, (name, values) in scaling.SWEEPS.items()}
    )
    monkeypatch.setattr(counts, "compare_all", lambda: [counts.Comparison("a", 1, 1, True)])
    assert [(e["subject"], e["size"]) for e in run("cost --check")["exponents"] if not e["holds"]] == [
        ("work, exact selection", "P")
    ]
    monkeypatch.setattr(counts, "compare_all", lambda: [counts.Comparison("a", 1, 2, False)])
    run("cost --check", 1)


def test_help_has_examples_and_imports_nothing_heavy():
    code = "import sys; from fastem import cli\nfor c in cli.cli.commands: cli.run([c, '--help'])"
    text = support.run_python(code + "\nprint('numpy' in sys.modules)")
    assert text.count("Example") == len(cli.cli.commands) and text.endswith("False")
    assert set(choices.METHODS) == set(METHODS) and set(choices.STRUCTURES) == set(STRUCTURES)


def test_several_users_from_simulate_to_evaluate(run):
    run("simulate -o u.npy -t 200 -n 8 --seed 1 --users 3 -p 12 --snr-db 5 --observations ur.npy")
    assert run("estimate prior.npz ur.npy --users 3 -p 12 --snr-db 5 -o u.npz", None) == ""
    assert fastem.nmse_db(np.load("u.npz")["h"], np.load("u.npy")) < -8 and np.load("u.npz")["gain"].shape == (200, 3)
    ours, baseline = run("evaluate prior.npz h.mat --users 3 -p 12 --snr-db 5 -t 600 --plot u.png")["rows"]
    assert ours["nmse_db"] < baseline["nmse_db"] - 1 and ours["sum_rate"] > baseline["sum_rate"]
    assert run("cost --users 4")["flops"]["e_step"] > 0 < run("cost --prior prior.npz --users 2")["n_iter"]


def test_wideband_from_subcarriers_to_a_capture_with_its_prefix(run):
    run("simulate -o w.npy -t 400 -n 8 --clusters 3 --taps 4 -p 32 --snr-db 0 --observations wr.npy")
    h, r = np.load("w.npy"), np.load("wr.npy")
    np.save("f.npy", fastem.to_subcarriers(h, 32, used=np.arange(4, 28), centred=True, n_early=1).swapaxes(1, 2))
    np.concatenate([r[:, -5:], r], axis=1).tofile("w.cf32")
    grid = "--subcarrier-axis 2 --antenna-axis 1 --fft-size 32 --early-taps 1"
    assert run(f"fit f.npy {grid} --taps 4 -k 4 --max-iter 10 -o w.npz")["n_taps"] == 4
    assert run("estimate w.npz w.cf32 -p 32 --cyclic-prefix 5 --snr-db 0 -o e.npy", None) == ""
    assert fastem.nmse_db(np.load("e.npy"), h) < -7
    ours, baseline = run("evaluate w.npz w.npy --tap-axis 1 --antenna-axis 2 -p 32 --snr-db 0")["rows"]
    assert ours["nmse_db"] < baseline["nmse_db"] - 1


def test_an_output_is_never_an_input(run):
    np.save("pilots.npy", fastem.spiral_pilots(4))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for line in (
        "estimate prior.npz r.npy -p 4 --snr-db 5 -o ./r.npy",
        "estimate prior.npz r.n*y -p 4 --snr-db 5 -o r.npy",
        "estimate prior.npz r.npy -p 4 --snr-db 5 -o prior.npz",
        "estimate prior.npz r.npy --pilot-file pilots.npy:pilots --snr-db 5 -o pilots.npy",
        "fit . -o h.mat",
        "evaluate prior.npz h.mat --csv h.mat",
    ):
        assert "also an input" in run(f"{line} --overwrite", 1)
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


def test_transposed_pilots_and_a_wild_snr_are_named(run):
    np.save("pilots.npy", fastem.one_bit_pilots(4, 2).T)
    assert "transpose" in run("estimate prior.npz r.npy --pilot-file pilots.npy -u 2 --snr-db 5 -o e.npy", 1)
    assert "out of range" in run("estimate prior.npz r.npy -p 4 --snr-db -4000 -o e.npy", 1)


def test_fit_says_what_it_chose_and_the_flag_overrules_it(run, capsys):
    for flag, words in (("", "path loss: none"), ("--path-loss", "power varies by")):
        assert cli.run(f"fit h.mat -o other.npz -k 2 --overwrite -q {flag}".split()) == 0
        assert words in capsys.readouterr().out


def test_no_summary_is_cut_off(capsys):
    assert cli.run(["--help"]) == 0
    assert not [line for line in capsys.readouterr().out.partition("Commands:")[2].splitlines() if line.endswith("...")]
