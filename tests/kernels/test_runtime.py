"""The tie to Numba."""

import re
from pathlib import Path

import pytest

import fastem
import fastem_kernels
from fastem_kernels.runtime import private
from fastem_kernels.runtime.compiler import callback
from fastem_kernels.runtime.slices import checked
from tests import support
from tests.support import PROBE

pytestmark = pytest.mark.quick


def test_this_numba_has_the_private_interfaces():
    assert private.MISSING == []


def test_no_other_file_uses_them():
    sources = [path for package in (fastem, fastem_kernels) for path in Path(package.__file__).parent.rglob("*.py")]
    assert [path.name for path in sources if re.search(r"numba\.core|\._cache\b", path.read_text())] == ["private.py"]


def test_without_one_it_compiles_with_no_cache(tmp_path):
    code = "from fastem_kernels.runtime import private; private.MISSING.append('one')" + PROBE
    assert support.run_python(code, NUMBA_CACHE_DIR=tmp_path) == "2.773" and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "function",
    [lambda x, i: x[i:5], lambda x, i: x[:i], lambda x, i: x[i::2], lambda x, i: x[-2:], lambda x, i: x[-i:]],
)
def test_a_slice_that_would_differ_is_refused(function):
    with pytest.raises(TypeError, match="has a slice"):
        callback(function, None)
    assert checked(lambda x, i: x[2 * i :][3:])
