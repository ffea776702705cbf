"""Operation counts of the kernels, from sizes alone.

The kernels add these up as they run, and the cost model composes them before anything is built.
Counted: + − × ÷ and √ on every lane of every vector, padding included; a fused multiply-add is
two. Not counted: comparisons, moves and scalar bookkeeping. An FFT counts 5 n log₂ n.
`width` is the padded number of antennas and `double` says whether the precision is float64.
"""

from typing import NamedTuple

from fastem_kernels.numerics.algebra import padded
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


class Steps(NamedTuple):
    """`Adc.read` of complex64, `step`, `slopes` and `curvatures`, for one real sample."""

    read: int
    step: int
    slope: int
    coarse: int


def adc(sign: bool, offset: bool, double: bool) -> Steps:
    """The operations of a quantizer."""
    if sign:
        coarse = mills(double) if double else 19
        return Steps(4, quick_mills(double) + 2 + 2 * offset, coarse + 1 + 2 * offset, coarse + 3 + 2 * offset)
    step = truncated(double, True) + 8
    return Steps(1 + 3 * offset, step, step, step if double else 77)


@kernel
def read_signs(count: int, packed: bool, plain: bool) -> int:
    """`OneBit.read_vectors`, on this many complex samples."""
    return (0 if packed else 8 if plain else 10) * count + LANES


def vector(n_pilots: int) -> tuple[int, int]:
    """`Vector.apply` and `adjoint`, for one antenna."""
    return 6 * n_pilots, 8 * n_pilots + 2


@kernel
def mix_rows(n_out: int, n_in: int) -> int:
    """`linear.mix_rows`, for one antenna."""
    return (n_out + (n_out & 1)) * (8 * n_in + 2)


def convolution(n_sequences: int, size: int, n_segments: int) -> int:
    """`Convolution.apply` or `adjoint`, for one antenna."""
    return (n_sequences + n_segments) * fft(size) + 8 * n_sequences * n_segments * size


class Passes(NamedTuple):
    """The passes over all samples."""

    signal: int
    matched: int
    e_step: int
    derivatives: int


def passes(width: int, n_pilots: int, n_rows: int, pilots: tuple[int, int], steps: Steps, ideal: bool) -> Passes:
    """From the counts of `Pilots.apply` and `adjoint` for one antenna."""
    turning, samples = 0 if ideal else 6 * n_rows, 2 * n_pilots * width
    matched = width * (pilots[1] + turning + 2 * n_rows)
    signal = width * (pilots[0] + turning)
    blocks = width * (8 * n_pilots + 5) + (0 if ideal else turn_blocks(width, 1))
    return Passes(
        signal, matched, signal + samples * steps.slope + matched, signal + samples * steps.coarse + matched + blocks
    )


@kernel
def turn_blocks(width: int, rows: int) -> int:
    """`Response.turn_blocks`."""
    return width * (7 + 8 * rows * (rows + 1))


def desaturated(width: int, ideal: bool) -> int:
    """`Desaturated.form`, without the matched filter."""
    return 11 * width if ideal else 19 * width + LANES


def newton(width: int, passes: int, offset: bool) -> int:
    """`Newton.form`, without its passes."""
    return (25 * passes + 6 + 6 * offset) * width + 2 * LANES


@kernel
def dot(size: int) -> int:
    """`linear.dot`."""
    return 2 * size + LANES


@kernel
def combine(size: int) -> int:
    """`linear.combine`."""
    return 3 * size


@kernel
def rescale(size: int) -> int:
    """A norm, and a combination that it decides."""
    return dot(size) + combine(size)


@kernel
def settle(size: int) -> int:
    """`linear.settle`."""
    return 5 * size + 2 * LANES


@kernel
def absorb(width: int) -> int:
    """`mixing.absorb`."""
    return 14 * width


@kernel
def gains(width: int, double: bool) -> int:
    """`spectral.wiener_gains`."""
    return width * (4 + log(double)) + LANES


@kernel
def circulant_shrink(width: int, dft: int) -> int:
    """`Circulant.shrink`."""
    return 2 * dft + 3 * width


@kernel
def toeplitz_shrink(width: int, size: int, fft: int) -> int:
    """`Toeplitz.shrink`."""
    return 6 * fft + 26 * size + 6 * width


@kernel
def convolve(size: int, fft: int) -> int:
    """`BlockToeplitz.convolve`."""
    return 2 * fft + 2 * size


@kernel
def conjugate_step(width: int) -> int:
    """One step of `BlockToeplitz.shrink`, beside its test and its two convolutions."""
    return 2 * dot(2 * width) + 4 * combine(2 * width)


@kernel
def condition(width: int, rank: int, double: bool) -> int:
    """`Posterior.condition`, for this many real unknowns."""
    count = width * (24 + log(double) + 7 * rank) + LANES
    for block in range(0, rank, 8):
        right = rank - (block & -LANES)
        count += 32 * right * width + (2 * width + right) * (16 * block + 64)
    return count


@kernel
def posterior_moments(width: int, rank: int) -> tuple[int, int]:
    """`Posterior.mean` and `marginals`."""
    return 14 * width + rank * rescale(2 * width), width * (6 * rank + 23)


