"""Write an export."""

import os
import re
import shlex
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from fastem.common import checks
from fastem.engine.calls.batch import read_batch
from fastem.engine.calls.dispatcher import Dispatcher
from fastem.engine.cost.stages import typical_observations
from fastem.export.header import header
from fastem.export.object import Object
from fastem.export.targets import Target, find_target
from fastem.storage.atomic import PathLike, check_target, replacing
from fastem_kernels.entry.self_test import SelfTest

STOP_SHARE = 0.02  # of the error variance: what one pass more or less may change, under the default stop
KEYWORDS = """auto bool break case char const continue default do double else enum extern false float for goto if inline
    int long register restrict return short signed sizeof static struct switch true typedef union unsigned void
    volatile while"""


def _self_test(dispatcher: Dispatcher) -> SelfTest:
    """Another CPU rounds otherwise, and may then stop an iteration earlier or later."""
    runner, r = dispatcher.runner, typical_observations(dispatcher.prior, dispatcher.receiver)[0]
    batch, out = (
        read_batch(
            r, dispatcher.receiver, dispatcher.design.n, None, "auto" if runner.pipeline.default_gain < 0 else 1.0
        ),
        runner.outputs("estimate", 1, described=True),
    )
    runner.run("estimate", batch, out)
    tol, energy = dispatcher.method.tol, float(np.sum(out.h.astype(float) ** 2))
    allowed = max(
        max(2 * (tol or 0.0), 1e-3) ** 2 * energy, (tol is None) * STOP_SHARE * float(out.err_var.sum(dtype=float))
    )
    return SelfTest(
        pipeline=runner.pipeline, r=r.ravel().view(np.uint8), expected=out.h[0], size=out.h.size, allowed=allowed
    )


def _linker(target: Target) -> list[str]:
    command = shlex.split(os.environ.get("CC") or "cc") if target.compiler == "cc" else [target.compiler]
    if not shutil.which(command[0]):
        raise FileNotFoundError(
            f"there is no C compiler {command[0]!r} to link a shared library; install one, or leave out shared= "
            f"(--shared)"
        )
    return command


def export(
    dispatcher: Dispatcher, folder: PathLike, name: str, target: str | None, shared: bool, overwrite: bool
) -> list[Path]:
    """`Estimator.export`. No file is replaced before all are built."""
    checks.instance("name", name, str, "a C identifier")
    if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) or name in KEYWORDS.split():
        raise ValueError(f"name is {name!r}; expected a C identifier: letters, digits and _, with no digit first")
    chosen = find_target(target)
    linker, paths = (
        _linker(chosen) if shared else [],
        [Path(folder, file) for file in (f"{name}.o", f"{name}.h", f"lib{name}.so")],
    )
    Path(folder).mkdir(parents=True, exist_ok=True)
    paths = [check_target(path, overwrite) for path in paths[: 2 + bool(shared)]]
    built = Object(_self_test(dispatcher), dispatcher.design.real, name, chosen)
    with ExitStack() as stack:
        code, text, *library = (stack.enter_context(replacing(path, overwrite)) for path in paths)
        code.write_bytes(built.code())
        text.write_text(header(dispatcher, built), encoding="ascii")
        for path in library:
            flags = "-shared", "-Wl,-z,relro,-z,now", f"-Wl,-soname,lib{name}.so", "-s", "-lm", "-o"
            done = subprocess.run([*linker, str(code), *flags, str(path)], capture_output=True, text=True, check=False)
            if done.returncode:
                raise RuntimeError(f"{linker[0]} could not link the shared library: {done.stderr.strip()}")
    return paths
