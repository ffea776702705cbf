"""What a host program relies on: threads, forks, caches, flags and the C entry point."""

import ctypes
import multiprocessing
import pickle
import re
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import event

import fastem
import fastem_kernels
from fastem.common.threads import parallel_spans
from fastem.fitting import transforms
from fastem_kernels.adc import layouts
from fastem_kernels.entry import status as statuses
from fastem_kernels.runtime import compiler
from tests import support
from tests.support import PROBE

PRIOR, RECEIVER = support.random_prior(20, 4, "toeplitz"), support.receiver(5)
R = RECEIVER.observe(support.draw(PRIOR, 3000), 0)


@pytest.mark.parametrize("options", [{}, {"method": "ep"}, {"path": "fft"}, {"selection": "exact"}])
def test_many_threads_share_an_estimator_and_it_pickles(options):
    estimator = fastem.Estimator(PRIOR, RECEIVER, threads=2, **options)
    expected = estimator(R)
    with ThreadPoolExecutor(8) as pool:
        batches, singles = pool.map(estimator, [R] * 8), pool.map(estimator, R[:500])
        assert all((h == expected).all() for h in batches) and (np.array(list(singles)) == expected[:500]).all()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(estimator))(R), expected)


def test_the_gil_is_released():
    """With a long switch interval, the watcher can run only while the kernel has let go."""
    estimator = fastem.Estimator(PRIOR, support.receiver(5, 30), "em", tol=0, max_iter=300_000, threads=1)
    out, seen, go, interval = np.zeros(20, np.complex64), [], threading.Event(), sys.getswitchinterval()
    watcher = threading.Thread(target=lambda: (go.wait(), seen.append(out.any())))
    watcher.start()
    sys.setswitchinterval(60)
    try:
        go.set()
        estimator(R[0], out)
        during = list(seen)
    finally:
        sys.setswitchinterval(interval)
    watcher.join()
    assert during == [False] and out.any()


@pytest.mark.skipif(sys.platform == "win32", reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_keeps_estimating_on_threads():
    estimator = fastem.Estimator(PRIOR, RECEIVER, threads=2)
    expected = estimator(R)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sys.exit(int((estimator(R) != expected).any() or threading.active_count() < 2))
    )
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


def test_importing_compiles_nothing_and_using_leaves_the_host_alone():
    code = """
import os, sys, numpy, scipy.linalg, threadpoolctl
from numba.core import event
from numba.np.ufunc import parallel
before = dict(os.environ), threadpoolctl.threadpool_info()
with event.install_recorder("numba:compile") as compiled:
    from fastem import *
from fastem_kernels.runtime.compiler import ADDRESSES
print(len(compiled.buffer), len(ADDRESSES), "pyfftw" in sys.modules)
h, receiver = simulate_scm(2000, 8).h, Receiver([1, 1j], 1)
Estimator(fit_gmm(h, 2), receiver, threads=2)(receiver.observe(h))
same_pools = all(pool in threadpoolctl.threadpool_info() for pool in before[1])
print(before[0] == dict(os.environ), same_pools, parallel._is_initialized)
"""
    assert support.run_python(code).split() == ["0", "0", "False", "True", "True", "False"]


@pytest.mark.parametrize("selection", ["fast", "exact"])
def test_nothing_compiles_after_building(selection):
    estimator = fastem.Estimator(PRIOR, RECEIVER, selection=selection)
    before = len(compiler.ADDRESSES)
    with event.install_recorder("numba:compile") as compiled:
        for r in (
            R[:3],
            R[:3].astype(complex),
            R[:3, ::-1],
            np.broadcast_to(R[0], (3, 5, 20)),
            fastem.pack_bits(R[:3]),
        ):
            for call in (estimator, estimator.solve, estimator.responsibilities):
                call(r), call(r[0], noise_var=2), call(r, gain=np.float32(2))
        assert estimator.native().address
    assert not compiled.buffer and before == len(compiler.ADDRESSES)


def test_the_flags_keep_nan_checks_and_the_code_is_portable_and_never_allocates():
    assert not {"nnan", "ninf", "fast"} & compiler.FLAGS["fastmath"]
    code = """
import numba
from fastem_kernels.adc.one_bit import OneBit
from fastem_kernels.method.em import Em
from fastem_kernels.solver.solver import Solver
from fastem_kernels.runtime import machine
from fastem_kernels.runtime.compiler import llvm_modules
from fastem_kernels.runtime.table import TableType, virtual_signature
target = machine.target_machine(*machine.host())
for cls, name in ((OneBit, "slopes"), (Em, "solve"), (Solver, "solve")):
    modules = llvm_modules(getattr(cls, name), virtual_signature(TableType(cls, numba.float32), name), name)
    print(machine.optimised(machine.linked(modules, [name], target), target))
"""
    text = support.run_python(code)
    assert "<16 x float>" in text and not re.search(r"llvm\.x86|NRT_|malloc|\b(nnan|ninf)\b", text)


@pytest.fixture
def kernels_copy(tmp_path):
    return shutil.copytree(
        Path(fastem_kernels.__file__).parent, tmp_path / "fastem_kernels", ignore=shutil.ignore_patterns("__pycache__")
    )


