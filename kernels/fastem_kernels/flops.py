"""Operation counts of the kernels, from sizes alone.

The kernels add these up as they run, and the cost model composes them before anything is built.
Counted: + − × ÷ and √ on every lane of every vector, padding included; a fused multiply-add is
two. Not counted: comparisons, moves and scalar bookkeeping. An FFT counts 5 n log₂ n.
`width` is the padded number of antennas and `double` says whether the precision is float64.
"""

from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.simd import LANES


@kernel
def exp2(double: bool) -> int:
    """One lane of `special.exp2`."""
    return 22 if double else 12


@kernel
def log(double: bool) -> int:
    """One lane of `special.log`."""
    return 23 if double else 15


@kernel
def mills(double: bool) -> int:
    """One lane of `special.mills`."""
    return 71 if double else 41


@kernel
def quick_mills(double: bool) -> int:
    """One lane of `special.quick_mills`."""
    return mills(double) if double else 37


@kernel
def truncated(double: bool, quick: bool) -> int:
    """One lane of `special.truncated`."""
    return 178 if double else 110 if quick else 118


def fft(size: int) -> int:
    """One complex transform of a power of two."""
    return 5 * size * (size.bit_length() - 1)


@kernel
def panel(columns: int, real: bool) -> int:
    """Sixteen rows of a complex or real matrix times a complex vector."""
    return LANES * ((4 if real else 8) * columns + 6)


@kernel
def scored_panel(double: bool) -> int:
    """What `Dense.score` adds to each panel."""
    return LANES * (10 + log(double))


@kernel
def mirror(width: int) -> int:
    """`Mirrored.mix`."""
    return 6 * width


@kernel
def whitening(size: int) -> int:
    """One quadratic form with a packed triangle of a padded size."""
    return (4 * (size + LANES) + 4) * size


@kernel
def tile(depth: int) -> int:
    """One call of `linear.update_tile`."""
    return 16 * LANES * depth


def adc(sign: bool, offset: bool, double: bool) -> tuple[int, int, int]:
    """`Adc.admit`, `step` and `log_mass`, for one real sample."""
    if sign:
        return int(offset), quick_mills(double) + 4 + offset, mills(double) + log(double) + 6 + offset
    return 3 + 3 * offset, truncated(double, True) + 6, truncated(double, False) + log(double) + 9


def vector(n_pilots: int) -> tuple[int, int]:
    """`Vector.apply` and `adjoint`, for one antenna."""
    return 6 * n_pilots, 8 * n_pilots + 2


def through_response(apply: int, adjoint: int, n_rows: int, ideal: bool) -> tuple[int, int]:
    """`Likelihood.signal` and `collect`, for one antenna."""
    turning = 0 if ideal else 6 * n_rows
    return apply + turning, adjoint + turning + 2 * n_rows


def turn(width: int) -> int:
    """`Response.turn` on one row, and `turn_blocks`."""
    return 6 * width + turn_blocks(width)


def e_step(width: int, n_pilots: int, apply: int, adjoint: int, step: int) -> int:
    """`Likelihood.e_step`, from the counts for one antenna. The compiler drops the curvature, but it counts."""
    return width * (apply + adjoint + 2 * n_pilots * step)


def derivatives(width: int, n_pilots: int, e_step: int, ideal: bool) -> int:
    """`Derivatives.at`."""
    return e_step + width * (8 * n_pilots + 5) + (0 if ideal else turn_blocks(width))


def turn_blocks(width: int) -> int:
    """`Response.turn_blocks`."""
    return 22 * width


def desaturated(width: int, ideal: bool) -> int:
    """`Desaturated.form`, without the matched filter."""
    return 11 * width if ideal else 19 * width + LANES


def newton(width: int, passes: int, offset: bool) -> int:
    """`Newton.form`, without its passes."""
    return (25 * passes + 6 + 6 * offset) * width + 2 * LANES


def dot(size: int) -> int:
    """`linear.dot`."""
    return 2 * size + LANES


def em_iteration(size: int) -> int:
    """One iteration of `Em` on `size` reals, beside its pass and its filters."""
    return 8 * size + 2 * LANES


def map_step(width: int) -> int:
    """One step of `Map`, beside its pass and its preconditioner."""
    return 98 * width + 12 * LANES
