"""The quantizer's table."""

from functools import lru_cache

import numpy as np
from numpy.typing import DTypeLike

from fastem import layout
from fastem.checks import Array
from fastem.model.laws import law_of, observation_covariance
from fastem.model.quantizer import Quantizer
from fastem.model.receiver import Receiver
from fastem_kernels import flops
from fastem_kernels.adc.base import Adc
from fastem_kernels.adc.few_bit import OPEN, FewBit
from fastem_kernels.adc.one_bit import OneBit
from fastem_kernels.linear import padded
from fastem_kernels.pipeline import MAX_NOISE, MIN_NOISE
from fastem_kernels.runtime.image import Image
from fastem_kernels.runtime.simd import LANES
from fastem_kernels.runtime.table import Scratch
from fastem_kernels.slot import CompiledSlot

LOG_NOISE_GRID = np.linspace(np.log(1e-6), np.log(300.0), 36)
DRAWS = 4096
RIDGE = 1e-5  # keeps the cubic tame where the draws hardly vary in power
PROBE_ANTENNAS = 512


def unit_pilots(receiver: Receiver) -> Array:
    """a / ‖a‖."""
    return receiver.pilots / np.linalg.norm(receiver.pilots)


def normalised(receiver: Receiver, power: float) -> tuple[float, float]:
    """The unit of a normalised sample, and the noise s. The arithmetic is `Pipeline.read`'s, to the bit."""
    unit = float(np.linalg.norm(receiver.pilots) * np.sqrt(power))
    return unit, min(max(receiver.noise_var / unit / unit, MIN_NOISE), MAX_NOISE)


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
        linear = correlation / (weights @ observation_covariance(law, np.ones((1, 1)), pilots, s) @ weights.conj()).real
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


def step_flops(one_bit: bool, double: bool) -> tuple[int, int]:
    """The operations of `step` and of `log_mass` for one sample."""
    if one_bit:
        return flops.quick_mills(double) + 4, flops.mills(double) + flops.log(double) + 6
    return flops.truncated(double, True) + 6, flops.truncated(double, False) + flops.log(double) + 9


def adc_table(receiver: Receiver, n: int, real: DTypeLike) -> Adc:
    """The passes for this receiver on n antennas."""
    quantizer, pilots, size = receiver.quantizer, unit_pilots(receiver), 2 * receiver.n_pilots * padded(n)
    step, mass = step_flops(quantizer.is_sign, np.dtype(real) == np.float64)
    common: dict = {"n_antennas": n, "n_pilots": len(pilots), "pilots": layout.flat(pilots.view(float), real)}
    common |= {"step_flops": step, "mass_flops": mass, "samples": Scratch(size)}
    common |= {name: Scratch(2 * len(pilots) * LANES) for name in ("slopes", "curvatures")}
    common["pilot_products"] = layout.flat(np.c_[abs(pilots) ** 2, (pilots**2).real, (pilots**2).imag] / 2, real)
    if quantizer.is_sign:
        start, second = LOG_NOISE_GRID[:2]
        calibration = _calibration(pilots.tobytes())
        return OneBit(
            **common,
            level=0.0,
            calibration=calibration,
            grid_start=start,
            grid_step=second - start,
            grid_size=len(LOG_NOISE_GRID),
        )
    level = abs(quantizer.levels).max()
    levels = quantizer.levels / level
    return FewBit(
        **common,
        level=level,
        n_levels=len(levels),
        levels=layout.flat(levels, real),
        midpoints=layout.flat((levels[1:] + levels[:-1]) / 2, real),
        edges=layout.flat(np.r_[-OPEN, quantizer.thresholds / level, OPEN], real),
        tolerance=np.diff(levels).min() / 8,
        lower=Scratch(size),
        upper=Scratch(size),
        gradient=Scratch(2 * padded(n)),
        hessian=Scratch(3 * padded(n)),
    )


def typical_shifts(receiver: Receiver, power: float, floor: float, real: DTypeLike) -> tuple[float, float]:
    """The `spread` and `shift` that the statistic finds in a white channel of this power."""
    rng, adc = np.random.default_rng(0), adc_table(receiver, PROBE_ANTENNAS, real)
    r = receiver.observe(rng.standard_normal(2 * PROBE_ANTENNAS).view(complex) * np.sqrt(power / 2), rng)
    unit, noise = normalised(receiver, power)
    slot = CompiledSlot(Image(adc, real), unit=unit, noise=noise)
    slot[adc.samples][:] = layout.planes(r / abs(receiver.quantizer.levels).max(), real)
    slot.fields["noise"] = max(noise, floor * slot.call(adc, "noise_floor"))
    slot.call(adc, "admit")
    slot.call(adc, "statistic", np.empty(2 * PROBE_ANTENNAS, real))
    return float(slot.fields["spread"]), float(slot.fields["shift"])