def test_an_edited_callee_or_a_damaged_cache_runs_the_right_code(tmp_path, kernels_copy):
    def probe():
        return support.run_python(PROBE, tmp_path, NUMBA_CACHE_DIR=None)

    assert probe() == "2.773"
    stored = {path: path.stat().st_mtime_ns for path in kernels_copy.rglob("*.nbc")}
    assert probe() == "2.773" and stored and all(path.stat().st_mtime_ns == time for path, time in stored.items())
    for path in stored:
        path.write_bytes(path.read_bytes()[:-9])
    assert probe() == "2.773"
    callee = kernels_copy / "numerics/special.py"
    callee.write_text(
        callee.read_text("utf-8").replace("* power_of_two(whole)", "* power_of_two(whole) * 2.0"), "utf-8"
    )
    assert probe() == "3.466"


def test_no_folder_needs_to_be_writable(tmp_path, kernels_copy):
    (kernels_copy / "__pycache__").write_text("a file in the way, which stops even root")
    nowhere = dict.fromkeys(("HOME", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"))
    assert support.run_python(PROBE, tmp_path, **nowhere) == "2.773" and not list(tmp_path.rglob("*.nbc"))


def test_it_runs_on_a_cpu_without_wide_vectors():
    assert support.run_python(support.FIRST_ESTIMATE, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="") == "0.7071"


def test_fft_plans_keep_inputs_and_results_apart():
    inputs = [support.white(seed, 300, 12) for seed in range(8)]
    copies = [x.copy() for x in inputs]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda x: transforms.power_spectra(x, (1, 12)), inputs))
    np.testing.assert_array_equal(inputs, copies)
    np.testing.assert_allclose(results, abs(np.fft.fft(copies, norm="ortho")) ** 2, atol=1e-12)


def test_the_header_has_the_kernels_codes_and_zero_is_not_success():
    codes = {
        name: int(value)
        for name, value in re.findall(
            r"FASTEM_(\w+) = (-?\d)", Path(fastem.get_include(), "fastem.h").read_text("utf-8")
        )
    }
    assert codes.pop("INTERNAL_ERROR") == 0 < codes["OK"] and len(codes) == 11
    assert codes == {name: (vars(statuses) | vars(layouts))[name] for name in codes}


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_the_c_functions_results_and_status_codes(dtype):
    estimator = fastem.Estimator(PRIOR, RECEIVER, dtype=dtype)
    native, h = estimator.native(), np.empty(20, dtype)
    variance, workspace = np.empty(20, h.real.dtype), native.workspace()

    def call(r=R[0], layout=0, noise_var=1.0, out=h.ctypes.data):
        return native.function(
            native.context, r.ctypes.data, layout, noise_var, 1.0, out, variance.ctypes.data, workspace.ctypes.data
        )

    expected = estimator.solve(R[0])
    assert call() == statuses.OK and (h == expected.h).all() and (variance == expected.err_var).all()
    assert call(r=R[0] * np.nan) == statuses.BAD_OBSERVATION and call(noise_var=0.0) == statuses.BAD_NOISE
    assert call(layout=5) == call(out=None) == statuses.BAD_ARGUMENT


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
def test_the_c_example_runs_on_its_own_thread_while_python_holds_the_gil(tmp_path):
    source, library = Path(__file__).parents[2] / "docs/examples/embed.c", tmp_path / "embed.so"
    subprocess.run(
        [
            "cc",
            "-std=c11",
            "-Wall",
            "-Werror",
            "-shared",
            "-fPIC",
            "-pthread",
            f"-I{fastem.get_include()}",
            source,
            "-o",
            library,
        ],
        check=True,
    )
    estimator = fastem.Estimator(PRIOR, RECEIVER)
    native, bits, h = estimator.native(), fastem.pack_bits(R), np.empty((len(R), 20), np.complex64)
    function = ctypes.PyDLL(str(library)).estimate_all  # PyDLL keeps the GIL
    function.argtypes = [ctypes.c_size_t] * 7 + [ctypes.c_double, ctypes.c_size_t]
    status = function(
        native.address, native.context, native.workspace_bytes, bits.ctypes.data, *bits.shape, 20, 1.0, h.ctypes.data
    )
    assert status == statuses.OK and (h == estimator(R)).all()


def test_a_users_njit_loop():
    estimator = fastem.Estimator(PRIOR, RECEIVER)
    native, h = estimator.native(), np.empty((50, 20), np.complex64)
    estimate = native.jit

    @numba.njit
    def loop(r, h, workspace):
        return min([estimate(r[t], 1.0, 1.0, h[t], workspace) for t in range(len(h))])

    assert loop(R, h, native.workspace()) == statuses.OK and (h == estimator(R[:50])).all()
    assert loop(R, h, native.workspace()[:9]) == loop(R[:, :4].copy(), h, native.workspace()) == statuses.BAD_ARGUMENT


def test_njit_refuses_a_read_only_output():
    native, h = fastem.Estimator(PRIOR, RECEIVER).native(), np.zeros(20, np.complex64)
    h.flags.writeable = False
    assert native.jit(R[0], 1.0, 1.0, h, native.workspace()) == statuses.BAD_ARGUMENT and not h.any()


def test_the_cache_follows_numbas_settings_and_no_jit_is_named():
    code = "from fastem_kernels.runtime import cache; print(cache.settings())"
    assert support.run_python(code, NUMBA_OPT=0) != support.run_python(code, NUMBA_OPT=None)
    with pytest.raises(AssertionError, match="NUMBA_DISABLE_JIT is set"):
        support.run_python(support.FIRST_ESTIMATE, NUMBA_DISABLE_JIT=1)


def test_slow_work_is_cut_into_single_items_so_that_ctrl_c_gets_through():
    pieces = []
    parallel_spans(lambda start, stop: (pieces.append(stop - start), time.sleep(0.03))[1], 6, 2)
    assert pieces == [1] * 6
