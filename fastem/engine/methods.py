"""The methods: for each, its table, its defaults and its cost."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import cho_solve

from fastem import layout
from fastem.engine.budget import Budget, path_cost
from fastem.engine.design import Design
from fastem.engine.likelihood import derivatives_table
from fastem.engine.parts import Parts
from fastem.engine.selections import cholesky, selection_kind
from fastem.model.laws import observation_covariance, sample_variances
from fastem.model.receiver import Receiver
from fastem.priors.covariance.factored import posterior_flops, posterior_reals, posterior_state, posterior_table
from fastem_kernels import flops
from fastem_kernels.linear import padded
from fastem_kernels.method.base import Method
from fastem_kernels.method.blmmse import Blmmse
from fastem_kernels.method.em import Em, LeastSquares
from fastem_kernels.method.ep import Ep
from fastem_kernels.method.gamp import TERMS, Gamp
from fastem_kernels.method.map import Map
from fastem_kernels.runtime.memory import aligned
from fastem_kernels.runtime.simd import LANES
from fastem_kernels.runtime.table import DoubleScratch, Scratch
from fastem_kernels.selection.base import Selection

Fields = dict[str, Any]  # those of every `Method`
EP_COMPONENTS = 8


def _scratch(size: int, *names: str) -> Fields:
    return {name: Scratch(size) for name in names}


def start_scale(receiver: Receiver) -> float:
    """What takes Aᴴr of signs to A†r at the prior's amplitude."""
    return float(np.sqrt(0.5) / np.linalg.norm(receiver.pilots))


def ls_table(parts: Parts, selection: Selection, fields: Fields) -> Method:
    """The paper's start."""
    return LeastSquares(**fields, start_scale=start_scale(parts.receiver))


def ls_cost(design: Design, n_iter: int) -> tuple[int, Budget]:
    """The matched filter."""
    return design.matched_flops, Budget()


def em_table(parts: Parts, selection: Selection, fields: Fields) -> Method:
    """Algorithm 1."""
    size = 2 * parts.design.width
    return Em(
        **fields,
        **_scratch(size, "matched", "update"),
        start_scale=start_scale(parts.receiver),
        prior=parts.structure,
        flops=flops.em_iteration(size),
    )


def em_cost(design: Design, n_iter: int) -> tuple[int, Budget]:
    """The start, then one pass and one filter in each iteration."""
    m_step = path_cost(design).shrink + flops.em_iteration(2 * design.width)
    e_steps = design.matched_flops + n_iter * design.e_step_flops
    return e_steps, Budget(n_iter * m_step, scratch=4 * design.width * design.real.itemsize)


def map_table(parts: Parts, selection: Selection, fields: Fields) -> Method:
    """Subspace Newton."""

    width = parts.design.width
    return Map(
        **fields,
        **_scratch(4 * width, "point", "direction", "step"),
        **_scratch(2 * width, "gradient", "pseudo", "linear"),
        hessian=Scratch(3 * width),
        derivatives=derivatives_table(parts.likelihood, parts.receiver, parts.real),
        prior=parts.structure,
        selection=selection,
        gauge=parts.gauge,
        second_look=selection_kind(parts.design).filters,
        adaptive=parts.prior._adapts,
        step_flops=flops.map_step(width),
    )


def map_cost(design: Design, n_iter: int) -> tuple[int, Budget]:
    """As if no step were taken back; one that is costs no filter."""
    shrink, width = path_cost(design).shrink + 6 * design.width, design.width
    m_steps = shrink + 10 * width + LANES + n_iter * (shrink + flops.map_step(width))
    scratch = (21 * width + 2 * design.n_pilots * LANES) * design.real.itemsize
    return n_iter * design.derivative_flops, Budget(m_steps, scratch=scratch)


def ep_table(parts: Parts, selection: Selection, fields: Fields) -> Method:
    """Expectation propagation."""
    design, width = parts.design, parts.design.width
    samples = 2 * design.n_pilots * width
    moments = {"mean": Scratch(2 * width), "covariance": Scratch(3 * width)}
    seen = {f"seen_{name}": room if design.ideal else Scratch(room.size) for name, room in moments.items()}
    return Ep(
        **fields,
        **moments,
        **seen,
        pilots=layout.flat(parts.pilots.view(float), parts.real),
        **_scratch(2 * samples, "sites", "best_sites"),
        **_scratch(samples, "cavity_mean", "cavity_variance", "cavity_precision", "slope", "curvature"),
        **_scratch(3 * width, "precision"),
        **_scratch(2 * width, "natural", "update"),
        **_scratch(width, "variance", "mixed_variance"),
        posterior=posterior_table(parts.root),
        n_components=len(parts.log_weights),
        max_components=EP_COMPONENTS,
        log_weights=parts.log_weights,
        state=Scratch(posterior_state(design.n, parts.root.max_rank)),
    )


def ep_cost(design: Design, n_iter: int) -> tuple[int, Budget]:
    """Sweeps at the design's rank, without the evidence of each component tried."""
    width, item, count = design.width, design.real.itemsize, design.n_components
    stored_rank = design.rank if design.structure.path == "low-rank" else design.n
    held, scratch = posterior_reals(design.n, count, stored_rank)
    scratch += posterior_state(design.n, stored_rank) + (18 * design.n_pilots + 14) * width
    sweep = sum(posterior_flops(design.n, design.rank, design.double)) + 10 * width + 2 * LANES
    budget = Budget(
        n_iter * sweep + 27 * width + LANES,
        held * item,
        scratch * item,
        count * 36 * stored_rank**3,
        5 * 16 * design.n**2,
    )
    return n_iter * (design.step_flops + 82 * design.n_pilots * width) + 36 * design.n_pilots * width, budget


