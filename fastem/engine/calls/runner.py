"""Run a compiled pipeline over batches and threads."""

import threading

import numpy as np

from fastem.common.checks import Array
from fastem.common.threads import parallel_map, parallel_spans, spans
from fastem.engine.calls.batch import Batch, Outputs
from fastem_kernels.entry import batch as kernels
from fastem_kernels.entry.pipeline import REPORT, Pipeline
from fastem_kernels.entry.status import OK
from fastem_kernels.numerics import flops
from fastem_kernels.runtime.image import Image, methods_of
from fastem_kernels.runtime.slot import fields_of
from fastem_kernels.selection.exact import Exact

EXACT_BLOCK = 64  # observations that share one pass over the triangles
EXACT_ROUND = 4096  # and that are scored before any is solved


class Workspace(threading.local):
    """Each thread's own working memory, made on its first call."""

    def __init__(self, image: Image) -> None:
        self.memory = image.workspace()
        self.address = self.memory.ctypes.data


class Runner:
    """Everything is compiled by the time this is made. A *task* is a loop of `fastem_kernels.entry.batch.Batch`."""

    def __init__(self, pipeline: Pipeline, real: np.dtype, threads: int) -> None:
        self.pipeline, self.real, self.threads = pipeline, real, threads
        self.image, self._tasks = Image(pipeline, real), methods_of(kernels.Batch, real)
        self.workspace = Workspace(self.image)
        self.whitening = pipeline.selection.whitening if isinstance(pipeline.selection, Exact) else None
        self.report_size = len(REPORT) + pipeline.likelihood.pilots.n_rows

    def outputs(self, task: str, count: int, described: bool = False, h: Array | None = None) -> Outputs:
        """Allocate what a task writes."""
        likelihood, n_described = self.pipeline.likelihood, count * described
        size = likelihood.pilots.n_rows * likelihood.adc.n_antennas
        return Outputs(
            np.empty((count * (task != "score"), 2 * size), self.real) if h is None else h,
            np.empty((n_described, size), self.real),
            np.empty((n_described, self.pipeline.n_users)),
            np.empty((n_described, self.report_size), np.int64),
            np.empty((count * (task != "estimate"), self.pipeline.selection.n_components)),
        )

    def run(self, task: str, batch: Batch, out: Outputs) -> None:
        """Fill `out`, or raise for the first observation that fails."""
        if self.whitening is None:
            self._share(task, batch, out)
            return
        scores = out.scores if task == "score" else np.empty((len(batch), self.whitening.stride))
        self._score_exactly(batch, scores)
        if task != "score":
            self._share(task, batch, out._replace(scores=scores))
            out.report[:, REPORT.index("selection")] += self.whitening.stride * flops.whitening(self.whitening.size)

    def admits(self, batch: Batch) -> bool:
        """Whether all samples are outputs of the quantizer."""
        try:
            self.run("estimate", batch, self.outputs("estimate", len(batch)))
        except ValueError:
            return False
        return True

    def _share(self, task: str, batch: Batch, out: Outputs) -> None:
        """Share the observations among the threads."""
        table = kernels.Batch(
            **batch.addresses(self.pipeline.likelihood.adc.n_antennas),
            context=self.image.address,
            out=out.h.ravel(),
            out_size=out.h.shape[1],
            n_scores=out.scores.shape[1] * bool(out.scores.size),
            scores=out.scores.ravel(),
            described=bool(out.report.size),
            err_var=out.err_var.ravel(),
            found_gains=out.gain.ravel(),
            reports=out.report.ravel(),
        )
        image, loop = Image(table, self.real), self._tasks[task]

        def work(start: int, stop: int) -> tuple[int, int] | None:
            status = loop(image.address, self.workspace.address, start, stop)
            return None if status == OK else (int(fields_of(self.workspace.memory)["index"]), status)

        if failures := parallel_spans(work, len(batch), self.threads):
            batch.fail(*min(failures))

    def _score_exactly(self, batch: Batch, scores: Array) -> None:
        """The triangles are far larger than any cache, so blocks of observations share each pass."""
        assert self.whitening is not None
        score, count = self.image.bind(self.whitening, "scores"), self.whitening.stride
        size = self.whitening.size

        def work(job: tuple[Array, Array, int, int]) -> None:
            vectors, rows, first, last = job
            score(vectors, len(vectors), first, last, rows)

        for start, stop in spans(len(batch), EXACT_ROUND):
            samples = self.outputs("samples", 0, h=np.empty((stop - start, 2 * size), self.real))
            self._share("samples", batch.take(slice(start, stop)), samples)
            blocks = spans(stop - start, EXACT_BLOCK)
            # Too few blocks to keep the threads busy are split over components, and so are long ones, for Ctrl-C.
            share = count if len(blocks) >= 8 * self.threads else -(-count // (4 * self.threads))
            groups = spans(count, min(share, -(-(2**24) // size**2)))
            jobs = [(samples.h[a:b], scores[start + a : start + b], *group) for a, b in blocks for group in groups]
            parallel_map(work, jobs, self.threads if count * size**2 > 2**20 else 1)
