"""Exports, in programs that hold no Python."""

import ctypes
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fastem
from fastem import cli
from fastem.priors.path_loss import PathLoss
from tests import support

pytestmark = pytest.mark.skipif(
    not shutil.which("cc") or sys.platform != "linux", reason="needs Linux and a C compiler"
)
EXAMPLE = Path(__file__).parents[3] / "docs/examples/export"
PRIOR, RECEIVER = support.random_prior(20, 4, "toeplitz"), support.receiver(5)
R = RECEIVER.observe(support.draw(PRIOR, 40), 0)
SELF_TEST = '#include "uplink.h"\nint main(void) { return 10 + uplink_self_test(); }\n'


def needs(*tools):
    return pytest.mark.skipif(not all(map(shutil.which, tools)), reason=f"needs {tools}")


def call(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


def self_test(folder, compiler=("cc",), runner=()):
    (folder / "test.c").write_text(SELF_TEST)
    call(
        *compiler,
        "-Wall",
        "-Wextra",
        "-Werror",
        "-pedantic",
        "test.c",
        "-x",
        "none",
        "uplink.o",
        "-lm",
        "-o",
        "test",
        cwd=folder,
    )
    return subprocess.run([*runner, folder / "test"], capture_output=True).returncode - 10


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    fastem.Estimator(PRIOR, RECEIVER).export(folder, "uplink", shared=True)
    fastem.pack_bits(R).tofile(folder / "r.bits")
    return folder


def agrees(path):
    return support.error(np.fromfile(path, np.complex64).reshape(40, 20), fastem.Estimator(PRIOR, RECEIVER)(R)) < 1e-4


def test_the_object_is_self_contained(folder):
    undefined, defined = (
        set(call("nm", "-j", *flags, folder / "uplink.o").split()) for flags in (["-u"], ["-g", "--defined-only"])
    )
    assert undefined <= {
        "erfc",
        "exp",
        "log",
        "log2",
        "pow",
        "memset",
        "memcpy",
        "memmove",
        "rintf",
        "_GLOBAL_OFFSET_TABLE_",
    }
    assert defined == {
        f"uplink_{name}" for name in ["estimate", "passes", "prior_id", "workspace_bytes", "self_test", "self_test_in"]
    }
    sections = {
        line.split()[0] for line in call("size", "-A", folder / "uplink.o").splitlines() if line.startswith(".")
    }
    assert not sections & {".data", ".tbss"} and "TEXTREL" not in call("readelf", "-d", folder / "libuplink.so")
    assert not any(path.encode() in (folder / "uplink.o").read_bytes() for path in (sys.prefix, "fastem_kernels"))


def test_the_header_is_c11_and_cpp17_and_the_self_test_notices_damage(folder, tmp_path):
    assert self_test(folder, ("cc", "-std=c11")) == 1
    if shutil.which("c++"):
        assert self_test(folder, ("c++", "-std=c++17", "-x", "c++")) == 1
    code, pilots = (folder / "uplink.o").read_bytes(), (RECEIVER.pilots / 5**0.5).astype(np.complex64)
    assert pilots.tobytes() in code
    (tmp_path / "uplink.o").write_bytes(code.replace(pilots.tobytes(), pilots.conj().tobytes()))
    shutil.copy(folder / "uplink.h", tmp_path)
    assert self_test(tmp_path) == -6


def test_the_same_inputs_give_the_same_bytes_and_nothing_is_replaced_unasked(folder, tmp_path):
    code = f"""
import fastem
from tests import support
fastem.Estimator(support.random_prior(20, 4, "toeplitz"), support.receiver(5)).export({str(tmp_path)!r}, "uplink")"""
    support.run_python(code, EXAMPLE.parents[2], PYTHONHASHSEED=7)
    assert all((tmp_path / name).read_bytes() == (folder / name).read_bytes() for name in ("uplink.o", "uplink.h"))
    estimator = fastem.Estimator(PRIOR, RECEIVER)
    with pytest.raises(FileExistsError, match="overwrite"):
        estimator.export(tmp_path, "uplink")
    for options, message in (
        ({"name": "up-link"}, "C identifier"),
        ({"name": "int"}, "C identifier"),
        ({"target": "arm"}, "'aarch64'"),
    ):
        with pytest.raises(ValueError, match=message):
            estimator.export(tmp_path, **options)


def test_a_missing_compiler_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(FileNotFoundError, match="no C compiler"):
        fastem.Estimator(PRIOR, RECEIVER).export(tmp_path, shared=True)
    assert not list(tmp_path.iterdir())


@needs("cmake")
def test_the_cmake_example(folder, tmp_path):
    call("cmake", "-S", EXAMPLE, "-B", tmp_path, f"-DEXPORT={folder}")
    call("cmake", "--build", tmp_path)
    call(tmp_path / "receive", folder / "r.bits", tmp_path / "h.bin", env={})
    assert agrees(tmp_path / "h.bin")


def test_the_ctypes_example_needs_no_packages(folder, tmp_path):
    call(sys.executable, "-S", EXAMPLE / "with_ctypes.py", folder, folder / "r.bits", tmp_path / "h.bin")
    assert agrees(tmp_path / "h.bin")


def test_users_taps_few_bits_and_a_front_end_in_double_precision(tmp_path):
    taps = fastem.simulate_scm(200, 6, 2, seed=0, n_taps=3).h
    front = {"offset": 0.1 * support.white(0, 6), "response": np.arange(6.0) / 3, "n_taps": 3}
    receiver = fastem.Receiver(support.white(1, 12, 2), 0.3, fastem.Quantizer.uniform(2, 2.0), **front)
    estimator = fastem.Estimator(fastem.fit_wideband(taps, 1, max_iter=2), receiver, dtype=np.complex128)
    library = ctypes.CDLL(estimator.export(tmp_path, "wide", shared=True)[2])
    r, gain, h, variance = (
        receiver.observe(taps[:2], 0),
        np.array([2.0, 0.5]),
        np.empty((2, 3, 6), complex),
        np.empty((2, 3, 6)),
    )
    workspace, expected = estimator.native().workspace(), estimator.solve(r, gain=gain)
    arguments = r.ctypes, 0, ctypes.c_double(0.3), gain.ctypes, h.ctypes, variance.ctypes
    assert library.wide_self_test() == library.wide_estimate(*arguments, workspace.ctypes) == 1
    assert support.error(h, expected.h) < 1e-9 and support.error(variance, expected.err_var) < 1e-9
    assert library.wide_estimate(*arguments, None) == -3


@needs("aarch64-linux-gnu-gcc", "qemu-aarch64")
def test_the_command_exports_for_arm(tmp_path):
    PRIOR.save(tmp_path / "p.npz")
    assert cli.run(f"export {tmp_path}/p.npz --snr-db 5 -o {tmp_path} --name uplink --target aarch64".split()) == 0
    assert self_test(tmp_path, ("aarch64-linux-gnu-gcc", "-static"), ("qemu-aarch64",)) == 1


@needs("qemu-x86_64", "valgrind")
@pytest.mark.skipif(platform.machine() != "x86_64", reason="x86 only")
def test_an_old_cpu_gets_a_status_and_valgrind_finds_nothing(tmp_path):
    fastem.Estimator(PRIOR, RECEIVER).export(tmp_path, "uplink", "x86-64-v3")
    assert self_test(tmp_path, runner=("qemu-x86_64", "-cpu", "Nehalem")) == -5
    assert self_test(tmp_path, runner=("valgrind", "--error-exitcode=99")) == 1
    fastem.Estimator(PRIOR, RECEIVER).export(tmp_path, "uplink", "x86-64-v4", overwrite=True)
    assert self_test(tmp_path, runner=("qemu-x86_64", "-cpu", "Haswell")) == -5


def test_tables_that_cannot_infer_gains_warn_under_path_loss(tmp_path):
    base = support.random_prior(4, 2)
    prior = fastem.GaussianMixture(base.weights, base.parts, None, PathLoss(-1.0, 2.0))
    with pytest.warns(UserWarning, match="only for a gain of 1"):
        fastem.Estimator(prior, support.receiver(), "blmmse").export(tmp_path)
