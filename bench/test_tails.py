"""The slowest calls, from Python and from C, beside calls that do no work of ours."""

import shutil
import subprocess
import time
from pathlib import Path

import numba
import numpy as np
import pytest

import fastem


@numba.njit(nogil=True)
def spin(count):
    x = 1.0
    for _ in range(count):
        x = x * 0.999 + 1.0
    return x


def seconds(function, x):
    start = time.perf_counter()
    function(x)
    return time.perf_counter() - start


@pytest.mark.parametrize(
    "name", ["an empty compiled call", "a compiled loop as long as a call", "one observation repeated", "Python"]
)
def test_from_python(case, record, name):
    receiver, _, r = case.scene()
    function, inputs = fastem.Estimator(case.prior(), receiver, threads=1), r[:1] if "repeated" in name else r
    if "compiled" in name:
        ours, unit = (np.median([seconds(*pair) for _ in range(20)]) for pair in ((function, r[0]), (spin, 10_000)))
        function, inputs = spin, [int(10_000 * ours / unit) * ("loop" in name)]
    assert np.isfinite(record(function, inputs, "tails", name, "time", rounds=50_000)).all()


def test_a_python_batch(case, record):
    receiver, _, r = case.scene()
    estimator = fastem.Estimator(case.prior(), receiver, threads=1)
    assert np.isfinite(
        record(estimator, [r], "tails", "a Python batch, for each observation", "time", per=len(r), rounds=25)
    ).all()


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
def test_from_c(case, record, tmp_path):
    receiver, _, r = case.scene()
    fastem.Estimator(case.prior(), receiver).export(tmp_path, "uplink")
    r.tofile(tmp_path / "r.bin")
    source = Path(__file__).with_name("caller.c")
    subprocess.run(["cc", "-O2", "-I.", source, "uplink.o", "-lm", "-o", "caller"], cwd=tmp_path, check=True)

    def run(rounds):
        return subprocess.check_output([tmp_path / "caller", tmp_path / "r.bin", str(rounds)], env={})

    calls = [1e-9 * int(line) for line in run(case.size(50_000, 5)).split()]
    record(run, [0], "once", "a new C process to its first estimate", "time", rounds=20, c_calls=calls)
    assert min(calls) > 0
