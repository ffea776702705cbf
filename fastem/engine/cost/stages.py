"""Operations and bytes, by stage: modelled from sizes, or read off an estimator."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from fastem.common import checks
from fastem.common.choices import PATHS, SELECTIONS
from fastem.engine.cost.budget import path_cost
from fastem.engine.cost.methods import method_cost
from fastem.engine.cost.selections import selection_cost
from fastem.engine.cost.solver import solver_memory
from fastem.engine.cost.worst import EstimateBound
from fastem.engine.tables.design import Design, is_double
from fastem.engine.tables.methods import METHODS, method_of
from fastem.engine.tables.pilots import can_shift
from fastem.engine.tables.pipeline import selection_of
from fastem.engine.tables.statistic import LOG_NOISE_GRID, newton_passes
from fastem.priors.covariance import STRUCTURES
from fastem_kernels.numerics import flops as formulas
from fastem_kernels.output.statistic import CALIBRATION_ROW
from fastem_kernels.runtime.image import HEADER_BYTES
from fastem_kernels.runtime.simd import LANES

STAGES = ("setup", "selection", "e_step", "m_step")


@dataclass(frozen=True)
class Cost:
    """What an estimator costs. Print it for a table."""

    flops: dict[str, int]
    """By stage. "setup" is spent once; "selection", "e_step" and "m_step" on each observation."""
    bytes: dict[str, int]
    """By stage: the tables held. For "setup", the most that building takes beside them."""
    workspace_bytes: int
    """The working memory of each thread."""
    n_parameters: int
    """The real numbers in the prior."""
    n_iter: float
    """The iterations that `flops` covers."""
    max_flops: int = 0
    """No observation takes more operations, with its `err_var`, under the limit `max_iter`."""

    @property
    def total_flops(self) -> int:
        """The operations for one observation."""
        return sum(self.flops[stage] for stage in STAGES[1:])

    @property
    def total_bytes(self) -> int:
        """The tables held."""
        return sum(self.bytes[stage] for stage in STAGES[1:])

    def __str__(self) -> str:
        rows = [(stage, self.flops[stage], self.bytes[stage]) for stage in STAGES]
        rows.append(("observation", self.total_flops, self.total_bytes))
        lines = [f"{name:<12}{flops:>18,}{checks.human_size(size):>12}" for name, flops, size in rows]
        footer = f"{self.n_iter:.3g} iterations, {self.n_parameters:,} parameters, "
        return "\n".join(
            [
                f"{'stage':<12}{'FLOPs':>18}{'bytes':>12}",
                *lines,
                f"{'worst case':<12}{self.max_flops:>18,}",
                footer + f"{checks.human_size(self.workspace_bytes)} a thread",
            ]
        )


def _reading_flops(design: Design) -> int:
    """Unpacking, and the statistic. Antennas past the last whole vector are unpacked as scalars."""
    if design.one_bit:
        shared = formulas.read_signs(design.n_pilots * (design.n & -LANES), False, True)
    else:
        shared = 2 * design.n_pilots * design.width * design.steps.read
    if design.n_rows > 1:
        return shared
    shared += design.passes.matched
    if design.one_bit and not design.offset:
        return shared + 2 * design.width + formulas.desaturated(design.width, design.ideal)
    passes = newton_passes(design.one_bit, False)
    return shared + passes * design.passes.derivatives + formulas.newton(design.width, passes, design.offset)


def modelled_cost(design: Design, n_iter: int, n_candidates: int, max_iter: int | None = None) -> Cost:
    """Compose the cost of every table."""
    method, kind, item, count = method_of(design), selection_of(design), design.real.itemsize, design.n_components
    selection, (e_flops, solver) = selection_cost(design, n_candidates), method_cost(design, n_iter, n_candidates)
    selecting, is_solver = selection.flops, design.method in ("map", "ep")
    if design.n_rows > 1:
        selecting = is_solver * design.n_rows * (selection.flops + 2 * design.width)
    setup, held, scratch, transient = solver.setup + selection.setup, solver.held, solver.scratch + selection.scratch, 0
    if design.n_rows == 1 and method.selects and not (is_solver or method.tied or kind.tied):  # it infers the gain
        held, scratch = held + solver_memory(design, False).held, scratch + solver_memory(design, False).scratch
    if method.solves_at or kind.filters or is_solver or design.n_rows > 1:
        path = path_cost(design, bool(method.solves_at))
        shifts = (design.n_rows == 1) + bool(method.solves_at)
        setup += count * (path.decompose + shifts * path.factor)
        held += path.held * item + shifts * count * (path.state * item + 8)
        scratch += path.scratch * item
        transient = 16 * (6 * design.n**2 if path.decompose else 3 * count * design.n)
    samples = 2 * design.n_pilots * design.width
    scratch += (
        5 * design.width + (samples // LANES if design.one_bit else 3 * samples + 5 * design.width)
    ) * item + 8 * count
    scratch += (4 if design.one_bit else 6) * design.n_pilots * LANES * item
    calibration = (design.one_bit and design.n_rows == 1) * 8 * CALIBRATION_ROW * len(LOG_NOISE_GRID)
    e_bytes = (design.pilots.reals + 4 * design.width) * item + calibration
    n_parameters = count * (1 + design.structure.n_parameters(design.shape, design.rank))
    transient = max(transient, solver.transient, selection.transient) + 16 * n_parameters  # the prior, rescaled
    return Cost(
        flops=dict(zip(STAGES, (setup, _reading_flops(design) + selecting, e_flops, solver.flops), strict=True)),
        bytes=dict(zip(STAGES, (transient, selection.held, e_bytes, held), strict=True)),
        workspace_bytes=HEADER_BYTES + scratch,
        n_parameters=n_parameters,
        n_iter=n_iter,
        max_flops=EstimateBound(design).estimate(max_iter or method.max_iter),
    )


def predict_cost(
    n_antennas: int,
    n_pilots: int,
    n_components: int,
    *,
    structure: str = "full",
    method: str = "map",
    selection: str = "fast",
    n_iter: int = 10,
    n_candidates: int | None = None,
    rank: int | None = None,
    n_bits: int = 1,
    dtype: DTypeLike = np.complex64,
    path: str = "auto",
    array_shape: tuple[int, int] | None = None,
    n_users: int = 1,
    n_taps: int = 1,
    max_iter: int | None = None,
) -> Cost:
    """The cost of an estimator from its sizes, without building it.

    Three things depend on the data, and are arguments here: the iterations (for "blmmse", the
    filters applied), the components that the fast selection scores exactly (default: all), and
    the eigenvalues above the noise, or a factor analyser's rank (default: N). "map" and "ep"
    are counted in their form for low SNR and known gains, where each row selects once. For one row, the iterations
    of "map" are the Newton steps of its fast path; signs then need no pass over the samples, and more bits one.
    `max_iter`, as for `Estimator`, enters only the worst case.
    """
    n, count = checks.count("n_antennas", n_antennas), checks.count("n_components", n_components)
    design = Design(
        shape=checks.array_shape(array_shape, n),
        n_pilots=checks.count("n_pilots", n_pilots),
        n_components=count,
        rank=n if rank is None else min(checks.count("rank", rank), n),
        structure=STRUCTURES[checks.one_of("structure", structure, STRUCTURES)],
        method=checks.one_of("method", method, METHODS),
        selection=checks.one_of("selection", selection, SELECTIONS),
        path=checks.one_of("path", path, PATHS),
        double=is_double(dtype),
        one_bit=checks.count("n_bits", n_bits) == 1,
        n_users=checks.count("n_users", n_users),
        n_taps=checks.count("n_taps", n_taps),
        shifted=can_shift(n_pilots, n_users, n_taps),  # as the default pilots are
    )
    candidates = count if n_candidates is None else min(checks.count("n_candidates", n_candidates), count)
    limit = None if max_iter is None else checks.count("max_iter", max_iter)
    return modelled_cost(design, checks.count("n_iter", n_iter), candidates, limit)
