"""Exports for other systems and hosts: Windows, macOS, MATLAB's interface in Octave, and strict C programs."""

import ctypes
import os
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import fastem
from fastem import cli
from tests import support

pytestmark = pytest.mark.skipif(
    not shutil.which("cc") or (sys.platform, platform.machine()) != ("linux", "x86_64"),
    reason="needs x86-64 Linux and cc",
)
PRIOR, RECEIVER = support.random_prior(20, 4, "toeplitz"), support.uplink_receiver()
H = support.draw(PRIOR, 12).reshape(6, 2, 20)
R, DATA = RECEIVER.observe(H, 0), support.block(RECEIVER, 20, 4, 19, 6, h=H)[2]
SELF_TESTS = """#include "estimator.h"
#include "detector.h"
#include "uplink.h"
int main(void) { return estimator_self_test() != 1 || detector_self_test() != 1 || uplink_self_test() != 1; }
"""


def needs(*tools):
    return pytest.mark.skipif(not all(map(shutil.which, tools)), reason=f"needs {tools}")


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def products():
    return fastem.Estimator(PRIOR, RECEIVER), fastem.Detector(RECEIVER, 20, 4), fastem.Uplink(PRIOR, RECEIVER, 4)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("with space")
    for product in products():
        product.export(folder, target="x86-64-v3", mex=True)
    return folder


def build(folder, source, compiler="cc"):
    (folder / "main.c").write_text(source)
    objects = [path.name for path in folder.glob("*.o")]
    call(compiler, "-std=c11", "-Wall", "-Werror", "main.c", *objects, "-lm", "-o", "main.exe", cwd=folder)
    return folder / "main.exe"


def test_a_host_may_trap_floating_point_exceptions(folder):
    source = "#define _GNU_SOURCE\n#include <fenv.h>\n" + SELF_TESTS.replace(
        "{ return", "{ feenableexcept(FE_ALL_EXCEPT); return"
    ).replace("!= 1; }", "!= 1 || fegetexcept() != FE_ALL_EXCEPT; }")
    assert call(build(folder, source)) == ""


@needs("valgrind")
def test_no_fresh_workspace_is_read(folder):
    source = re.sub(
        r"(\w+)_self_test\(\)", lambda m: f"{m[1]}_self_test_in(malloc({m[1].upper()}_SELF_TEST_BYTES))", SELF_TESTS
    )
    assert call("valgrind", "-q", "--error-exitcode=99", build(folder, "#include <stdlib.h>\n" + source)) == ""


def test_a_large_self_test_stays_off_the_stack(tmp_path):
    receiver = fastem.Receiver(fastem.one_bit_pilots(512, 2), 1.0)
    fastem.Estimator(PRIOR, receiver).export(tmp_path, "rx")
    program = build(tmp_path, '#include "rx.h"\nint main(void) { return rx_self_test() != 1; }\n')
    assert call("sh", "-c", f"ulimit -s 128 && {program}") == ""


def test_an_exported_ofdm_detector_equals_python(tmp_path):
    receiver = support.uplink_receiver(n_pilots=12, n_taps=2)
    detector = fastem.Detector(receiver, 20, 6, used=range(-4, 4))
    h, _, r = support.block(receiver, 20, 6, 3, used=range(-4, 4))
    library, h = ctypes.CDLL(detector.export(tmp_path, "rx", shared=True)[2]), h.astype(np.complex64)
    llr, workspace = np.empty_like(detector(r, h)), np.full(2**17, np.nan)
    arguments = ctypes.c_double(receiver.noise_var), h.ctypes, None, llr.ctypes, workspace.ctypes
    assert library.rx_detect(fastem.pack_bits(r).ctypes, 2, 3, *arguments) == 1
    np.testing.assert_allclose(llr, detector(r, h), atol=0.02)
    assert library.rx_detect(r.ctypes, 0, 0, *arguments) == -3


@needs("x86_64-w64-mingw32-gcc", "wine")
def test_windows_objects_link_and_pass_under_wine(tmp_path):
    for product in products():
        paths = product.export(tmp_path, target="x86-64-v3", system="windows", shared=True)
    assert paths[2].name == "uplink.dll" and b"uplink_receive" in paths[2].read_bytes()
    assert "chkstk" not in call("nm", "-u", paths[0])
    quiet = {"WINEPREFIX": str(tmp_path / "wine"), "WINEDEBUG": "-all"}
    environment = os.environ | quiet | {"WINEDLLOVERRIDES": "mscoree=;mshtml=;winemenubuilder.exe=;winedbg.exe="}
    call("wine", build(tmp_path, SELF_TESTS, "x86_64-w64-mingw32-gcc"), env=environment)


