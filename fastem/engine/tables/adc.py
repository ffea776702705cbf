"""The quantizer's table."""

import numpy as np
from numpy.typing import DTypeLike

from fastem.model.receiver import Receiver
from fastem_kernels.adc.base import Adc, Units
from fastem_kernels.adc.few_bit import OPEN, FewBit
from fastem_kernels.adc.one_bit import OffsetOneBit, OneBit
from fastem_kernels.numerics import flops, layout
from fastem_kernels.numerics.algebra import padded
from fastem_kernels.runtime.simd import LANES
from fastem_kernels.runtime.table import Scratch


def adc_steps(receiver: Receiver, n: int, real: DTypeLike) -> flops.Steps:
    """The quantizer's operations on one real sample."""
    offset = bool((receiver.offsets(n) * (receiver.responses(n) != 0)).any())
    return flops.adc(receiver.quantizer.is_sign, offset, np.dtype(real) == np.float64)


def adc_table(receiver: Receiver, n: int, real: DTypeLike) -> Adc:
    """The receiver's quantizer, offsets and dead antennas, for n antennas."""
    quantizer, size, live = receiver.quantizer, 2 * receiver.n_pilots * padded(n), receiver.responses(n) != 0
    offsets = receiver.offsets(n) * live
    rms = float(np.sqrt(np.mean(abs(offsets) ** 2)))
    steps = adc_steps(receiver, n, real)
    common: dict = {
        "n_antennas": n,
        "n_pilots": receiver.n_pilots,
        "offset": rms,
        "offsets": layout.planes(offsets / rms, real) if rms else np.zeros(0, real),
        "live": layout.rows(live, real),
        "first_live": int(live.argmax()),
        "step_flops": steps.step,
        "coarse_flops": steps.coarse,
        "units": Units(),
        "row": Scratch(2 * receiver.n_pilots * LANES),
    }
    if quantizer.is_sign:
        return (OffsetOneBit if rms else OneBit)(**common, level=0.0, bits=Scratch(size // LANES))
    level = abs(quantizer.levels).max()
    levels = quantizer.levels / level
    marks = [np.r_[x, 0, (x[1:] + x[:-1]) / 2] for x in (levels, np.arange(len(levels)) - len(levels) // 2)]
    return FewBit(
        **common,
        level=level,
        n_levels=len(levels),
        levels=layout.flat(levels, real),
        marks=layout.flat(marks, real),
        edges=layout.flat(np.r_[-OPEN, quantizer.thresholds / level, OPEN], real),
        tolerance=np.diff(levels).min() / 8,
        read_flops=steps.read * size,
        samples=Scratch(size),
        lower=Scratch(size),
        upper=Scratch(size),
    )
