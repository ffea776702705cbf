"""The limits that a header states, a slot in C and in Octave, and programs that load or unwind an export."""

import ctypes
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import fastem
from fastem import cli
from tests import support
from tests.fastem.export.test_systems import PRIOR, RECEIVER, R, build, call, needs, octave, pytestmark  # noqa: F401

GRIDS = [fastem.nr_grid(3, 128, [0, 1], [2, 4], slot=slot) for slot in (0, 1)]
STACK = """#define _GNU_SOURCE
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include "rx.h"
static _Alignas(4096) unsigned char stack[1 << 20], memory[RX_SELF_TEST_BYTES], *top;
static void *run(void *status) { unsigned char here; top = &here; *(int *)status = rx_self_test_in(memory); return 0; }
int main(void) {
    pthread_attr_t options; pthread_t thread; int status = rx_self_test_in(memory), i = 0;
    memset(stack, 0xA5, sizeof stack);
    pthread_attr_init(&options), pthread_attr_setstack(&options, stack, sizeof stack);
    pthread_create(&thread, &options, run, &status), pthread_join(thread, 0);
    while (stack[i] == 0xA5) i++;
    printf("%ld %d", (long)(top - stack - i), RX_MAX_STACK_BYTES);
    return status != 1;
}
"""


def macro(header, name):
    return re.search(rf"#define RX_{name} (\S+)", header.read_text())[1]


