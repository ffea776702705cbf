"""What each selection costs."""

import math

from fastem.engine.cost.budget import Budget, path_cost
from fastem.engine.tables import selections
from fastem.engine.tables.design import Design
from fastem.engine.tables.pipeline import selection_of
from fastem_kernels.numerics import flops, layout
from fastem_kernels.numerics.algebra import padded


def selection_cost(design: Design, n_candidates: int) -> Budget:
    """For the selection that this design really gets."""
    table, p, count, item = selection_of(design).table, design.n_pilots, design.n_components, design.real.itemsize
    if table is selections.fast_table:  # one glance at all components, and an exact score for each candidate
        size, path, grid = math.prod(layout.fft_shape(design.shape)), path_cost(design), len(selections.LOG_SPREAD_GRID)
        return Budget(
            flops=flops.fft(size)
            + flops.glance(size, count, design.n_rows == 1)
            + path.scored
            + n_candidates * path.score,
            held=((1 + (design.n_rows == 1)) * padded(count) + 2) * size * item + padded(count) * (grid * item + 8),
            scratch=2 * size * item + 8 * count,
            setup=count * grid * path.factor,
        )
    if table is selections.exact_table:  # K N² P²
        size = design.n * p
        return Budget(
            flops=count * flops.whitening(padded(size)),
            held=count * (layout.triangle_size(size) * item + 8),
            scratch=2 * padded(size) * item,
            setup=count * 8 * size**3 // 3,
            transient=4 * 16 * size**2,
        )
    if table is selections.circulant_table:  # K N P²
        return Budget(
            flops=flops.circulant_scores(design.width, p, count, layout.dft_flops(design.shape)),
            held=(count * design.width * p * (p + 1) + layout.dft_reals(design.shape)) * item + 8 * count,
            scratch=2 * p * design.width * item,
            setup=count * design.n * 12 * p**3,
            transient=7 * 16 * design.n * p**2,
        )
    return Budget()
