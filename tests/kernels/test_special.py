from pathlib import Path

import mpmath
import numpy as np
import pytest

from fastem_kernels.numerics import coefficients, special
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.image import Image
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, load, store
from fastem_kernels.runtime.table import Table, virtual
from tests import twins
from tests.support import run_python


def elementwise(function, real, x, y=0.0):
    """Compile a function from two vectors to two, and map it over arrays."""
    function = kernel(function)

    class Loop(Table):
        @virtual
        def run(self, count: int, x: Reals, y: Reals, first: Reals, second: Reals) -> None:
            for i in range(0, count, LANES):
                a, b = function(load(x, i), load(y, i))
                store(first, i, a)
                store(second, i, b)

    inputs = [np.resize(v, len(x) + -len(x) % LANES).astype(real) for v in (x, y)]
    outputs = np.empty((2, len(inputs[0])), real)
    image = Image(Loop(), real)
    image.bind(image.root, "run")(len(inputs[0]), *inputs, *outputs)
    return outputs[:, : len(x)].astype(float)


@pytest.mark.parametrize(
    ("function", "real", "bound"),
    [
        (special.quick_mills, np.float32, 3e-6),
        (special.mills, np.float32, 5e-7),
        (special.quick_mills, np.float64, 3e-15),
    ],
)
def test_mills_ratio_keeps_its_stated_bound_and_is_finite_everywhere(function, real, bound):
    extremes = np.geomspace(np.finfo(real).tiny, float(np.finfo(real).max) / 2, 4000)
    x = np.r_[np.linspace(-40, 40, 400_001), extremes, -extremes, 0].astype(real).astype(float)
    ratio, gap = elementwise(lambda x, _: function(x), real, x)
    assert np.isfinite(ratio).all() and np.isfinite(gap).all()
    assert (ratio >= 0).all() and (gap > 0).all()
    errors = abs(ratio - twins.mills(x)) / np.maximum(twins.mills(x), 1)
    assert errors[x >= -special.FAR].max() < bound and errors.max() < max(bound, 3e-13)


def test_the_coarse_mills_ratio_keeps_its_stated_bound():
    x = np.r_[np.linspace(-40, 40, 400_001), -np.geomspace(1, 1e30, 4000), 1e30].astype(np.float32).astype(float)
    ratio, _ = elementwise(lambda x, _: (special.coarse_mills(x), x), np.float32, x)
    errors = abs(ratio - twins.mills(x)) / np.maximum(twins.mills(x), 1)
    assert (ratio >= 0).all() and errors[x >= -1e5].max() < 2.5e-4 and np.isfinite(ratio).all()


@pytest.mark.parametrize(("real", "bound"), [(np.float32, 4e-7), (np.float64, 1e-15)])
def test_exponential_and_logarithm(real, bound):
    x, y = (
        np.linspace(-79, 0, 9999).astype(real).astype(float),
        np.geomspace(1e-30, 1e30, 9999).astype(real).astype(float),
    )
    power, logarithm = elementwise(lambda x, y: (special.exp2(x), special.log(y)), real, x, y)
    np.testing.assert_allclose(power, 2**x, rtol=bound)
    np.testing.assert_allclose(logarithm, np.log(y), rtol=bound, atol=bound)


def exact_moments(lower, width):
    with mpmath.workdps(60):
        a, b = mpmath.mpf(lower), mpmath.mpf(lower) + mpmath.mpf(width)
        mass = mpmath.ncdf(-a) - mpmath.ncdf(-b)
        mean = (mpmath.npdf(a) - mpmath.npdf(b)) / mass
        return float(mean), float(mean**2 - (a * mpmath.npdf(a) - b * mpmath.npdf(b)) / mass)


@pytest.mark.parametrize(("real", "bound"), [(np.float32, 1e-4), (np.float64, 1e-7)])
def test_truncated_gaussian_in_far_tails_and_narrow_cells(real, bound):
    centres, widths = np.meshgrid(np.r_[0, np.geomspace(1e-3, 3000, 30)], np.geomspace(1e-7, 1e3, 41))
    lower, width = (np.ravel(v).astype(real).astype(float) for v in (centres - widths / 2, widths))
    lower = np.maximum(lower, -width / 2)

    def moments(x, y):
        found = special.truncated(x, y, True)
        return found[0], found[1]

    mean, curvature = elementwise(moments, real, lower, width)
    expected = np.array([exact_moments(*cell) for cell in zip(lower, width, strict=True)]).T
    np.testing.assert_allclose(mean, expected[0], rtol=bound, atol=bound)
    np.testing.assert_allclose(curvature, expected[1], atol=bound)


def test_the_coarse_truncated_gaussian():
    centres, widths = np.meshgrid(np.linspace(0, 6, 25), np.geomspace(1e-4, 1e3, 29))
    lower, width = (np.ravel(v).astype(np.float32).astype(float) for v in (centres - widths / 2, widths))
    mean, curvature = elementwise(lambda x, y: special.coarse_truncated(x, y), np.float32, lower, width)
    expected = twins.truncated(lower, lower + width)
    np.testing.assert_allclose(mean, expected[0], atol=0.01, rtol=0.01)
    np.testing.assert_allclose(curvature, expected[1], atol=0.05)


def test_the_script_derives_the_coefficients_in_use():
    script = Path(__file__).parents[2] / "kernels/derive_coefficients.py"
    derived = {}
    exec(run_python(f"import runpy; runpy.run_path({str(script)!r}, run_name='__main__')"), derived)
    for name in filter(str.isupper, vars(coefficients)):
        np.testing.assert_allclose(derived[name], getattr(coefficients, name), rtol=1e-12)
