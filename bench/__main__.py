"""Run the benchmarks and write the performance page: `python -m bench`. Run nothing else meanwhile."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from bench import machine, report

ROOT = Path(__file__).parent.parent
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+avx,+bmi2,+sse4.2"}


def run(selection, **environment):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "results.json"
        command = [
            sys.executable,
            "-m",
            "pytest",
            "-q",
            "bench",
            "--benchmark-enable",
            "--benchmark-quiet",
            f"--benchmark-json={path}",
        ]
        subprocess.run([*command, "-k", selection], cwd=ROOT, env=os.environ | environment, check=True)
        return json.loads(path.read_text())


def main():
    native = run("")
    narrow = (
        run("test_stage and not numpy or test_peak or (against_numpy and map)", **AVX2)
        if machine.vector_bits() > 256
        else None
    )
    report.write(native, narrow, ROOT / "docs")


if __name__ == "__main__":
    main()
