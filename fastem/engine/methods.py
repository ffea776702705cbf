"""The methods: for each, its table, its defaults and its cost."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import cho_solve

from fastem import layout
from fastem.engine.adc import step_flops
from fastem.engine.budget import Budget, path_cost
from fastem.engine.design import Design
from fastem.engine.parts import Parts
from fastem.engine.selections import cholesky
from fastem.model.laws import observation_covariance, sample_variances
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
from fastem_kernels.selection.base import Single

Fields = dict[str, Any]  # those of every `Method`
EP_COMPONENTS = 8


def _scratch(size: int, *names: str) -> Fields:
    return {name: Scratch(size) for name in names}


def _start_scale(parts: Parts) -> float:
    return float(np.sqrt(0.5) / np.linalg.norm(parts.receiver.pilots))


def _pass_flops(design: Design, for_pilot: int, for_antenna: int = 0) -> int:
    """A pass over all samples, with this much work beside the quantizer's step."""
    return design.width * (
        design.n_pilots * (for_pilot + 2 * step_flops(design.one_bit, design.double)[0]) + for_antenna
    )


def ls_table(parts: Parts, fields: Fields) -> Method:
    """The paper's start."""
    return LeastSquares(**fields, start_scale=_start_scale(parts))


def ls_cost(design: Design, n_iter: int) -> tuple[int, Budget]:
    """The matched filter."""
    return design.width * (8 * design.n_pilots + 4), Budget()


def em_table(parts: Parts, fields: Fields) -> Method:
    """Algorithm 1."""
    vectors = _scratch(2 * parts.design.width, "matched", "update")
    return Em(**fields, **vectors, start_scale=_start_scale(parts), prior=parts.structure)


def em_cost(design: Design, n_iter: int) -> tuple[int, Budget]:
    """The start, then one pass and one filter in each iteration."""
    m_step = path_cost(design).shrink + 10 * design.width + 2 * LANES
    e_steps = ls_cost(design, 0)[0] + n_iter * _pass_flops(design, 14, 6)
    return e_steps, Budget(n_iter * m_step, scratch=4 * design.width * design.real.itemsize)


def map_table(parts: Parts, fields: Fields) -> Method:
    """Subspace Newton."""
    width = parts.design.width
    vectors = (
        _scratch(4 * width, "point", "direction", "step")
        | _scratch(2 * width, "gradient", "pseudo")
        | _scratch(3 * width, "hessian")
    )
    return Map(**fields, **vectors, prior=parts.structure, selection=parts.selection or Single(n_components=1))


def map_cost(design: Design, n_iter: int) -> tuple[int, Budget]:
    """As if no step were taken back; one that is costs no filter."""
    shrink, width = path_cost(design).shrink + 6 * design.width, design.width
    m_steps = shrink + 10 * width + LANES + n_iter * (shrink + 98 * width + 12 * LANES)
    return n_iter * _pass_flops(design, 22, 9), Budget(m_steps, scratch=19 * width * design.real.itemsize)


def ep_table(parts: Parts, fields: Fields) -> Method:
    """Expectation propagation."""
    design, width = parts.design, parts.design.width
    samples = 2 * design.n_pilots * width
    return Ep(
        **fields,
        **_scratch(2 * samples, "sites", "best_sites"),
        **_scratch(samples, "cavity_mean", "cavity_variance", "cavity_precision", "slope", "curvature"),
        **_scratch(3 * width, "precision", "covariance"),
        **_scratch(2 * width, "natural", "mean", "update"),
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
    return n_iter * _pass_flops(design, 82) + 36 * design.n_pilots * width, budget


def blmmse_table(parts: Parts, fields: Fields) -> Method:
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
        flops=n_iter * (width // LANES * flops.panel(padded(size)) + 14 * width),
        held=count * width * (2 * padded(size) + 1) * item,
        scratch=(2 * padded(size) + 3 * width) * item,
        setup=count * (4 * size**3 // 3 + 8 * size**2 * design.n),
        transient=4 * 16 * size**2,
    )


def gamp_table(parts: Parts, fields: Fields) -> Method:
    """EM-GM-GAMP."""
    design, width = parts.design, parts.design.width
    return Gamp(
        **fields,
        **_scratch(2 * width, "x", "pseudo", "update"),
        **_scratch(2 * design.n_pilots * width, "residual", "mean", "precision", "slope", "curvature"),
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
    return n_iter * (_pass_flops(design, 29) + LANES), Budget(
        n_iter * m_step, layout.dft_reals(design.shape) * item, scratch * item
    )


@dataclass(frozen=True)
class MethodKind:
    """One way to estimate."""

    table: Callable[[Parts, Fields], Method]
    cost: Callable[[Design, int], tuple[int, Budget]]  # the E-steps' operations, and the rest
    tol: float = 1e-3
    max_iter: int = 1000
    window: float = 0.0
    floor: float = 0.0
    solves_at: str | None = None
    selects: bool = True
    tied: bool = False  # to the receiver's noise variance

    def stopping(self, tol: float | None, max_iter: int | None) -> "MethodKind":
        """Replace the defaults where the caller has chosen."""
        return dataclasses.replace(self, tol=self.tol if tol is None else tol, max_iter=max_iter or self.max_iter)


METHODS = {
    "map": MethodKind(map_table, map_cost, floor=1.0, solves_at="shift"),
    "em": MethodKind(em_table, em_cost, solves_at="noise"),
    "ep": MethodKind(ep_table, ep_cost, tol=1e-2, max_iter=100, window=16.0, floor=0.01),
    "blmmse": MethodKind(blmmse_table, blmmse_cost, window=16.0, tied=True),
    "gamp": MethodKind(gamp_table, gamp_cost, max_iter=200, floor=1.0, selects=False),
    "ls": MethodKind(ls_table, ls_cost, selects=False),
}
