"""Small dense linear algebra on planes and panels.

A *panel* is 16 rows of a complex matrix, stored column by column as 16 real then 16 imaginary
parts. Its product with a vector reads memory in order and needs no horizontal sum.
"""

from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.machine import host
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, Vec, like, load, store, total

COLUMN = 2 * LANES  # reals in one column of a panel
WIDE = "+avx512f" in host()[2]  # otherwise the registers hold half as many vectors, or fewer
TILE = 8  # rows that `update_tile` keeps in registers


@kernel
def padded(n: int) -> int:
    """Round up to whole vectors."""
    return (n + LANES - 1) & -LANES


@kernel
def triangle_row(i: int) -> int:
    """Where row i starts in a triangle of panels. Its entries lie a COLUMN apart."""
    top = i & -LANES
    return top * (top + LANES) + i - top


@kernel
def fill(x: Reals, value: float, size: int) -> None:
    """x ← value."""
    for i in range(0, size, LANES):
        store(x, i, value)


@kernel
def copy(x: Reals, y: Reals, size: int) -> None:
    """y ← x."""
    for i in range(0, size, LANES):
        store(y, i, load(x, i))


@kernel
def dot(x: Reals, y: Reals, size: int) -> float:
    """xᵀy, in 2·size + 16 operations."""
    products = like(x, 0.0)
    for i in range(0, size, LANES):
        products += load(x, i) * load(y, i)
    return total(products)


@kernel
def combine(a: float, x: Reals, b: float, y: Reals, out: Reals, size: int) -> None:
    """out ← a x + b y, in 3·size operations."""
    for i in range(0, size, LANES):
        store(out, i, load(x, i) * a + load(y, i) * b)


@kernel
def settle(new: Reals, old: Reals, size: int) -> tuple[float, float]:
    """Return ‖new − old‖² and ‖old‖², and set old ← new, in 5·size + 32 operations."""
    change = norm = like(new, 0.0)
    for i in range(0, size, LANES):
        before, after = load(old, i), load(new, i)
        step = after - before
        change += step * step
        norm += before * before
        store(old, i, after)
    return total(change), total(norm)


@kernel
def panel_product(panel: Reals, columns: int, real: Reals, imag: Reals, step: int) -> tuple[Vec, Vec]:
    """A panel times the vector real[j·step] + i·imag[j·step]. `columns` is even."""
    # Eight registers of independent sums hide the latency of two fused multiply-add units. More would spill.
    rr0 = ii0 = ri0 = ir0 = rr1 = ii1 = ri1 = ir1 = like(panel, 0.0)
    for j in range(0, columns, 2 if WIDE else 1):
        re, im = load(panel, j * COLUMN), load(panel, j * COLUMN + LANES)
        x, y = real[j * step], imag[j * step]
        rr0, ii0, ri0, ir0 = rr0 + re * x, ii0 + im * y, ri0 + re * y, ir0 + im * x
        if WIDE:
            re, im = load(panel, (j + 1) * COLUMN), load(panel, (j + 1) * COLUMN + LANES)
            x, y = real[(j + 1) * step], imag[(j + 1) * step]
            rr1, ii1, ri1, ir1 = rr1 + re * x, ii1 + im * y, ri1 + re * y, ir1 + im * x
    return (rr0 + rr1) - (ii0 + ii1), (ri0 + ri1) + (ir0 + ir1)


@kernel
def real_panel_product(panel: Reals, columns: int, real: Reals, imag: Reals) -> tuple[Vec, Vec]:
    """Sixteen rows of a real matrix, stored column by column, times planes. `columns` is a multiple of 4."""
    r0 = i0 = r1 = i1 = r2 = i2 = r3 = i3 = like(panel, 0.0)
    for j in range(0, columns, 4):
        a, b = load(panel, j * LANES), load(panel, (j + 1) * LANES)
        r0, i0, r1, i1 = r0 + a * real[j], i0 + a * imag[j], r1 + b * real[j + 1], i1 + b * imag[j + 1]
        a, b = load(panel, (j + 2) * LANES), load(panel, (j + 3) * LANES)
        if WIDE:
            r2, i2, r3, i3 = r2 + a * real[j + 2], i2 + a * imag[j + 2], r3 + b * real[j + 3], i3 + b * imag[j + 3]
        else:
            r0, i0, r1, i1 = r0 + a * real[j + 2], i0 + a * imag[j + 2], r1 + b * real[j + 3], i1 + b * imag[j + 3]
    return (r0 + r1) + (r2 + r3), (i0 + i1) + (i2 + i3)


