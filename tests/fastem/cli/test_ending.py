"""A command or a compilation that is cut off, or runs in a strange place."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import fastem
from tests import support

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")
COMMAND = [sys.executable, "-m", "fastem"]
BUILD = """
import numpy as np
import fastem
def build():
    estimator = fastem.Estimator(fastem.white_prior(4), fastem.Receiver(fastem.spiral_pilots(4), 1.0), "ls")
    print(np.isfinite(estimator(np.full((50000, 4, 4), 1 + 1j))).all())
"""


def test_sigterm_leaves_nothing(run):
    fastem.white_prior(16).save("p.npz")
    np.random.default_rng(0).integers(256, size=32 * 600_000, dtype=np.uint8).tofile("r.bits")
    line = "estimate p.npz r.bits -p 8 --snr-db 0 --threads 1 -o h.npz"
    with subprocess.Popen([*COMMAND, *line.split()]) as job:
        while job.poll() is None and not list(Path().glob(".*.part*")):
            time.sleep(0.01)
        job.terminate()
    assert job.returncode == 128 + signal.SIGTERM and {path.name for path in Path().iterdir()} == {"p.npz", "r.bits"}


@pytest.mark.parametrize("name", ["h.npy", "h.npz", "h.mat"])
def test_a_failed_write_names_its_file(run, name):
    import resource

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    done = subprocess.run([*COMMAND, "simulate", "-t", "500", "-o", name], capture_output=True, preexec_fn=limit)
    assert done.returncode == 1 and name.encode() in done.stderr and not list(Path().iterdir())


def test_a_notebooks_backend_is_not_needed(run):
    fastem.white_prior(4, 2).save("p.npz")
    subprocess.run([*COMMAND, "info", "p.npz", "--plot", "p.png"], env=os.environ | {"MPLBACKEND": "gone"}, check=True)
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_compiling_survives_ctrl_c_and_the_end_of_the_main_thread(tmp_path):
    code = """
import itertools, signal, threading
from llvmlite.binding import ffi
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.alarm(200)
calls = itertools.count()
ffi.register_lock_callback(lambda: next(calls) == 40 and signal.raise_signal(signal.SIGINT), lambda: None)
try:
    build()
except KeyboardInterrupt:
    print("interrupted")
threading.Thread(target=lambda: (threading.main_thread().join(), build())).start()
"""
    assert support.run_python(BUILD + code, NUMBA_CACHE_DIR=tmp_path).split() == ["interrupted", "True"]
