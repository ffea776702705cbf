"""A slot on a resource grid, from the caller's samples to the caller's LLRs. docs/slots.md describes the steps."""

import math

from fastem_kernels.entry.detection import open_block
from fastem_kernels.entry.status import BAD_ARGUMENT, BAD_NOISE, BAD_OBSERVATION, NOT_CONVERGED, NOT_FINITE, OK
from fastem_kernels.entry.tracks import Tracks
from fastem_kernels.linear.ofdm import Ofdm
from fastem_kernels.numerics.algebra import fill
from fastem_kernels.runtime.memory import Bytes, Doubles, Ints, Reals, address_of
from fastem_kernels.runtime.simd import is_double
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, State, Table, virtual
from fastem_kernels.solver.crew import ALL, DATA, DECIDE, OPENING, PILOTS, PROPAGATE, SOFTEN, WARM, Crew
from fastem_kernels.solver.detector import WARM_UP
from fastem_kernels.solver.interference import Interference
from fastem_kernels.solver.levels import Levels
from fastem_kernels.solver.offsets import Offsets
from fastem_kernels.solver.round import Round

PILOT_PASSES = 2  # of the sites of the pilots, under an estimate that is close
REPORT = ("noise_var", "signal", "interference", "misfit")  # and then each user's frequency offset


class Progress(State):
    """Of the slot at hand."""

    factor: float = 1.0  # the link's channel, over the solver's
    converged: int = 0