@kernel
def update_tile(
    out: Reals, out_row: int, left: Reals, right: Reals, left_row: int, right_row: int, depth: int, subtract: bool
) -> None:
    """Add or subtract leftᵀ·right on 8 rows by 16 columns of `out`. The `_row` are strides."""
    for _ in range(1 if WIDE else 2):
        c0, c1, c2, c3 = load(out, 0), load(out, out_row), load(out, 2 * out_row), load(out, 3 * out_row)
        lower = out[4 * out_row :] if WIDE else out
        c4, c5, c6, c7 = load(lower, 0), load(lower, out_row), load(lower, 2 * out_row), load(lower, 3 * out_row)
        for t in range(depth):
            row, a = load(right, t * right_row), left[t * left_row :]
            if subtract:
                row = -row
            c0, c1, c2, c3 = c0 + row * a[0], c1 + row * a[1], c2 + row * a[2], c3 + row * a[3]
            if WIDE:
                c4, c5, c6, c7 = c4 + row * a[4], c5 + row * a[5], c6 + row * a[6], c7 + row * a[7]
        store_four(lower, out_row, c4, c5, c6, c7)
        store_four(out, out_row, c0, c1, c2, c3)
        out, left = out[4 * out_row :], left[4:]


@kernel
def store_four(out: Reals, stride: int, a: Vec, b: Vec, c: Vec, d: Vec) -> None:
    """Write four rows."""
    store(out, 0, a)
    store(out, stride, b)
    store(out, 2 * stride, c)
    store(out, 3 * stride, d)


@kernel
def mix_rows(matrix: Reals, n_out: int, n_in: int, x: Reals, x_plane: int, y: Reals, y_plane: int) -> None:
    """y ← matrix · x for 16 antennas. The matrix is interleaved; a row of x or y is two planes, `_plane` apart.

    Two rows of y share each load of x, so an odd last row is computed twice.
    """
    for i in range(0, n_out, 2):
        k = min(i + 1, n_out - 1)
        a, b = matrix[2 * i * n_in :], matrix[2 * k * n_in :]
        rr0 = ii0 = ri0 = ir0 = rr1 = ii1 = ri1 = ir1 = like(x, 0.0)
        for j in range(0, 2 * n_in, 2):
            re, im = load(x, j * x_plane), load(x, (j + 1) * x_plane)
            if WIDE:
                rr0, ii0, ri0, ir0 = rr0 + re * a[j], ii0 + im * a[j + 1], ri0 + re * a[j + 1], ir0 + im * a[j]
                rr1, ii1, ri1, ir1 = rr1 + re * b[j], ii1 + im * b[j + 1], ri1 + re * b[j + 1], ir1 + im * b[j]
            else:
                rr0, ri0 = rr0 + re * a[j] - im * a[j + 1], ri0 + re * a[j + 1] + im * a[j]
                rr1, ri1 = rr1 + re * b[j] - im * b[j + 1], ri1 + re * b[j + 1] + im * b[j]
        store(y, 2 * i * y_plane, rr0 - ii0)
        store(y, (2 * i + 1) * y_plane, ri0 + ir0)
        store(y, 2 * k * y_plane, rr1 - ii1)
        store(y, (2 * k + 1) * y_plane, ri1 + ir1)


@kernel
def scale(a: float, x: Reals, out: Reals, size: int) -> None:
    """out ← a x, in `size` operations."""
    for i in range(0, size, LANES):
        store(out, i, load(x, i) * a)


@kernel
def packed(i: int, j: int) -> int:
    """Where entry (i, j) of a symmetric matrix lies in its lower triangle, stored row by row."""
    return (max(i, j) * (max(i, j) + 1) >> 1) + min(i, j)


@kernel
def mix_real_rows(matrix: Reals, n_out: int, n_in: int, x: Reals, x_row: int, y: Reals, y_row: int) -> None:
    """y ← matrix · x for 16 lanes, four rows at a time. Rows past the last are computed as that one again."""
    for i in range(0, n_out, 4):
        i1, i2, i3 = min(i + 1, n_out - 1), min(i + 2, n_out - 1), min(i + 3, n_out - 1)
        m0, m1, m2, m3 = matrix[i * n_in :], matrix[i1 * n_in :], matrix[i2 * n_in :], matrix[i3 * n_in :]
        y0 = y1 = y2 = y3 = like(x, 0.0)
        for j in range(n_in):
            row = load(x, j * x_row)
            y0, y1, y2, y3 = y0 + row * m0[j], y1 + row * m1[j], y2 + row * m2[j], y3 + row * m3[j]
        store(y, i3 * y_row, y3)
        store(y, i2 * y_row, y2)
        store(y, i1 * y_row, y1)
        store(y, i * y_row, y0)
