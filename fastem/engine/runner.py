"""Run a compiled pipeline over batches and threads."""

import threading

import numpy as np

from fastem.checks import Array
from fastem.engine.batch import Batch, Outputs
from fastem.threads import parallel_map, spans
from fastem_kernels import entry, flops
from fastem_kernels.pipeline import OK, Pipeline
from fastem_kernels.runtime.image import Image
from fastem_kernels.selection.exact import Exact

SAMPLES_IN_A_TASK = 2**16  # less work than this is not worth waking a thread for
EXACT_BLOCK = 64  # observations that share one pass over the triangles
EXACT_ROUND = 4096  # and that are scored before any is solved


class Workspace(threading.local):
    """Each thread's own working memory, made on its first call."""

    def __init__(self, image: Image) -> None:
        self.memory = image.workspace()
        self.address = self.memory.ctypes.data


class Runner:
    """Everything is compiled by the time this is made."""

    def __init__(self, pipeline: Pipeline, real: np.dtype, threads: int) -> None:
        self.pipeline, self.real, self.threads = pipeline, real, threads
        self.image = Image(pipeline, real)
        self.workspace, self._kernel = Workspace(self.image), entry.batch_function(real)
        self.whitening = pipeline.selection.whitening if isinstance(pipeline.selection, Exact) else None

    def outputs(self, task: int, count: int, h: Array | None = None) -> Outputs:
        """Allocate what a task writes."""
        n, solved = self.pipeline.adc.n_antennas, count * (task == entry.SOLVE)
        return Outputs(
            h=np.empty((count * (task != entry.SCORES), 2 * n), self.real) if h is None else h,
            err_var=np.empty((solved, n), self.real),
            report=np.empty((solved, len(entry.REPORT)), np.int64),
            scores=np.empty((count * (task in (entry.SCORES, entry.STATISTIC)), self.pipeline.selection.n_components)),
        )

    def run(self, task: int, batch: Batch, out: Outputs) -> None:
        """Fill `out`, or raise for the first observation that fails."""
        if self.whitening is None:
            self._spread(task, batch, out)
            return
        scores = out.scores if task == entry.SCORES else np.empty((len(batch), self.whitening.stride))
        self._score_exactly(batch, scores)
        if task != entry.SCORES:
            self._spread(task, batch, Outputs(out.h, out.err_var, out.report, scores))
        if task == entry.SOLVE:
            out.report[:, entry.REPORT.index("selection")] += self.whitening.stride * flops.whitening(
                self.whitening.size
            )

    def _spread(self, task: int, batch: Batch, out: Outputs, first: int = 0, last: int | None = None) -> None:
        """Share observations [first, last) among the threads."""
        count, source = (len(batch) if last is None else last) - first, batch.source()

        def work(span: tuple[int, int]) -> tuple[int, int]:
            where = self.image.address, self.workspace.address, task, source, first + span[0], first + span[1], first
            return self._kernel(*where, batch.noise_var, batch.gain, out.scores, out.h, out.err_var, out.report)

        # Small pieces balance the threads and let Ctrl-C through.
        smallest = -(-SAMPLES_IN_A_TASK // (self.pipeline.adc.n_antennas * self.pipeline.adc.n_pilots))
        size = min(max(smallest // 4, count // (16 * self.threads), 1), 16 * smallest)
        for status, t in parallel_map(work, spans(count, size), self.threads):
            if status != OK:
                batch.fail(status, t)

    def _score_exactly(self, batch: Batch, scores: Array) -> None:
        """The triangles are far larger than any cache, so blocks of observations share each pass."""
        assert self.whitening is not None
        score, count = self.image.bind(self.whitening, "scores"), self.whitening.stride

        def work(job: tuple[Array, Array, int, int]) -> None:
            vectors, rows, first, last = job
            score(vectors, len(vectors), first, last, rows)

        for start, stop in spans(len(batch), EXACT_ROUND):
            samples = self.outputs(entry.SAMPLES, 0, np.empty((stop - start, 2 * self.whitening.size), self.real))
            self._spread(entry.SAMPLES, batch, samples, start, stop)
            blocks = spans(stop - start, EXACT_BLOCK)
            # Too few blocks to keep the threads busy are split over components instead.
            groups = spans(count, count if len(blocks) >= 8 * self.threads else -(-count // (4 * self.threads)))
            jobs = [(samples.h[a:b], scores[start + a : start + b], *group) for a, b in blocks for group in groups]
            parallel_map(work, jobs, self.threads if count * self.whitening.size**2 > 2**20 else 1)
