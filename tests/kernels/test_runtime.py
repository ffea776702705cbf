"""The tie to Numba."""

import itertools
import os
import re
import time
from pathlib import Path

import numpy as np
import pytest

import fastem
import fastem_kernels
from fastem_kernels.runtime import cache, private
from fastem_kernels.runtime.compiler import callback
from fastem_kernels.runtime.image import Image
from fastem_kernels.runtime.slices import checked
from fastem_kernels.runtime.table import Table, virtual
from tests import support
from tests.support import PROBE

pytestmark = pytest.mark.quick


def test_this_numba_has_the_private_interfaces():
    assert private.MISSING == []


def test_no_other_file_uses_them():
    sources = [path for package in (fastem, fastem_kernels) for path in Path(package.__file__).parent.rglob("*.py")]
    assert [path.name for path in sources if re.search(r"numba\.core|\._cache\b", path.read_text("utf-8"))] == [
        "private.py"
    ]


def test_without_one_it_compiles_with_no_cache(tmp_path):
    code = "from fastem_kernels.runtime import cache, private; private.MISSING.append('one')" + PROBE
    assert support.run_python(code, NUMBA_CACHE_DIR=tmp_path) == "2.773" and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "function",
    [lambda x, i: x[i:5], lambda x, i: x[:i], lambda x, i: x[i::2], lambda x, i: x[-2:], lambda x, i: x[-i:]],
)
def test_a_slice_that_would_differ_is_refused(function):
    with pytest.raises(TypeError, match="has a slice"):
        callback(function, None)
    assert checked(lambda x, i: x[2 * i :][3:])


class Loops(Table):
    @virtual
    def digest(self, start: int, stop: int, step: int) -> int:
        value, i, reused = 1, 99, range(start, stop, step)
        for i in reused:
            for j in reused:
                if j == 2:
                    break
                value = (31 * value + 7 * i + j) & 0xFFFFFF
        for j in range(start, stop):
            for k in range(j):
                value = (31 * value + k) & 0xFFFFFF
        return 128 * value + i


def test_compiled_ranges_count_as_python_does():
    loops = Loops()
    compiled = Image(loops, np.float32).bind(loops, "digest")
    for bounds in itertools.product(range(-4, 6), range(-4, 6), (-3, -1, 1, 2, 16)):
        assert compiled(*bounds) == loops.digest(*bounds)


@pytest.mark.parametrize(
    "change",
    [
        "private._next = lambda builder, counter, stop, step, _next=private._next: _next(builder, counter, step, step)",
        "private.core.ByteCode = None",
    ],
)
def test_a_stage_that_computes_otherwise_or_fails_is_not_used(tmp_path, change):
    code = f"from fastem_kernels.runtime import cache, private; {change}" + PROBE
    assert support.run_python(code, NUMBA_CACHE_DIR=tmp_path) == "2.773" and not list(tmp_path.iterdir())


def test_changed_parameters_are_noticed():
    name = "lowering:Lower.lower_binop"
    assert not private._takes(name, ["self", "expr", "resty", "op"]) and not private._takes(name, ["self", "resty"])


def test_the_cache_prunes_old_folders_and_leaves_no_part(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    for days in (1, 2, 40):
        (old := tmp_path / f"fastem-{days:016}").mkdir()
        os.utime(old, (time.time() - days * 86400,) * 2)
    (tmp_path / "fastem-notes").mkdir()
    cache.write("entry", b"code")
    (cache.folders()[0] / "blocked.nbc").mkdir()
    cache.write("blocked", b"code")
    assert cache.read("entry") == b"code" and not list(tmp_path.rglob("*.part"))
    assert {path.name[7:] for path in tmp_path.iterdir()} == {f"{1:016}", f"{2:016}", "notes", cache.FINGERPRINT}


def test_the_key_follows_bytecode(tmp_path, monkeypatch):
    (package := tmp_path / "compiled_only").mkdir()
    (package / "__init__.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    digests = {
        ((package / "kernel.pyc").write_bytes(code), cache.code_digest("compiled_only")) for code in (b"1", b"2")
    }
    assert len(digests) == 2
