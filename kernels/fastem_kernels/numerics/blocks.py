"""Small symmetric matrices, one in each lane. Entry (i, j) is the vector at `packed(i, j)` · stride."""

from fastem_kernels.numerics.algebra import packed
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, like, load, maximum, store


@kernel
def invert(matrix: Reals, diagonal: Reals, size: int, stride: int, room: Reals, out: Reals) -> None:
    """out ← (matrix + diag(diagonal))⁻¹, by bordering. `diagonal` and `room` hold `size` vectors.

    No pivot is below its entry of `diagonal`, whatever the rounding.
    """
    for k in range(size):
        column, own = matrix[packed(k, 0) * stride :], load(diagonal, k * LANES)
        multiply(out, k, stride, column, stride, room, LANES)
        pivot = load(column, k * stride)
        for i in range(k):
            pivot -= load(column, i * stride) * load(room, i * LANES)
        inverse, entry = 1.0 / (maximum(pivot, 0.0) + own), 0
        for i in range(k):
            factor = load(room, i * LANES) * inverse
            for j in range(i + 1):
                store(out, entry, load(out, entry) + factor * load(room, j * LANES))
                entry += stride
            store(out, (packed(k, 0) + i) * stride, -factor)
        store(out, packed(k, k) * stride, inverse)


@kernel
def multiply(matrix: Reals, size: int, stride: int, x: Reals, x_row: int, y: Reals, y_row: int) -> None:
    """y ← matrix · x. The `_row` are strides, and x and y are distinct."""
    entry = 0
    for i in range(size):
        own, sums = load(x, i * x_row), like(x, 0.0)
        for j in range(i):
            value = load(matrix, entry)
            sums, entry = sums + value * load(x, j * x_row), entry + stride
            store(y, j * y_row, load(y, j * y_row) + value * own)
        store(y, i * y_row, sums + load(matrix, entry) * own)
        entry += stride
