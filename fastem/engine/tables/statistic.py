"""The table of the statistic z ≈ h + white noise, and the noise levels that it typically finds."""

from functools import lru_cache

import numpy as np
from numpy.typing import DTypeLike

from fastem.common.checks import Array
from fastem.engine.tables.likelihood import derivatives_table, likelihood_table, unit_pilots, unit_response
from fastem.engine.tables.pilots import interleaved
from fastem.model.laws import BussgangLaw, law_of, observation_covariance
from fastem.model.quantizer import Quantizer
from fastem.model.receiver import Receiver
from fastem_kernels.adc.layouts import COMPLEX128
from fastem_kernels.adc.one_bit import OneBit
from fastem_kernels.numerics import flops, layout
from fastem_kernels.output.likelihood import MAX_NOISE, MIN_NOISE, Likelihood
from fastem_kernels.output.statistic import CALIBRATION_ROW, Desaturated, Newton, Statistic
from fastem_kernels.runtime.bits import BIT_VALUES
from fastem_kernels.runtime.image import Image
from fastem_kernels.runtime.slot import CompiledSlot
from fastem_kernels.runtime.table import DoubleScratch, Scratch
from fastem_kernels.solver.gains import Gains
from fastem_kernels.solver.start import FromStatistic

LOG_NOISE_GRID = np.linspace(np.log(1e-6), np.log(300.0), 36)
DRAWS = 4096
RIDGE = 1e-5  # keeps the cubic tame where the draws hardly vary in power
PAIRED_PILOTS = 256
PROBE_ANTENNAS = 512


def _output_power(law: BussgangLaw, pilots: Array, weights: Array, noise: float) -> float:
    """wᵀ C_r w̄ for a white channel. Of many pilots, a sample shows how far the law exceeds Bussgang's term."""
    some = np.sort(np.random.default_rng(0).permutation(len(pilots))[:PAIRED_PILOTS])
    terms, own = (weights * pilots * law.moments(abs(pilots) ** 2 + noise)[1]).real, 2 * abs(weights) ** 2
    pairs = weights[some] @ observation_covariance(law, np.ones((1, 1)), pilots[some], noise) @ weights[some].conj()
    linear, sampled = (part.sum() ** 2 - part @ part for part in (terms, terms[some]))
    return float(own.sum() + (pairs.real - own[some].sum()) * (linear / sampled if sampled > 0 else 1.0))


@lru_cache(maxsize=16)
def _calibration(pilot_bytes: bytes) -> Array:
    """Regress a white channel on z, z|z|², z|z|⁴ and z|z|⁶ of the matched filter z, at each noise level.

    The linear term is exact. The others come from seeded draws, and only correct it.
    """
    pilots, law = np.frombuffer(pilot_bytes, complex), law_of(Quantizer.one_bit(), 1.0)
    draws = np.random.default_rng(0).standard_normal((DRAWS, len(pilots) + 1, 2), np.float32).view(np.complex64)[..., 0]
    h, noise = draws[:, 0] / np.linalg.norm(draws[:, 0]) * DRAWS**0.5, draws[:, 1:] * 0.5**0.5
    clean, weights = np.outer(h, pilots).astype(np.complex64), pilots.conj() / np.sqrt(2 * len(pilots))
    table = []
    for s in np.exp(LOG_NOISE_GRID).tolist():
        signs = np.sign((clean + noise * s**0.5).view(np.float32)).view(np.complex64)
        z = np.einsum("tp,p->t", signs, weights.astype(np.complex64)).astype(complex)
        correlation = (weights * pilots @ law.moments(abs(pilots) ** 2 + s)[1]).real
        linear = correlation / _output_power(law, pilots, weights, s)
        power = abs(z) ** 2
        limit = power.max()
        terms = (power / limit) ** np.arange(1, 4)[:, None]
        centres = terms @ power / power.sum()
        terms -= centres[:, None]
        projection = terms @ ((h - linear * z) * z.conj()).real / DRAWS
        cubic = np.linalg.solve((terms * power) @ terms.T / DRAWS + RIDGE * power.mean() * np.eye(3), projection)
        cubic /= 1 + s * s  # deep in the noise the channel is linear, and the draws would add only their own error
        explained = min(linear * correlation + cubic @ projection, 0.999)
        spread = 1 / explained - 1
        gain = np.r_[linear - cubic @ centres, cubic / limit ** np.arange(1, 4)] / explained
        # The mean of λ(λ + x) is 2/π in pure noise, and falls as one over the amplitude.
        curvature = np.sum(abs(pilots) ** 2 * (2 / np.pi) / np.sqrt(1 + 0.78 * abs(pilots) ** 2 / s))
        table.append([*gain / np.sqrt(spread), np.log(spread), np.log(s / curvature), limit])
    return np.ravel(table)


