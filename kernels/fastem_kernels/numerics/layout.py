"""Arrays in the memory layouts that the kernels read."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import padded
from fastem_kernels.numerics.columns import ColumnChirp, ColumnFft, ColumnRadix
from fastem_kernels.numerics.fourier import ChirpDft, Dft, DirectDft, Fft, Grid
from fastem_kernels.runtime.memory import aligned
from fastem_kernels.runtime.simd import LANES
from fastem_kernels.runtime.table import Scratch

Array = NDArray[Any]
Shape = tuple[int, int]


def flat(values: Any, real: DTypeLike) -> Array:
    """A flat, aligned copy."""
    array = aligned(np.size(values), real)
    array.reshape(np.shape(values))[...] = values
    return array


def rows(values: Array, real: DTypeLike, width: int | None = None) -> Array:
    """Real rows, each padded to `width`: by default, to whole vectors."""
    width = width or padded(values.shape[-1])
    array = aligned(values.size // values.shape[-1] * width, real)
    array.reshape(*values.shape[:-1], width)[..., : values.shape[-1]] = values
    return array


def planes(values: Array, real: DTypeLike, width: int | None = None) -> Array:
    """Complex rows as planes."""
    return rows(np.stack([values.real, values.imag], axis=-2), real, width)


def _panels(matrix: Array, real: DTypeLike) -> Array:
    height, width = map(padded, matrix.shape)
    values = (matrix.real, matrix.imag) if np.iscomplexobj(matrix) else (matrix,)
    parts = np.zeros((len(values), height, width), real)
    for part, value in zip(parts, values, strict=True):
        part[: len(matrix), : matrix.shape[1]] = value
    return parts.reshape(len(values), -1, LANES, width).transpose(1, 3, 0, 2)


def panels(matrix: Array, real: DTypeLike) -> Array:
    """A complex or real matrix as panels."""
    return _panels(matrix, real).ravel()


def triangle_size(n: int) -> int:
    """Reals in `triangle` of an n × n matrix."""
    return padded(n) * (padded(n) + LANES)


def triangle(lower: Array, real: DTypeLike) -> Array:
    """A lower triangle as panels that stop at the diagonal."""
    return np.concatenate([panel[: LANES * i] for i, panel in enumerate(_panels(lower, real), 1)], axis=None)


def fft_shape(shape: Shape) -> Shape:
    """The smallest grid of powers of two that holds `shape` and fills a vector."""
    height, width = (1 << (side - 1).bit_length() for side in shape)
    return height, max(width, LANES // height)


def _reversal(size: int) -> Array:
    return np.arange(size).reshape((2,) * (size.bit_length() - 1)).T.ravel()


def fft_order(spectra: Array) -> Array:
    """Flatten spectra (..., rows, columns) into the order that `Fft` leaves them in."""
    *batch, height, width = spectra.shape
    return spectra[..., _reversal(height)[:, None], _reversal(width)].reshape(*batch, -1)


def fft_table(shape: Shape, real: DTypeLike) -> Fft:
    """The FFT of a grid from `fft_shape`."""
    size, width, lane = shape[0] * shape[1], shape[1], np.arange(LANES)

    def twiddle(span: int, j: Array) -> Array:
        return np.exp(-1j * np.pi * (j // width * width if span >= width else j) / span)

    twiddles, stages = aligned(2 * size, real), []
    for span in (1 << np.arange(4, size.bit_length() - 1)).tolist():
        twiddles[2 * span : 4 * span] = planes(twiddle(span, np.arange(span)), real)
    for span in (8, 4, 2, 1):
        w = np.where(lane & span, twiddle(span, lane % span), 1)
        stages += [np.where(lane & span, -1, 1), w.real, w.imag]
    return Fft(size=size, flops=flops.fft(size), twiddles=twiddles, lane_stages=flat(stages, real))


def column_fft_table(length: int, real: DTypeLike) -> ColumnFft:
    """Sixteen FFTs of a power of two, one in each lane."""
    twiddles = flat(np.exp(-2j * np.pi * np.arange(length) / length).view(float), real)
    return ColumnFft(length=length, flops=LANES * flops.fft(length), twiddles=twiddles)


def _radix(length: int) -> int:
    """3 or 5 if the length has that factor and no prime above 5; else 0."""
    return next((radix for radix in (3, 5) if length % radix == 0 and 30**40 % length == 0), 0)


def column_dft_table(length: int, real: DTypeLike) -> tuple[ColumnFft, int]:
    """Sixteen DFTs of any length, and the samples of room they need."""
    if length & (length - 1) == 0:
        return column_fft_table(length, real), length
    if radix := _radix(length):
        inner, twiddles = column_dft_table(length // radix, real)[0], np.exp(-2j * np.pi * np.arange(length) / length)
        count = radix * inner.flops + LANES * inner.length * {3: 28, 5: 72}[radix]
        return ColumnRadix(length=length, flops=count, twiddles=flat(twiddles.view(float), real), inner=inner), length
    longer = column_fft_table(1 << (2 * length - 2).bit_length(), real)
    time = np.arange(longer.length)
    chirp = np.exp(-1j * np.pi * (np.minimum(time, longer.length - time) ** 2 % (2 * length)) / length)
    table = ColumnChirp(
        length=length,
        flops=2 * longer.flops + 6 * LANES * (2 * length + longer.length),
        twiddles=flat(chirp[:length].view(float), real),
        longer=longer,
        spectrum=flat((np.fft.fft(chirp.conj())[_reversal(longer.length)] / longer.length).view(float), real),
    )
    return table, longer.length


def column_dft_order(length: int) -> Array:
    """The frequency at each place of their spectra."""
    if radix := _radix(length):
        return (np.arange(radix)[:, None] + radix * column_dft_order(length // radix)).ravel()
    return _reversal(length) if length & (length - 1) == 0 else np.arange(length)


def grid_table(shape: Shape, grid: Shape, real: DTypeLike) -> Grid:
    """An array of this shape inside the FFT of that grid."""
    return Grid(
        rows=shape[0], columns=shape[1], pitch=grid[1], width=padded(shape[0] * shape[1]), fft=fft_table(grid, real)
    )


def convolution_shape(shape: Shape) -> Shape:
    """A grid on which circular convolution is linear."""
    return fft_shape((2 * shape[0] - 1, 2 * shape[1] - 1))


def dft_order(spectra: Array) -> Array:
    """Flatten spectra (..., rows, columns) into the order of `dft_table`."""
    shape = spectra.shape[-2:]
    return fft_order(spectra) if fft_shape(shape) == shape else spectra.reshape(*spectra.shape[:-2], -1)


def dft_flops(shape: Shape) -> int:
    """The operations of `dft_table`."""
    if fft_shape(shape) == shape:
        return flops.fft(shape[0] * shape[1])
    size = int(np.prod(convolution_shape(shape)))
    return 2 * flops.fft(size) + 6 * size + 12 * padded(shape[0] * shape[1])


def dft_reals(shape: Shape) -> int:
    """The reals that `dft_table` holds."""
    n = shape[0] * shape[1]
    return 2 * n if fft_shape(shape) == shape else 4 * int(np.prod(convolution_shape(shape))) + 2 * padded(n)


def dft_table(shape: Shape, real: DTypeLike) -> Dft:
    """The DFT of any shape."""
    if fft_shape(shape) == shape:
        return DirectDft(flops=dft_flops(shape), fft=fft_table(shape, real))
    grid = convolution_shape(shape)
    chirps = [np.exp(-1j * np.pi * (np.arange(side) ** 2 % (2 * side)) / side) for side in shape]
    responses = []
    for chirp, size in zip(chirps, grid, strict=True):
        kernel, lag = np.zeros(size, complex), np.arange(1 - len(chirp), len(chirp))
        kernel[lag] = chirp[abs(lag)].conj()
        responses.append(np.fft.fft(kernel) / size)
    return ChirpDft(
        flops=dft_flops(shape),
        grid=grid_table(shape, grid, real),
        chirp=planes(np.outer(*chirps).ravel(), real),
        response=planes(fft_order(np.outer(*responses)), real),
        buffer=Scratch(2 * grid[0] * grid[1]),
    )