def blmmse_table(parts: Parts, selection: Selection, fields: Fields) -> Method:
    """The filters C Aᴴ B C_r⁻¹, with B the Bussgang gains."""
    design, pilots = parts.design, parts.pilots
    count, width, columns = design.n_components, design.width, padded(design.n * design.n_pilots)
    filters, variances = aligned(count * 2 * width * columns, parts.real), np.empty((count, design.n))
    for k in range(count):
        covariance = parts.covariances.matrix(k)
        gains = parts.law.moments(sample_variances(covariance, pilots, parts.noise))[1]
        cross = gains[:, None] * np.kron(pilots[:, None], covariance)
        lower = cholesky(observation_covariance(parts.law, covariance, pilots, parts.noise))
        adjoint = cho_solve((lower, True), cross, check_finite=False)
        filters.reshape(count, -1)[k] = layout.panels(adjoint.conj().T, parts.real)
        variances[k] = np.maximum((covariance.diagonal() - np.sum(adjoint.conj() * cross, axis=0)).real, 0)
    return Blmmse(
        **fields,
        n_components=count,
        filters=filters,
        variances=layout.rows(variances, parts.real),
        vector=Scratch(2 * columns),
        mean=Scratch(2 * width),
        mixed_variance=Scratch(width),
    )


def blmmse_cost(design: Design, n_iter: int) -> tuple[int, Budget]:
    """`n_iter` stands for the number of filters applied."""
    size, width, item, count = design.n * design.n_pilots, design.width, design.real.itemsize, design.n_components
    return 0, Budget(
        flops=n_iter * (width // LANES * flops.panel(padded(size), False) + 14 * width),
        held=count * width * (2 * padded(size) + 1) * item,
        scratch=(2 * padded(size) + 3 * width) * item,
        setup=count * (4 * size**3 // 3 + 8 * size**2 * design.n),
        transient=4 * 16 * size**2,
    )


def gamp_table(parts: Parts, selection: Selection, fields: Fields) -> Method:
    """EM-GM-GAMP."""
    design, width = parts.design, parts.design.width
    return Gamp(
        **fields,
        **_scratch(2 * width, "x", "pseudo", "update"),
        **_scratch(2 * design.n_pilots * width, "residual", "mean", "precision", "slope", "curvature"),
        pilots=layout.flat(parts.pilots.view(float), parts.real),
        dft=layout.dft_table(design.shape, parts.real),
        model=DoubleScratch(2 * TERMS + 1),
        membership=Scratch((TERMS + 2) * width),
    )


def gamp_cost(design: Design, n_iter: int) -> tuple[int, Budget]:
    """One pass, two DFTs and the denoiser in each iteration."""
    width, item = design.width, design.real.itemsize
    m_step = 2 * layout.dft_flops(design.shape) + 37 * width + 3 * LANES
    m_step += TERMS * (width * (15 + flops.exp2(design.double)) + 3 * LANES)
    scratch = (10 * design.n_pilots + TERMS + 8) * width
    return n_iter * (design.step_flops + 29 * design.n_pilots * width + LANES), Budget(
        n_iter * m_step, layout.dft_reals(design.shape) * item, scratch * item
    )


@dataclass(frozen=True)
class MethodKind:
    """One way to estimate."""

    table: Callable[[Parts, Selection, Fields], Method]
    cost: Callable[[Design, int], tuple[int, Budget]]  # the E-steps' operations, and the rest
    tol: float = 1e-3
    max_iter: int = 1000
    window: float = 0.0
    floor: float = 0.0
    solves_at: str | None = None
    selects: bool = True
    tied: bool = False  # to the receiver's noise variance
    any_front_end: bool = False  # whether it takes an offset and a response
    scouted: bool = False  # whether "map" infers its gain first
    slack: float = 3.0  # filters may leave out gains below this multiple of `tol`

    def build(self, parts: Parts, selection: Selection) -> Method:
        """The method's table."""
        fields = {"likelihood": parts.likelihood, "window": self.window, "tol": self.tol, "max_iter": self.max_iter}
        return self.table(parts, selection, fields)

    def stopping(self, tol: float | None, max_iter: int | None) -> "MethodKind":
        """Replace the defaults where the caller has chosen."""
        return dataclasses.replace(self, tol=self.tol if tol is None else tol, max_iter=max_iter or self.max_iter)


METHODS = {
    "map": MethodKind(map_table, map_cost, floor=1.0, solves_at="shift", any_front_end=True),
    "em": MethodKind(em_table, em_cost, solves_at="noise", any_front_end=True, scouted=True, slack=0.1),
    "ep": MethodKind(
        ep_table, ep_cost, tol=1e-2, max_iter=100, window=16.0, floor=0.01, any_front_end=True, scouted=True, slack=0.3
    ),
    "blmmse": MethodKind(blmmse_table, blmmse_cost, window=16.0, tied=True),
    "gamp": MethodKind(gamp_table, gamp_cost, max_iter=200, floor=1.0, selects=False),
    "ls": MethodKind(ls_table, ls_cost, selects=False),
}
SCOUT = METHODS["map"].stopping(1e-2, 60)
