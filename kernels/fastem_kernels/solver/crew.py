"""The detector's work on the frames of a slot, in jobs that threads can share."""

from fastem_kernels.runtime.memory import Ints
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import State, Table, virtual
from fastem_kernels.solver.detector import Detector

WARM, PROPAGATE, SOFTEN, DECIDE = range(4)
ALL, PILOTS, OPENING, DATA = range(4)  # the sets of frames


class Job(State):
    """The one at hand."""

    kind: int = 0
    frames: int = 0
    argument: int = 0  # the passes of WARM; the address of the LLRs for DECIDE


class Crew(Table):
    """A frame's results do not depend on the thread that takes it."""

    detector: Detector
    lists: Ints  # the frames of each set, one set after the other
    bounds: Ints
    job: Job

    @virtual
    def share(self, slot: Slot) -> int:
        """Have all of the job done. A caller with threads puts its own function here, which calls `work` on each."""
        return self.work(slot, slot, 0, 1)

    @virtual
    def work(self, slot: Slot, main: Slot, first: int, step: int) -> int:
        """Some frames of the job. Returns whether their samples are the quantizer's."""
        job, detector = main[self.job], self.detector
        for i in range(first, self.count(job.frames), step):
            frame = self.frames(job.frames)[i]
            if job.kind == WARM:
                if not detector.warm_up(slot, main, frame, job.argument):
                    return 0
            elif job.kind == PROPAGATE:
                detector.resume(slot, main, frame)
            elif job.kind == SOFTEN:
                detector.symbols.soften(slot, main, frame)
            else:
                detector.symbols.decide(slot, main, frame, job.argument)
        return 1

    def frames(self, which: int) -> Ints:
        """Those of a set."""
        return self.lists[self.bounds[which] :]

    def count(self, which: int) -> int:
        """And their number."""
        return self.bounds[which + 1] - self.bounds[which]

    def do(self, slot: Slot, kind: int, frames: int, argument: int) -> int:
        """Describe a job, and `share` it."""
        slot[self.job].kind, slot[self.job].frames, slot[self.job].argument = kind, frames, argument
        return self.share(slot)
