"""The tables that carry detected symbols back to the solver."""

import numpy as np

from fastem.engine.tables.linear import LINEAR_STEPS, pooled_table, sites_table
from fastem.engine.tables.pilots import unit_matrix
from fastem.engine.tables.pipeline import solver_of
from fastem.engine.tables.shared import Shared, rooms
from fastem.engine.tables.solver import linearised_solver, messages_table
from fastem_kernels.entry.detection import Detection
from fastem_kernels.entry.pipeline import Pipeline
from fastem_kernels.entry.uplink import Uplink
from fastem_kernels.linear.linearised import Linearised
from fastem_kernels.numerics import layout
from fastem_kernels.numerics.algebra import padded
from fastem_kernels.runtime.table import DoubleScratch, Scratch
from fastem_kernels.selection.base import Selection
from fastem_kernels.solver.gains import Gains
from fastem_kernels.solver.pilot_term import PilotTerm
from fastem_kernels.solver.round import Gathered, Round
from fastem_kernels.solver.symbols import Symbols


def round_table(shared: Shared, selection: Selection, gains: Gains, symbols: Symbols) -> Round:
    """A solver of its own for the rows of `gains`, on a likelihood that the round linearises."""
    rows, width = gains.n_users * gains.n_taps, shared.design.width
    linear = Linearised(
        **rooms(Scratch, 2 * rows * width, "natural", "signal", "trial", "last"),
        **rooms(Scratch, 2 * rows * rows, "values", "separator"),
        **rooms(DoubleScratch, 2 * rows * padded(rows), "gram", "inverse"),
        n_rows=rows,
        width=width,
        n_steps=LINEAR_STEPS,
        n_antennas=shared.design.n,
        weights=Scratch(width),
    )
    return Round(
        link=symbols.link,
        symbols=symbols,
        linear=linear,
        solver=linearised_solver(shared, selection, gains, linear),
        gathered=Gathered(),
        **rooms(Scratch, 2 * rows * width, "statistic", "previous"),
    )


def uplink_table(shared: Shared, pipeline: Pipeline, detection: Detection, rounds: int) -> Uplink:
    """The estimator and the detector as they stand alone, and a round between them."""
    rows, width, matrix = shared.design.n_rows, shared.design.width, unit_matrix(shared.receiver)
    selection, symbols = solver_of(pipeline.method).rows.mixture.selection, detection.detector.symbols
    aided = round_table(shared, selection, shared.new_gains(), symbols)
    pilots = PilotTerm(
        pooled=pooled_table(shared, sites_table(shared.likelihood)),
        messages=messages_table(rows),
        gram=layout.planes(matrix.conj().T @ matrix, np.float64),
        round=aided,
        slope=Scratch(2 * rows * width),
    )
    return Uplink(
        **rooms(Scratch, rows * width, "before", "after"),
        first=pipeline,
        detection=detection,
        round=aided,
        pilots=pilots,
        rounds=rounds,
        frames=np.arange(symbols.link.span, dtype=np.int64),
        estimate=Scratch(2 * rows * width),
    )
