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
def panel(columns: int) -> int:
    """Sixteen rows of a complex matrix times a vector."""
    return LANES * (8 * columns + 6)


@kernel
def whitening(size: int) -> int:
    """One quadratic form with a packed triangle of a padded size."""
    return (4 * (size + LANES) + 4) * size


@kernel
def tile(depth: int) -> int:
    """One call of `linear.update_tile`."""
    return 16 * LANES * depth
