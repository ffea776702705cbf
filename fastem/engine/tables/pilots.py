"""The table of the pilots: a vector, a matrix, or a convolution by FFT."""

import math
from dataclasses import dataclass
from typing import Self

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
SAME_SEQUENCE = 1e-6  # a difference that rounding to float32 explains


def pilot_norm(receiver: Receiver) -> float:
    """The RMS length of a user's pilots."""
    return float(np.linalg.norm(receiver.pilots)) / math.sqrt(receiver.n_users)


def unit_matrix(receiver: Receiver) -> Array:
    """S over that."""
    return receiver.matrix / pilot_norm(receiver)


def interleaved(matrix: Array, real: DTypeLike) -> Array:
    """A complex array, row by row."""
    return layout.flat(np.ascontiguousarray(matrix, complex).view(float), real)


def cyclic_shifts(receiver: Receiver) -> Array | None:
    """The delay of each user's pilots against the first's, if they are just that and leave room for all taps."""
    pilots, p = receiver.pilots.reshape(receiver.n_pilots, -1), receiver.n_pilots
    if not can_shift(p, receiver.n_users, receiver.n_taps or 1):
        return None
    spectra = np.fft.fft(pilots, axis=0)
    delays = np.fft.ifft(spectra * spectra[:, :1].conj(), axis=0).real.argmax(axis=0)
    apart = np.diff(np.r_[np.sort(delays), p]).min() >= (receiver.n_taps or 1)
    misfit = abs(pilots[(np.arange(p)[:, None] - delays) % p, 0] - pilots).max()
    return delays if apart and misfit <= SAME_SEQUENCE * abs(pilots).max() else None


def can_shift(n_pilots: int, n_users: int, n_taps: int) -> bool:
    """Whether cyclic shifts of one sequence can be one FFT of the whole block."""
    return n_taps > 1 and n_users * n_taps <= n_pilots and n_pilots & (n_pilots - 1) == 0


@dataclass(frozen=True)
class PilotSizes:
    """What decides the cheapest form of the pilots."""

    n_pilots: int
    n_users: int
    n_taps: int
    shifted: bool  # whether all users send cyclic shifts of one sequence

    @classmethod
    def of(cls, receiver: Receiver) -> Self:
        """Those of a receiver."""
        return cls(receiver.n_pilots, receiver.n_users, receiver.n_taps or 1, cyclic_shifts(receiver) is not None)

    @property
    def n_sequences(self) -> int:
        """The convolutions to add up."""
        return 1 if self.shifted else self.n_users

    @property
    def length(self) -> int:
        """That of the cheapest FFT for the convolution, or 0 if a matrix is cheaper."""
        p = self.n_pilots
        lengths = (
            [p] if self.shifted else [m for m in (2 << i for i in range(p.bit_length() + 1)) if m >= self.n_taps > 1]
        )
        prices = {m: FFT_PRICE * flops.convolution(self.n_sequences, m, self.segments(m)[1]) for m in lengths}
        return min(prices | {0: 0}, key=lambda m: prices.get(m, flops.mix_rows(p, self.n_users * self.n_taps)))

    def segments(self, length: int) -> tuple[int, int]:
        """Their overlap and their number."""
        overlap = 0 if length == self.n_pilots else self.n_taps - 1
        return overlap, -(-self.n_pilots // (length - overlap))

    @property
    def flops(self) -> tuple[int, int]:
        """`Pilots.apply` and `adjoint`, for one antenna."""
        p, rows = self.n_pilots, self.n_users * self.n_taps
        if length := self.length:
            count = flops.convolution(self.n_sequences, length, self.segments(length)[1])
            return count, count
        return flops.vector(p) if rows == 1 else (flops.mix_rows(p, rows), flops.mix_rows(rows, p))

    @property
    def reals(self) -> int:
        """What `pilots_table` holds."""
        rows = self.n_users * self.n_taps
        if length := self.length:
            return 2 * length * (self.n_sequences * self.segments(length)[1] + 1) + 2 * rows
        return 2 * self.n_pilots if rows == 1 else 4 * self.n_pilots * rows


def pilots_table(receiver: Receiver, width: int, real: DTypeLike) -> Pilots:
    """The cheapest form of the normalised pilots."""
    matrix, sizes = unit_matrix(receiver), PilotSizes.of(receiver)
    p, users, taps, length = sizes.n_pilots, sizes.n_users, sizes.n_taps, sizes.length
    common = {"n_pilots": p, "n_rows": users * taps, "width": width}
    if users * taps == 1:
        return Vector(**common, values=interleaved(matrix, real))
    if not length:
        return Matrix(**common, values=interleaved(matrix, real), adjoints=interleaved(matrix.conj().T, real))
    (overlap, count), delays = sizes.segments(length), cyclic_shifts(receiver)
    times = (np.arange(count)[:, None] * (length - overlap) + np.arange(length) - overlap) % p
    pieces = matrix[times, : sizes.n_sequences * taps : taps]
    spectra = layout.fft_order(np.fft.fft(pieces.swapaxes(1, 2))[:, :, None] / length).swapaxes(1, 2)
    starts = length * np.arange(users) if delays is None else delays
    return Convolution(
        **common,
        n_sequences=sizes.n_sequences,
        places=(2 * LANES * (starts[:, None] + np.arange(taps))).ravel().astype(np.int64),
        overlap=overlap,
        fft=layout.column_fft_table(length, real),
        spectra=interleaved(spectra, real),
        channels=Scratch(2 * sizes.n_sequences * length * LANES),
        segment=Scratch(2 * length * LANES),
    )
