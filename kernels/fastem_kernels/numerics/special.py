"""Special functions on vectors, with no branch and no library call."""

import math

from fastem_kernels.numerics import coefficients as c
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.simd import (
    Vec,
    absolute,
    exponent,
    if_less,
    is_double,
    maximum,
    minimum,
    nearest,
    polynomial,
    power_of_two,
)

gap_numerator = polynomial(c.GAP_NUMERATOR_SINGLE, c.GAP_NUMERATOR_DOUBLE)
gap_denominator = polynomial(c.GAP_DENOMINATOR_SINGLE, c.GAP_DENOMINATOR_DOUBLE)
left_numerator = polynomial(c.LEFT_NUMERATOR)
left_denominator = polynomial(c.LEFT_DENOMINATOR)
right_numerator = polynomial(c.RIGHT_NUMERATOR)
right_denominator = polynomial(c.RIGHT_DENOMINATOR)
coarse_numerator, coarse_denominator = polynomial(c.COARSE_NUMERATOR), polynomial(c.COARSE_DENOMINATOR)
exp2_near_zero = polynomial(c.EXP2_SINGLE, c.EXP2_DOUBLE)
log_series = polynomial(c.LOG_SINGLE, c.LOG_DOUBLE)

LOG2_E = 1 / math.log(2)
LOG_2 = math.log(2)
LOG_ROOT_2PI = math.log(2 * math.pi) / 2
SQRT_2 = math.sqrt(2)
CUT, COARSE_CUT = c.CUT, c.COARSE_CUT
FAR = 1e6  # the rational function is frozen here, before its powers overflow float32
NARROW = 0.2  # a cell narrower than this, in units of its local scale, is expanded in a series
COARSE_WIDTH = 0.25  # `coarse_truncated` widens a cell to this, which adds half a percent to its variance


@kernel
def exp2(x: Vec) -> Vec:
    """2ˣ for x ≤ 0, held at 2⁻⁸⁰ so that products never turn subnormal."""
    bounded = maximum(x, -80.0)
    whole = nearest(bounded)
    return exp2_near_zero(bounded - whole) * power_of_two(whole)


@kernel
def log(x: Vec) -> Vec:
    """The natural logarithm of positive normal numbers."""
    whole = exponent(x * SQRT_2)
    mantissa = x * power_of_two(-whole)
    u = (mantissa - 1.0) / (mantissa + 1.0)
    return u * log_series(u * u) + whole * LOG_2


@kernel
def mills(x: Vec) -> tuple[Vec, Vec]:
    """The inverse Mills ratio λ(x) = φ(x)/Φ(x), and λ(x) + x without cancellation.

    With t = |x|, λ(−t) − t is one rational function on the whole half line. The other side
    follows from Φ(t) = 1 − φ(t)/λ(−t), and the two share one division. Finite for finite x.
    The error of λ is below 5e-7·max(1, λ) in float32 and 3e-15·max(1, λ) in float64; there it
    reaches 3e-13·λ left of −FAR.
    """
    t = minimum(absolute(x), FAR)
    top, bottom = gap_numerator(t), gap_denominator(t)
    density = exp2(t * t * (-LOG2_E / 2) - LOG_ROOT_2PI * LOG2_E)
    left = t * bottom + top
    y = if_less(x, 0.0, top, density * left) / if_less(x, 0.0, bottom, left - density * bottom)
    return y - minimum(x, 0.0), y + maximum(x, 0.0)


@kernel
def quick_mills(x: Vec) -> tuple[Vec, Vec]:
    """`mills`, but in float32 without the exponential: a rational function on each side, and zero past CUT.

    The error of λ is below 3e-6·max(1, λ), and λ is never negative.
    """
    if is_double(x):
        return mills(x)
    t = minimum(absolute(x), FAR)
    top = if_less(x, 0.0, left_numerator(t), right_numerator(t))
    y = if_less(x, CUT, top / if_less(x, 0.0, left_denominator(t), right_denominator(t)), 0.0)
    return if_less(x, 0.0, y - x, y), if_less(x, 0.0, y, y + x)


@kernel
def coarse_mills(x: Vec) -> Vec:
    """λ(x), in float32 to 2.5e-4·max(1, λ) down to x = −10⁵: far below the noise of any sample that it weighs."""
    if is_double(x):
        return mills(x)[0]
    u = minimum(maximum(COARSE_CUT - x, 0.0), FAR)
    squared = u * u
    return squared * squared * coarse_numerator(u) / coarse_denominator(u)


@kernel
def coarse_curvature(x: Vec, ratio: Vec) -> Vec:
    """λ(λ + x) from λ(x). The sum cancels far on the left, where the limits 0 and 1 take over."""
    return minimum(absolute(ratio * (ratio + x)), 1.0)


@kernel
def truncated(lower: Vec, width: Vec, quick: bool) -> tuple[Vec, Vec, Vec, Vec]:
    """A standard Gaussian cut to [lower, lower + width], whose centre must not be negative.

    Returns its mean, one minus its variance, and a point x with the ratio φ(x) / mass.
    Everything is relative to φ(lower), so that nothing underflows in the tail. `quick`
    takes the shorter float32 approximations, which serve the moments but not the ratio's logarithm.
    """
    upper = minimum(lower + width, FAR)
    centre = lower + width * 0.5
    if quick and not is_double(lower):
        near, near_gap = quick_mills(-lower)
        far_gap = left_numerator(upper) / left_denominator(upper)
    else:
        near, near_gap = mills(-lower)
        far_gap = gap_numerator(upper) / gap_denominator(upper)
    far = far_gap + upper
    decay = exp2(width * centre * -LOG2_E)
    inverse = 1.0 / (far - decay * near)
    ratio = near * far * inverse
    mean = ratio - ratio * decay
    excess = (near_gap * far - decay * near * (far_gap + width)) * inverse  # mean − lower
    curvature = mean * excess + ratio * decay * width

    # In a narrow cell the difference `far − decay·near` cancels.
    w2, c2 = width * width * (1 / 12), centre * centre
    narrow_mean = centre * (1.0 - w2 * (1.0 - w2 * (c2 * 0.2 + 0.4)))
    narrow_curvature = 1.0 - w2 * (1.0 - w2 * (c2 * 0.6 + 0.4))
    size = width * (centre + 1.0)
    narrow_ratio = (1.0 - w2 * (c2 * 0.5 - 0.5)) / width
    return (
        if_less(size, NARROW, narrow_mean, mean),
        if_less(size, NARROW, narrow_curvature, curvature),
        if_less(size, NARROW, centre, lower),
        if_less(size, NARROW, narrow_ratio, ratio),
    )


@kernel
def coarse_truncated(lower: Vec, width: Vec) -> tuple[Vec, Vec]:
    """The first two results of `truncated`, in float32 from `coarse_mills`: to about 1% of a deviation."""
    if is_double(lower):
        mean, curvature, _, _ = truncated(lower, width, False)
        return mean, curvature
    wide = maximum(width, COARSE_WIDTH)
    start = lower - (wide - width) * 0.5
    near, far = coarse_mills(-start), coarse_mills(-start - wide)
    decay = exp2((start + wide * 0.5) * wide * -LOG2_E)
    ratio = near * far / (far - decay * near)
    mean = ratio - ratio * decay
    return mean, mean * (mean - start) + ratio * decay * wide