def newton_passes(one_bit: bool, trained: bool) -> int:
    """Several bits start close enough for one pass. A network was `trained` on two."""
    return 2 if one_bit or trained else 1


def statistic_table(likelihood: Likelihood, receiver: Receiver, real: DTypeLike, trained: bool) -> Statistic:
    """The cheapest statistic that serves this front end."""
    adc, width, pilots = likelihood.adc, likelihood.pilots.width, unit_pilots(receiver)
    response = unit_response(receiver, adc.n_antennas)[0]
    if type(adc) is OneBit:
        table = Desaturated(
            likelihood=likelihood,
            flops=flops.desaturated(width, bool(likelihood.ideal)),
            calibration=_calibration(pilots.tobytes()),
            grid_start=LOG_NOISE_GRID[0],
            grid_step=LOG_NOISE_GRID[1] - LOG_NOISE_GRID[0],
            grid_size=len(LOG_NOISE_GRID),
            powers=layout.rows(abs(response) ** 2, real),
            own_noise=min(max(receiver.noise_var / likelihood.unit / likelihood.unit, MIN_NOISE), MAX_NOISE),
            own_row=np.empty(CALIBRATION_ROW),
            row=DoubleScratch(CALIBRATION_ROW),
            signs=adc,
            weights=interleaved(pilots / np.sqrt(2 * len(pilots)), real),
            all_positive=interleaved((1 + 1j) * pilots.conj().sum(keepdims=True) / np.sqrt(2 * len(pilots)), real),
            bit_factors=layout.flat(-2 / BIT_VALUES, real),
            matched=Scratch(2 * width),
        )
        table.interpolate(table.own_noise, table.own_row)
        return table
    n_passes = newton_passes(not adc.level, trained)
    return Newton(
        likelihood=likelihood,
        flops=flops.newton(width, n_passes, adc.offset > 0),
        n_passes=n_passes,
        derivatives=derivatives_table(likelihood, receiver, real),
        n_levels=len(receiver.quantizer.levels),
        bias=layout.planes(
            response.conj() * (pilots.conj() @ receiver.offsets(len(response))) / (adc.offset or 1), real
        ),
        gradient=Scratch(2 * width),
        hessian=Scratch(3 * width),
    )


def statistic_start(gains: Gains, receiver: Receiver, real: DTypeLike, trained: bool) -> FromStatistic:
    """The start of one row."""
    return FromStatistic(gains=gains, statistic=statistic_table(gains.likelihood, receiver, real, trained))


def typical_shifts(receiver: Receiver, power: float, real: DTypeLike, gain: float = 1.0) -> tuple[float, float]:
    """The `spread` and `shift` that the statistic finds in a white channel of this power and gain."""
    rng, n = np.random.default_rng(0), receiver.n_antennas or PROBE_ANTENNAS
    if receiver.response is not None:  # its phases change no distribution, and so must not change this draw
        receiver = receiver.replace(response=abs(receiver.response))
    likelihood = likelihood_table(receiver, n, power, real)
    statistic = statistic_table(likelihood, receiver, real, False)
    r = receiver.observe(
        rng.standard_normal((*receiver.row_shape, 2 * n)).view(complex) * np.sqrt(gain * power / 2), rng
    )
    slot, adc = CompiledSlot(Image(statistic, real)), likelihood.adc
    slot.call(
        adc, "read", np.ascontiguousarray(r, complex), COMPLEX128, 0, 128 * n, 128, abs(receiver.quantizer.levels).max()
    )
    slot.call(likelihood, "normalise", receiver.noise_var, gain)
    slot.call(statistic, "gather")
    slot.call(statistic, "form", np.empty(2 * likelihood.pilots.width, real))
    return float(slot.fields["spread"]), float(slot.fields["shift"])