@pytest.mark.parametrize(("target", "cpu"), [("x86-64-v3", 0x01000007), ("aarch64", 0x0100000C)])
def test_a_macos_object_is_mach_o_with_its_symbols(tmp_path, target, cpu):
    code = fastem.Estimator(PRIOR, RECEIVER, "ls").export(tmp_path, "rx", target, system="macos")[0].read_bytes()
    assert np.frombuffer(code, "<u4", 4)[[0, 1, 3]].tolist() == [0xFEEDFACF, cpu, 1]
    assert all(f"_rx_{name}\0".encode() in code for name in ("estimate", "self_test", "self_test_in"))


@pytest.mark.parametrize(
    "options",
    [
        "--system macos --shared",
        "--system windows --target aarch64",
        "--system macos --target x86-64-v4",
        "--mex --name end",
    ],
)
def test_what_cannot_work_is_refused(tmp_path, options):
    PRIOR.save(tmp_path / "p.npz")
    assert cli.run(f"export {tmp_path}/p.npz --snr-db 5 -o {tmp_path}/out {options}".split()) == 1
    assert not (tmp_path / "out").exists()


def test_nothing_stale_or_clashing_is_left(tmp_path):
    estimator = fastem.Estimator(PRIOR, RECEIVER, "ls")
    estimator.export(tmp_path, "rx", shared=True, mex=True)
    with pytest.warns(UserWarning, match="librx.so"):
        estimator.export(tmp_path, "rx", overwrite=True)
    assert {path.name for path in tmp_path.iterdir()} == {"rx.o", "rx.h"}
    with pytest.raises(ValueError, match="not only in case"):
        estimator.export(tmp_path, "RX")
    estimator.export(tmp_path / "other", "RX")
    with pytest.raises(AssertionError, match="only in case"):
        build(tmp_path, '#include "rx.h"\n#include "other/RX.h"\nint main(void) { return 0; }\n')


def octave(script, folder):
    return call("octave-cli", "-q", "--no-history", "--eval", script, cwd=folder)


@needs("octave-cli", "mkoctfile")
def test_octave_gets_pythons_results_and_errors_by_name(folder):
    noise, gain = np.linspace(0.2, 0.5, 6), 1 + np.arange(12.0).reshape(6, 2) / 10
    savemat(folder / "in.mat", {"r": R.astype(complex), "data": DATA, "noise": noise, "gain": gain})
    wrong = {
        "estimator(r(:, 2:end, :))": "r has size (6, 7, 20); expected (..., 8, 20)",
        "estimator(real(r))": "r holds a value",
        "estimator({1})": "r is cell",
        "estimator(r, -1)": "noise_var",
        "estimator(r, [], 'best')": "gain is text",
        "estimator(r, [], ones(3))": "gain has size (3, 3)",
        "estimator()": "expected 1 to 3 arguments",
        "detector(data, h(1, :, :))": "h has size",
        "detector(data, h, -1)": "err_var is negative",
        "uplink(sparse(1), data)": "r_pilots is sparse",
    }
    script = """estimator_build; detector_build; uplink_build; load in.mat;
        [h, err_var] = estimator(r, noise, gain); inferred = estimator(reshape(r, 3, 2, 8, 20), [], 'auto');
        llr = detector(data, h, err_var); one = detector(squeeze(data(2, :, :)), squeeze(h(2, :, :)));
        [slot, aided] = uplink(r, data); save -v7 out.mat h err_var inferred llr one slot aided; help uplink;"""
    printed = octave(script + "".join(f"try; {line}; catch e; disp(e.message); end;" for line in wrong), folder)
    assert [text for text in (*wrong.values(), "(..., S, 2, 4)") if text not in printed] == []
    found, (estimator, detector, uplink) = loadmat(folder / "out.mat"), products()
    first, slot = estimator.solve(R, noise_var=noise, gain=gain), uplink.solve(R, DATA)
    expected = {"h": first.h, "err_var": first.err_var, "llr": detector(DATA, first.h, first.err_var)}
    expected |= {"one": detector(DATA[1], first.h[1]), "slot": slot.llr, "aided": slot.h}
    expected["inferred"] = estimator(R, gain="auto").reshape(3, 2, 2, 20, order="F")
    assert all(fastem.nmse_db(found[name], value) < -30 for name, value in expected.items())
    assert (found["h"].dtype, found["llr"].dtype) == (np.complex128, np.float32)


@needs("octave-cli", "mkoctfile")
def test_the_page_for_matlab_users(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (Path(__file__).parents[3] / "docs/matlab.md").read_text("utf-8")
    for line in re.findall(r"(?m)^fastem (.*)", page):
        assert cli.run(line.split()) == 0
    script = re.search(r"(?s)```matlab\n(.*?)```", page)[1]
    printed = octave(
        "function plot(varargin); end; function xlabel(x); end; function ylabel(x); end;" + script + "disp(nmse)",
        tmp_path,
    )
    nmse = np.array(re.findall(r"-\d+\.\d+", printed), float)
    assert len(nmse) == 4 and nmse[2] < -13 and nmse[0] > nmse[2] + 4
