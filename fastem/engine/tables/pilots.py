"""The table of the pilots: a vector, a matrix, or a convolution by FFT."""

import math

import numpy as np
from numpy.typing import DTypeLike

from fastem.common.checks import Array
from fastem.model.receiver import Receiver
from fastem_kernels.numerics import flops, layout
from fastem_kernels.pilots.base import Pilots
from fastem_kernels.pilots.convolution import Convolution
from fastem_kernels.pilots.matrix import Matrix
from fastem_kernels.pilots.vector import Vector
from fastem_kernels.runtime.simd import LANES
from fastem_kernels.runtime.table import Scratch

FFT_PRICE = 2  # an FFT's operation takes about as long as two of a matrix product, which are all fused


def pilot_norm(receiver: Receiver) -> float:
    """The RMS length of a user's pilots."""
    return float(np.linalg.norm(receiver.pilots)) / math.sqrt(receiver.n_users)


def unit_matrix(receiver: Receiver) -> Array:
    """S over that."""
    return receiver.matrix / pilot_norm(receiver)


def interleaved(matrix: Array, real: DTypeLike) -> Array:
    """A complex array, row by row."""
    return layout.flat(np.ascontiguousarray(matrix, complex).view(float), real)


def fft_length(n_pilots: int, n_users: int, n_taps: int) -> int:
    """The length of the cheapest FFT for the convolution, or 0 if a matrix is cheaper."""
    lengths = [m for m in (2 << i for i in range(n_pilots.bit_length() + 1)) if m >= n_taps > 1]
    prices = {m: FFT_PRICE * flops.convolution(n_users, m, _segments(n_pilots, n_taps, m)[1]) for m in lengths}
    return min(prices | {0: 0}, key=lambda m: prices.get(m, flops.mix_rows(n_pilots, n_users * n_taps)))


def _segments(n_pilots: int, n_taps: int, length: int) -> tuple[int, int]:
    overlap = 0 if length == n_pilots else n_taps - 1
    return overlap, -(-n_pilots // (length - overlap))


def pilot_flops(n_pilots: int, n_users: int, n_taps: int) -> tuple[int, int]:
    """`Pilots.apply` and `adjoint`, for one antenna."""
    if length := fft_length(n_pilots, n_users, n_taps):
        count = flops.convolution(n_users, length, _segments(n_pilots, n_taps, length)[1])
        return count, count
    rows = n_users * n_taps
    return flops.vector(n_pilots) if rows == 1 else (flops.mix_rows(n_pilots, rows), flops.mix_rows(rows, n_pilots))


def pilot_reals(n_pilots: int, n_users: int, n_taps: int) -> int:
    """The reals that `pilots_table` holds."""
    if length := fft_length(n_pilots, n_users, n_taps):
        return 2 * length * (n_users * _segments(n_pilots, n_taps, length)[1] + LANES)
    return 2 * n_pilots if n_users * n_taps == 1 else 4 * n_pilots * n_users * n_taps


def pilots_table(receiver: Receiver, width: int, real: DTypeLike) -> Pilots:
    """The cheapest form of the normalised pilots."""
    matrix, p, users, taps = unit_matrix(receiver), receiver.n_pilots, receiver.n_users, receiver.n_taps or 1
    sizes = {"n_pilots": p, "n_rows": users * taps, "width": width}
    if users * taps == 1:
        return Vector(**sizes, values=interleaved(matrix, real))
    if not (length := fft_length(p, users, taps)):
        return Matrix(**sizes, values=interleaved(matrix, real), adjoints=interleaved(matrix.conj().T, real))
    overlap, count = _segments(p, taps, length)
    pieces = matrix[(np.arange(count)[:, None] * (length - overlap) + np.arange(length) - overlap) % p, ::taps]
    spectra = layout.fft_order(np.fft.fft(pieces.swapaxes(1, 2))[:, :, None] / length).swapaxes(1, 2)
    return Convolution(
        **sizes,
        n_users=users,
        n_taps=taps,
        overlap=overlap,
        fft=layout.column_fft_table(length, real),
        spectra=interleaved(spectra, real),
        channels=Scratch(2 * users * length * LANES),
        segment=Scratch(2 * length * LANES),
    )
