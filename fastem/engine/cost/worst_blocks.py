"""Upper bounds on the operations of a detector, an uplink and a slot."""

from typing import Any

from fastem.engine.cost.blocks import BlockBound
from fastem.engine.cost.worst import SWEEP, EstimateBound
from fastem_kernels.denoiser.constellation import MOST_BITS
from fastem_kernels.entry.reception import PILOT_PASSES, Reception
from fastem_kernels.entry.uplink import Uplink
from fastem_kernels.linear.ofdm import Ofdm
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import padded
from fastem_kernels.runtime.simd import LANES
from fastem_kernels.solver.detector import WARM_UP, Detector
from fastem_kernels.solver.enumeration import Enumeration
from fastem_kernels.solver.interference import POWER_STEPS
from fastem_kernels.solver.symbols import FIT_STEPS

DENOISE = 64 * 2**MOST_BITS + SWEEP  # of one axis of a symbol, under all constellations


class _Frames:
    """The parts of a detector, for one frame: an OFDM symbol, or 16 narrowband symbols."""

    def __init__(self, detector: Detector) -> None:
        link: Any = detector.link
        streams, width, items = link.max_streams, link.response.width, link.n_groups * LANES
        rows, self.symbols = streams * link.n_rows, 1 if isinstance(link, Ofdm) else LANES
        self.channel = width * rows * (8 * rows + SWEEP)
        self.product = items * streams * (24 * width + 24 * streams + SWEEP)
        self.enter = self.product + 16 * link.adc.n_pilots * padded(link.adc.n_antennas)
        if isinstance(link, Ofdm):
            spectra = streams * link.spectra.n_terms
            self.channel += spectra * (width // LANES * link.spectra.fft.flops + 4 * items * width)
            self.channel += 2 * spectra * rows * (8 * items + 6 * width + 2 * LANES)
        self.denoise = 2 * items * link.n_users * DENOISE
        condition = link.n_groups * flops.symbol_posterior(2 * streams, True, True)
        self.one_pass = link.refit_flops + self.product + 2 * condition + self.denoise
        self.correlate = 2 * self.product + self.denoise
        self.detect = (detector.max_passes + 1) * self.one_pass + 3 * self.enter + (2 * FIT_STEPS + 3) * self.denoise
        if isinstance(listed := detector.enumerator, Enumeration):
            each = link.n_antennas * (16 * link.n_users + 4 * LANES + 4 * SWEEP) + 16 * SWEEP
            self.detect += padded(listed.n_vectors) * each

    def bound(self, fixed: int, each: int) -> BlockBound:
        """The last frame of a block may be nearly empty."""
        return BlockBound(fixed + each * (self.symbols > 1), -(-each // self.symbols))


def detection_bound(detector: Detector) -> BlockBound:
    """`Detection.run`."""
    frames = _Frames(detector)
    return frames.bound(frames.channel, frames.detect)


def uplink_bound(table: Uplink, solver: EstimateBound) -> BlockBound:
    """`Uplink.run`."""
    frames, limit = _Frames(table.detection.detector), table.first.method.max_iter
    fixed = 2 * frames.channel + 2 * solver.one_pass + 2 * solver.inversion + solver.round(limit)
    each = frames.detect + table.rounds * (frames.detect + frames.correlate)
    return frames.bound(solver.estimate(limit) + frames.channel + table.rounds * fixed, each)


def slot_bound(table: Reception, solver: EstimateBound) -> BlockBound:
    """`Reception.run`, as if every step took all frames, and it acquired the slot twice."""
    frames, link, rounds = _Frames(table.crew.detector), table.link, max(table.rounds, 1)
    listening = (4 + 4 * PILOT_PASSES + rounds * WARM_UP) * frames.one_pass + (11 + rounds) * frames.enter
    search = (link.max_streams - link.n_users) * (POWER_STEPS + 3) * 20 * link.n_items * link.spectra.width
    each = listening + 2 * search + frames.detect + (4 + rounds) * (frames.correlate + FIT_STEPS * frames.denoise)
    estimates = 2 * (solver.round(0) + solver.round(1)) + table.rounds * solver.round(table.max_iter)
    return BlockBound(link.span * each + estimates + (13 + 2 * rounds) * frames.channel)