def test_a_header_states_its_limits_and_a_call_tells_its_passes(tmp_path):
    PRIOR.save(tmp_path / "p.npz"), RECEIVER.save(tmp_path / "rx.json")
    line = f"export {tmp_path}/p.npz --receiver {tmp_path}/rx.json -o {tmp_path} --name rx --shared"
    assert cli.run(f"{line} --max-iter 3 --path fft --target x86-64".split()) == 0
    estimator, library = fastem.Estimator(PRIOR, RECEIVER, max_iter=3, path="fft"), ctypes.CDLL(tmp_path / "librx.so")
    stated = [macro(tmp_path / "rx.h", name) for name in ("MAX_ITER", "MAX_FLOPS", "PRIOR_ID")]
    assert stated == ["3", str(estimator.cost().max_flops), f'"{PRIOR.identifier}"']
    library.rx_prior_id.restype = ctypes.c_char_p
    assert library.rx_prior_id().decode() == PRIOR.identifier != support.scaled(PRIOR, 2).identifier
    workspace, h, passes = np.zeros(library.rx_workspace_bytes() // 8), np.empty((2, 20), np.complex64), []
    for r in R:
        codes = -(r.view(np.float32) < 0).astype(np.int8)
        arguments = ctypes.c_double(RECEIVER.noise_var), None, h.ctypes, None, workspace.ctypes
        assert library.rx_estimate(codes.ctypes, 3, *arguments) > 0
        passes.append(library.rx_passes(workspace.ctypes))
    assert passes == estimator.solve(R).n_iter.tolist()
    assert "ymm" not in call("objdump", "-d", tmp_path / "rx.o")
    used, bound = map(int, call(build(tmp_path, STACK)).split())
    assert 0 < used < bound


def test_every_entry_point_has_unwind_data_with_no_assembler(tmp_path):
    estimator = fastem.Estimator(PRIOR, RECEIVER, "ls")
    linux, windows = (estimator.export(tmp_path / s, "rx", "x86-64-v3", system=s)[0] for s in ("linux", "windows"))
    starts = {int(line.split()[0], 16) for line in call("nm", "-g", "--defined-only", linux).splitlines()}
    covered = {int(start, 16) for start in re.findall(r"pc=([0-9a-f]+)", call("readelf", "-wf", linux))}
    assert starts < covered and b".pdata" in windows.read_bytes()


def test_a_running_program_swaps_its_prior(tmp_path):
    priors = PRIOR, fastem.white_prior(20)
    paths = [
        fastem.Estimator(p, RECEIVER).export(tmp_path / str(i), "rx", shared=True)[2] for i, p in enumerate(priors)
    ]
    call(
        "cc",
        "-Wall",
        "-Werror",
        Path(__file__).parents[3] / "docs/examples/export/swap.c",
        "-ldl",
        "-o",
        tmp_path / "swap",
    )
    assert call(tmp_path / "swap", *paths).split() == [prior.identifier for prior in priors]


@pytest.fixture(scope="module")
def slot(tmp_path_factory):
    folder, receiver = tmp_path_factory.mktemp("slot"), fastem.SlotReceiver(GRIDS[0], fastem.white_prior(12, 2))
    h = support.white(np.random.default_rng(0), 2, 2, 12)
    receiver.export(folder, "rx", shared=True, mex=True)
    r = np.array([support.slot(grid, h, 1.0, offsets=0.02)[0] for grid in GRIDS])
    return folder, r, receiver.solve(r, pilots=[grid.pilots for grid in GRIDS])


def test_a_slot_in_c_takes_new_pilots(slot):
    folder, r, expected = slot
    library, llr, report = ctypes.CDLL(folder / "librx.so"), np.empty(sum(GRIDS[1].n_bits), np.float32), np.empty(6)
    workspace, pilots = np.full(library.rx_workspace_bytes() // 8, np.nan), GRIDS[1].pilots.astype(np.complex64)
    arguments = ctypes.c_double(0), pilots.ctypes, llr.ctypes, None, None, report.ctypes, workspace.ctypes
    assert library.rx_receive_slot(fastem.pack_bits(r[1]).ctypes, 2, *arguments) > 0 and library.rx_self_test() == 1
    assert support.error(llr, np.hstack(expected.llr)[1]) < 0.03 and library.rx_passes(workspace.ctypes) >= 3 * 14
    np.testing.assert_allclose(report[3:], [expected.misfit[1], *expected.frequency_offset[1]], atol=0.01)
    used, bound = map(int, call(build(folder, STACK)).split())
    assert 0 < used < bound


@needs("octave-cli", "mkoctfile")
def test_a_slot_in_octave(slot):
    folder, r, expected = slot
    savemat(folder / "in.mat", {"r": r, "pilots": np.array([grid.pilots for grid in GRIDS])})
    script = "rx_build; load in.mat; [llr, h, err_var, report] = rx(r, [], pilots); one = rx(squeeze(r(1, :, :)));"
    octave(script + "save -v7 out.mat llr h err_var report one", folder)
    found, llr = loadmat(folder / "out.mat"), np.hstack(expected.llr)
    wanted = {"llr": llr, "one": llr[:1], "h": expected.h, "err_var": expected.err_var}
    assert all(support.error(found[name], value) < 0.03 for name, value in wanted.items())
    np.testing.assert_allclose(found["report"][:, 4:], expected.frequency_offset, atol=1e-3)
    call("mkoctfile", "--mex", "-c", "-Wall", "-Wextra", "-Werror", "rx_mex.c", "-o", "gateway.obj", cwd=folder)


@needs("octave-cli", "mkoctfile")
def test_octave_takes_gains_in_pythons_shapes_under_any_name(tmp_path):
    estimator = fastem.Estimator(PRIOR, RECEIVER)
    estimator.export(tmp_path / "build", "gate", mex=True)
    gains = {"column": np.array([[0.1], [10.0]]), "row": np.array([[0.1, 10.0]])}
    savemat(tmp_path / "in.mat", {"r": R[:2]} | gains)
    script = "addpath('build'); lastwarn(''); gate_build; disp(lastwarn); load in.mat;"
    script += "column = gate(r, [], column); row = gate(r, [], row); save -v7 out.mat column row"
    assert not octave(script, tmp_path).strip()
    found = loadmat(tmp_path / "out.mat")
    assert all(support.error(found[name], estimator(R[:2], gain=gain)) < 0.03 for name, gain in gains.items())
    call("mkoctfile", "--mex", "-c", "-Wall", "-Wextra", "-Werror", "gate_mex.c", cwd=tmp_path / "build")
    for name in ("mex", "endif", "string"):
        with pytest.raises(ValueError, match="MATLAB, Octave or their C headers"):
            estimator.export(tmp_path, name, mex=True)