@kernel
def glance(size: int, count: int, stored: bool) -> int:
    """`Fast.glance`, beside its FFT."""
    return 5 * size + LANES + ((count + LANES - 1) & -LANES) * (2 * size + 7 if stored else 9 * size // 2 + 5)


@kernel
def circulant_scores(width: int, n_pilots: int, count: int, dft: int) -> int:
    """`ExactCirculant.choose`."""
    return n_pilots * dft + count * (4 * width * n_pilots * (n_pilots + 2) + LANES)


@kernel
def em_iteration(width: int) -> int:
    """One iteration of `Em`, beside its pass and its filter."""
    return combine(2 * width) + settle(2 * width)


@kernel
def blmmse_filter(width: int, columns: int) -> int:
    """One component of `Blmmse`."""
    return width // LANES * panel(columns, False) + absorb(width)


@kernel
def gamp_iteration(width: int, n_pilots: int, terms: int, dft: int, double: bool) -> tuple[int, int]:
    """The output step of `Gamp` beside the quantizer, and the rest of an iteration."""
    denoiser = 37 * width + 3 * LANES + terms * (width * (15 + exp2(double)) + 3 * LANES)
    return 29 * n_pilots * width + LANES, 2 * dft + denoiser


@kernel
def refit(length: int, step: int) -> int:
    """`Sites.refit` on a block of this length."""
    return (38 + step) * length


@kernel
def refit_pooled(length: int, step: int) -> int:
    """`Sites.refit_pooled`."""
    return (23 + step) * length + 2 * LANES


@kernel
def gauge(length: int) -> int:
    """`Sites.gauge`."""
    return 17 * length + 4 * LANES


@kernel
def site_sums(width: int, samples: int, rows: int, ideal: bool) -> int:
    """`Antennas.refit`, beside the pilots and the sites."""
    entries = rows * (2 * rows + 1)
    products = 2 * width * (((samples + 3) & -4) * entries + ((entries + 3) & -4) * samples)
    return products + (0 if ideal else 2 * turn_blocks(width, rows))


@kernel
def block_product(width: int, size: int) -> int:
    """`blocks.multiply`."""
    return 2 * width * size * size


@kernel
def antenna_posteriors(width: int, rows: int) -> int:
    """`Antennas.condition`."""
    count = 0
    for k in range(2 * rows):
        count += 3 * k * k + 4 * k + 2
    return width * count + 2 * rows * dot(width)


@kernel
def one_row(width: int) -> tuple[int, int, int]:
    """`OneRow.condition`, `gradient` or `separate`, and `curvatures`."""
    return 23 * width + 2 * LANES, 8 * width, 42 * width + 6 * LANES


@kernel
def pooled_step(size: int) -> tuple[int, int]:
    """`Pooled.curvatures` beside the pilots, and `advance`, on `size` real samples."""
    return 15 * size + 6 * LANES, 6 * size


@kernel
def inversion(rows: int, plane: int) -> int:
    """`Coupled.solve`."""
    return rows * plane * (8 * rows - 4)


@kernel
def row_filter(size: int, count: int) -> int:
    """`Mixture.filter` with this many components, beside their own filters."""
    return combine(size) + max(count - 1, 0) * (combine(size) + rescale(size))


@kernel
def newton_step(size: int) -> int:
    """`Descent.step` on `size` reals, beside the linear part and the filters."""
    return 41 * size + 12 * LANES


@kernel
def fast_step(width: int) -> int:
    """A step of `Newton.descend`, beside the slope and the filter."""
    return 104 * width + 10 * LANES


@kernel
def expectation(width: int, ideal: bool) -> int:
    """`Matched.at`."""
    return 85 * width + (0 if ideal else 12 * width + turn_blocks(width, 1))


@kernel
def symbol_posterior(size: int, sending: bool, known: bool) -> int:
    """`Detector.condition`, for one group of items with this many real unknowns."""
    count = size * (size * size + size + 2) - size * (size - 1) // 2 + 2 * size * size + 3 * size
    return LANES * (count + sending * (4 * size + known * (2 * size * size + 3 * size)))


def narrowband_pass(n: int, users: int, step: int) -> int:
    """`Narrowband.refit`. `step` is the quantizer's count for one real sample."""
    pairs = users * (users + 1) // 2 * (16 * padded(n) + LANES * (16 * n + 12))
    return pairs + LANES * (mix_rows(n, users) + mix_rows(users, n) + 6 * users + n * (2 * users + 2 * step + 72))


def ofdm_pass(width: int, length: int, fft: int, step: int) -> int:
    """`Ofdm.refit`, beside its products with the channel. `fft` is the count of 16 transforms."""
    return 2 * length * width * (step + 24) + 2 * width // LANES * fft + 50 * width


@kernel
def rows_em(size: int) -> tuple[int, int]:
    """An iteration of `RowsEm`, and a step of its M-step, beside their passes, filters and Gram matrices."""
    return 3 * combine(size) + settle(size), size + 4 * dot(size) + 6 * combine(size)
