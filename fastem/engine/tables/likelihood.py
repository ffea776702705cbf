"""The tables of the passes over the samples: the pilots and the antennas' response around the quantizer."""

import numpy as np
from numpy.typing import DTypeLike

from fastem.common.checks import Array
from fastem.engine.tables.adc import adc_steps, adc_table
from fastem.engine.tables.pilots import PilotSizes, pilot_norm, pilots_table, unit_matrix
from fastem.model.receiver import Receiver
from fastem_kernels.numerics import flops, layout
from fastem_kernels.numerics.algebra import padded
from fastem_kernels.output.likelihood import MAX_NOISE, MIN_NOISE, Derivatives, Likelihood, Response
from fastem_kernels.runtime.simd import LANES
from fastem_kernels.runtime.table import Scratch

# Of the quantizer's noise floor: 30 dB for each of 16 signs; and 15 dB where the pilots cannot tell the rows apart,
# because many signs contradict h while rows are taken for each other.
FLOOR, CONFUSED_FLOOR = 0.3, 10.0


def unit_pilots(receiver: Receiver) -> Array:
    """a / ‖a‖, for one row."""
    return unit_matrix(receiver)[:, 0]


def unit_response(receiver: Receiver, n: int) -> tuple[Array, float]:
    """c over its RMS on the live antennas, and that RMS."""
    values = receiver.responses(n)
    rms = float(np.sqrt(np.mean(abs(values[values != 0]) ** 2)))
    return values / rms, rms


def normalised(receiver: Receiver, n: int, power: float) -> tuple[float, float]:
    """The physical size of a normalised sample, and the normalised noise s, for channels of this power."""
    unit = pilot_norm(receiver) * power**0.5 * unit_response(receiver, n)[1]
    return unit, min(max(receiver.noise_var / unit / unit, MIN_NOISE), MAX_NOISE)


def response_table(receiver: Receiver, n: int, real: DTypeLike) -> Response:
    """c over its RMS."""
    values = unit_response(receiver, n)[0]
    powers = abs(values) ** 2
    return Response(
        width=padded(n), values=layout.planes(values, real), powers=layout.rows(powers, real), power=powers.sum()
    )


def likelihood_table(receiver: Receiver, n: int, power: float, real: DTypeLike) -> Likelihood:
    """The likelihood of channels of this power."""
    adc, width, response = adc_table(receiver, n, real), padded(n), unit_response(receiver, n)[0]
    pilots, steps = pilots_table(receiver, width, real), adc_steps(receiver, n, real)
    ideal, powers = bool((response == 1).all()), abs(response) ** 2
    passes = flops.passes(width, adc.n_pilots, pilots.n_rows, PilotSizes.of(receiver).flops, steps, ideal)
    return Likelihood(
        adc=adc,
        pilots=pilots,
        response=response_table(receiver, n, real),
        ideal=ideal,
        peak=float(powers.max()),
        unit=normalised(receiver, n, power)[0],
        floor=CONFUSED_FLOOR if pilots.n_rows > adc.n_pilots else FLOOR,
        signal_flops=passes.signal,
        matched_flops=passes.matched,
        e_step_flops=passes.e_step,
        derivative_flops=passes.derivatives,
        turned=Scratch(0 if ideal else 2 * pilots.n_rows * width),
        block=Scratch(2 * adc.n_pilots * LANES),
    )


def derivatives_table(likelihood: Likelihood, receiver: Receiver, real: DTypeLike) -> Derivatives:
    """The gradient and Hessian for a pilot vector."""
    a = unit_pilots(receiver)
    return Derivatives(
        likelihood=likelihood,
        products=layout.flat(np.c_[abs(a) ** 2, (a**2).real, (a**2).imag] / 2, real),
        precision=Scratch(LANES),
        curvatures=Scratch(2 * len(a) * LANES),
    )