class Reception(Table):
    """The pilots and the soft symbols are both known elements of one linear map, so every estimate is a `Round`."""

    link: Ofdm
    crew: Crew
    round: Round
    levels: Levels
    offsets: Offsets
    interference: Interference
    tracks: Tracks
    rounds: int
    max_iter: int
    spread: Ints  # for each set of frames, whether its known elements lie far enough apart to show a slope
    load: float  # the power in a sample, if all users have channels of unit power
    response: float  # the RMS of the antennas' response, which the link leaves out
    auto: Doubles  # AUTO for each user
    pilots: Reals  # the grid's own, as a caller gives them
    sources: Ints  # where each entry of `Elements.values` is in those; −1 for data
    n_values: int
    progress: Progress
    estimate: Scratch
    variance: Scratch

    @virtual
    def run(
        self,
        slot: Slot,
        samples: Bytes,
        layout: int,
        noise_var: float,
        pilots: Reals,
        llr: Reals,
        h: Reals,
        err_var: Reals,
        report: Doubles,
    ) -> int:
        """`noise_var` is 0 if it is not known. All pointers but `samples` and `llr` may be null."""
        link, real = self.link, 8 if is_double(llr) else 4
        slot.n_passes = 0
        spare = address_of(pilots) | address_of(llr) | address_of(h) | address_of(err_var)
        if not address_of(llr) or spare & (real - 1) or address_of(report) & 7:
            return BAD_ARGUMENT
        if not 0 <= noise_var < math.inf:
            return BAD_NOISE
        status = open_block(link, slot, samples, layout, link.starts[0], link.span)
        if status != OK or not self.take_pilots(slot, pilots if address_of(pilots) else self.pilots):
            return BAD_ARGUMENT if status == OK else status
        signal = self.levels.begin(slot, noise_var, self.crew.frames(OPENING), self.crew.count(OPENING))
        if not (signal and self.acquire(slot, signal)):
            return BAD_OBSERVATION
        signal = self.levels.restart(slot)
        if signal:  # the first estimate has fitted noise, and the offsets have followed it
            self.acquire(slot, signal)
        if not self.detect(slot, address_of(llr)):
            return BAD_OBSERVATION
        unit = self.levels.physical(slot, noise_var)
        if address_of(report):
            self.describe(slot, unit, report)
        size = unit * slot[self.progress].factor / self.response
        if not self.tracks.write(slot, slot[self.estimate], slot[self.variance], size, h, err_var):
            return NOT_FINITE
        return OK if slot[self.progress].converged else NOT_CONVERGED

    def take_pilots(self, slot: Slot, pilots: Reals) -> bool:
        """Returns whether they are finite."""
        values, energy = slot[self.crew.detector.elements.values], 0.0
        for i in range(self.n_values):
            values[i] = pilots[self.sources[i]] if self.sources[i] >= 0 else 0.0
            energy += values[i] * values[i]
        return energy < 1e30

    @virtual
    def acquire(self, slot: Slot, signal: float) -> int:
        """The noise, the offsets, the channels and the interference, from the pilots. Returns 0 for bad samples."""
        crew, gains, width = self.crew, self.round.solver.gains, self.round.linear.width
        slot[self.progress].factor = math.sqrt(signal / self.load)
        slot[self.interference.found].count, slot[self.interference.found].power = 0, 0.0
        fill(slot[self.estimate], 0.0, 2 * self.round.linear.n_rows * width)
        for row in range(self.round.linear.n_rows):
            fill(slot[self.variance][row * width :], gains.profile[row % gains.n_taps], width)
        self.offsets.clear(slot)
        crew.detector.symbols.trust(slot)
        if not self.listen(slot, OPENING, 1):
            return 0
        self.improve(slot, OPENING, 0)
        if not self.listen(slot, ALL, 1):
            return 0
        self.offsets.search(slot)
        self.listen(slot, PILOTS, PILOT_PASSES)
        self.learn(slot, PILOTS)
        self.improve(slot, PILOTS, 1)
        self.listen(slot, PILOTS, PILOT_PASSES)
        self.learn(slot, PILOTS)
        self.interference.search(slot, crew.frames(PILOTS), crew.count(PILOTS))
        self.levels.move(slot, -slot[self.interference.found].power)
        return 1

    @virtual
    def detect(self, slot: Slot, llr: int) -> int:
        """The data-aided rounds, and the LLRs. The last detection goes on from the sites of the last round."""
        crew, detector, link = self.crew, self.crew.detector, self.link
        for _ in range(max(self.rounds, 1)):
            self.listen(slot, ALL, WARM_UP)
            detector.symbols.trust(slot)
            detector.fit(slot, link.span, 1)
            if self.rounds:
                self.learn(slot, ALL)
                self.improve(slot, ALL, self.max_iter)
        self.adopt(slot)
        crew.do(slot, PROPAGATE, DATA, 0)
        detector.fit(slot, link.span, 0)
        detector.test.add(slot, link.span, 1)
        return crew.do(slot, DECIDE, DATA, llr)

    @virtual
    def adopt(self, slot: Slot) -> None:
        """Give the link the estimate."""
        self.link.take(slot, slot[self.estimate], slot[self.variance], slot[self.progress].factor)
        self.interference.admit(slot)
        self.link.prepare(slot)

    def listen(self, slot: Slot, frames: int, n_passes: int) -> int:
        """Fit the sites of a set of frames under the estimate. Returns whether their samples are the quantizer's."""
        self.adopt(slot)
        return self.crew.do(slot, WARM, frames, n_passes)

    def learn(self, slot: Slot, frames: int) -> None:
        """Move the noise."""
        self.levels.learn(slot, self.crew.frames(frames), self.crew.count(frames))

    @virtual
    def improve(self, slot: Slot, frames: int, max_iter: int) -> None:
        """Estimate again, from the sites of those frames."""
        aided, progress = self.round, slot[self.progress]
        self.crew.do(slot, SOFTEN, frames, 0)
        slot[self.link.block].moving = self.spread[frames]
        aided.begin(slot)
        aided.add(slot, self.crew.frames(frames), self.crew.count(frames))
        aided.close(slot, progress.factor)
        aided.solver.gains.begin(slot, 1.0, self.auto)
        progress.converged = aided.solve(slot, max_iter, slot[self.estimate], slot[self.variance])
        if not self.spread[frames]:
            size = self.link.spectra.n_taps * aided.linear.width
            for u in range(self.link.n_users * (self.link.spectra.n_terms - 1)):
                fill(slot[self.variance][(2 * u + 1) * size :], 0.0, size)

    def describe(self, slot: Slot, unit: float, out: Doubles) -> None:
        """Write REPORT, in physical units, and the offsets in spacings."""
        link, block, signal = self.link, slot[self.link.block], self.levels.received(slot)
        out[0], out[1] = block.noise * unit * unit, max(signal - block.interference, 0.0) * unit * unit
        out[2], out[3] = block.interference * unit * unit, slot.misfit
        for u in range(link.n_users):
            out[4 + u] = (slot[self.offsets.omegas][u] + self.tracks.drift(slot, slot[self.estimate], u)) / math.tau
