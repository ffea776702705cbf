"""The tie to Numba."""

import re
from pathlib import Path

import pytest

import fastem
import fastem_kernels
from fastem_kernels.runtime import private
from fastem_kernels.runtime.compiler import dispatcher
from fastem_kernels.runtime.slices import checked
from tests import support

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("job", private.NEEDS)
def test_this_numba_has_the_private_interfaces(job):
    assert private.missing(job) == []


def test_no_other_file_uses_them():
    sources = [path for package in (fastem, fastem_kernels) for path in Path(package.__file__).parent.rglob("*.py")]
    assert [path.name for path in sources if re.search(r"numba\.core|\._cache\b", path.read_text())] == ["private.py"]


def test_without_one_it_compiles_with_no_cache(tmp_path):
    code = "from numba.core import compiler; del compiler.CompileResult._reduce" + support.FIRST_ESTIMATE
    assert support.run_python(code, NUMBA_CACHE_DIR=tmp_path) == "0.7071" and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "function",
    [lambda x, i: x[i:5], lambda x, i: x[:i], lambda x, i: x[i::2], lambda x, i: x[-2:], lambda x, i: x[-i:]],
)
def test_a_slice_that_would_differ_is_refused(function):
    with pytest.raises(TypeError, match="has a slice"):
        dispatcher(function)
    assert checked(lambda x, i: x[2 * i :][3:])
