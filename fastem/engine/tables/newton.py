"""The tables of the fast path."""

import math
from functools import lru_cache

import numpy as np

from fastem.common.checks import Array
from fastem.engine.tables.likelihood import derivatives_table
from fastem.engine.tables.shared import Fields, Shared, rooms
from fastem_kernels.numerics import layout
from fastem_kernels.output.slope import KNEE, Factors, Matched, Slope
from fastem_kernels.output.statistic import Desaturated, Statistic
from fastem_kernels.runtime.table import Scratch
from fastem_kernels.solver.newton import Newton, Steps

RADII, ANGLES = 32, 12  # of the points in a quarter of the unit disc to which G is fitted
_erf = np.vectorize(math.erf, [float])  # SciPy's takes longer to import than all else to build


@lru_cache(maxsize=16)
def harmonics(pilot_bytes: bytes) -> Array:
    """Fit G(y) = E[Aᴴr] / √(2P) for unit pilots, in the order of `Matched.harmonics`. It serves every noise level."""
    pilots = np.frombuffer(pilot_bytes, complex)
    u = np.outer((np.arange(RADII) + 0.5) / RADII, np.exp(0.5j * np.pi * np.arange(ANGLES) / ANGLES))
    power = abs(u[:, :1]) ** 2
    signals = (u * np.sqrt(KNEE / (1 - power) / np.sum(abs(pilots) ** 4)))[..., None] * pilots
    means = _erf(signals.view(float) / 2**0.5).view(complex) @ pilots.conj() / (2 * len(pilots)) ** 0.5

    def fit(harmonic: Array, n_terms: int) -> Array:
        radial = abs(harmonic[:, :1])
        along = np.mean(means * harmonic.conj() / radial, axis=1)
        return np.linalg.lstsq(radial * power ** np.arange(n_terms), along)[0]

    third, fifth = fit(u.conj() ** 3, 3), fit(u**5, 3)
    return np.r_[fit(u, 4).real, third.real, third.imag, fifth.real, fifth.imag]


def newton_table(shared: Shared, statistic: Statistic, tol: float, max_iter: int) -> Newton:
    """Signs with no offset take their slope from the matched filter."""
    size, energy, likelihood = 2 * shared.design.width, float(np.sum(abs(shared.pilots) ** 4)), shared.likelihood
    common: Fields = {
        "derivatives": derivatives_table(likelihood, shared.receiver, shared.real),
        "natural": Scratch(size),
        "hessian": Scratch(3 * shared.design.width),
    }
    slope = Slope(**common, matched=False)
    if isinstance(statistic, Desaturated):
        slope = Matched(
            **common,
            likelihood=likelihood,
            energy=energy,
            harmonics=layout.flat(harmonics(shared.pilots.tobytes()), shared.real),
            matched=True,
            filtered=statistic.matched,
            factors=Factors(),
            turned=Scratch(size),
        )
    return Newton(
        **rooms(Scratch, 2 * size, "point", "direction", "last"),
        **rooms(Scratch, size, "gradient", "scaled", "before"),
        likelihood=likelihood,
        prior=shared.structure,
        slope=slope,
        energy=energy * likelihood.peak,
        tol=tol,
        max_iter=max_iter,
        steps=Steps(),
    )
