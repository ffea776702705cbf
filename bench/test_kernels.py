"""Single stages, called in a compiled loop so that Python's overhead does not count."""

from functools import partial

import numba
import numpy as np
import pyfftw
import pytest
import scipy.fft

import fastem
from bench.baselines import NumpyEm
from bench.machine import vector_bits
from fastem.estimator import runner_of
from fastem_kernels.numerics import layout
from fastem_kernels.runtime.compiler import FLAGS
from fastem_kernels.runtime.image import Image
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, load, store
from fastem_kernels.runtime.slot import CompiledSlot
from fastem_kernels.runtime.table import Table, virtual
from tests import support

REPEATS = 200
ONE = np.ones(1)
WIDE = vector_bits() >= 512


@numba.njit(**FLAGS)
def repeat(function, arguments, count):
    for _ in range(count):
        function(*arguments)


def looped(slot, table, name, *arguments):
    """A function that runs a kernel REPEATS times on its argument, and the FLOPs of one run."""
    before = slot.fields["e_flops"] + slot.fields["m_flops"]
    slot.call(table, name, *arguments)
    flops = slot.fields["e_flops"] + slot.fields["m_flops"] - before
    words = (
        slot.image.place(table),
        *(a.ctypes.data if isinstance(a, np.ndarray) else a for a in (slot.memory, *arguments)),
    )
    function = slot.image.function(table, name)
    return lambda _: repeat(function, words, REPEATS), int(flops)


class Peak(Table):
    @virtual
    def run(self, memory: Reals, count: int) -> None:
        """Twelve independent chains fill two units of any latency; with AVX2 six already take twelve registers."""
        a, b, c, d, e, f = (
            load(memory, 0),
            load(memory, 1),
            load(memory, 2),
            load(memory, 3),
            load(memory, 4),
            load(memory, 5),
        )
        g, h, i, j, k, m = (
            load(memory, 6),
            load(memory, 7),
            load(memory, 8),
            load(memory, 9),
            load(memory, 10),
            load(memory, 11),
        )
        s = memory[31]
        for _ in range(count):
            a, b, c, d, e, f = a * s + s, b * s + s, c * s + s, d * s + s, e * s + s, f * s + s
            if WIDE:
                g, h, i, j, k, m = g * s + s, h * s + s, i * s + s, j * s + s, k * s + s, m * s + s
        store(memory, 0, a + b + c + d + e + f + g + h + i + j + k + m)


def test_peak(record):
    x, count = np.full(32, 0.5, np.float32), 100_000
    image = Image(Peak(), np.float32)
    fused_multiply_adds = image.bind(image.root, "run")
    record(
        lambda _: fused_multiply_adds(x, count),
        [0],
        "kernels",
        "peak",
        "fastem",
        per=count,
        flops=2 * LANES * (12 if WIDE else 6),
    )
    assert x[0] > 1


def prepared(case, method, n_bits=1):
    """A pipeline whose slot has read and selected one observation."""
    receiver, _, r = case.scene(n_bits=n_bits)
    runner = runner_of(fastem.Estimator(case.prior(), receiver, method, threads=1, path="dense"))
    slot, reading = CompiledSlot(runner.image), (0, r[0], 0, 64 * case.n, 64, 0.5**0.5)
    assert slot.call(runner.pipeline, "read", *reading) == slot.call(runner.pipeline, "prepare", 1.0, ONE) == 1
    slot.call(runner.pipeline, "select", 0.0)
    return runner.pipeline, slot, reading


@pytest.mark.parametrize(
    "stage", ["reading", "statistic", "selection", "E-step", "E-step with curvature", "M-step", "map, all iterations"]
)
def test_stage(case, record, stage):
    pipeline, slot, reading = prepared(case, "map")
    z, prior, (out, more) = (
        slot[pipeline.statistic],
        pipeline.method.newton.prior,
        (layout.rows(np.zeros((4, case.n)), np.float32) for _ in "ab"),
    )
    state = prior.stored_states[prior.n_components * prior.state_size :]  # for the solver's shift
    call = {
        "reading": (pipeline, "read", *reading),
        "statistic": (pipeline, "prepare", 1.0, ONE),
        "selection": (pipeline, "select", 0.0),
        "E-step": (pipeline.likelihood, "e_step", z, out),
        "E-step with curvature": (pipeline.method.newton.slope.derivatives, "at", slot.fields["noise"], z, out, more),
        "M-step": (prior, "shrink", 0, prior.filter_shift, state, z, out),
        "map, all iterations": (pipeline, "solve", out),
    }[stage]
    function, flops = looped(slot, *call)
    function(0)
    record(function, [0], "kernels", stage, "fastem", per=REPEATS, flops=flops if "step" in stage else 0)
    assert np.isfinite(out).all()


@pytest.mark.parametrize("stage", ["selection", "E-step", "M-step"])
def test_stage_in_numpy(case, record, stage):
    receiver, h, r = case.scene()
    baseline, x = NumpyEm(case.prior(), receiver, "fast"), r[0].astype(complex)
    signs = np.sign(x.view(float))
    function = {
        "selection": lambda _: baseline.select(x),
        "E-step": lambda _: baseline.e_step(h[0], signs),
        "M-step": lambda _: baseline.filters[0] @ h[0],
    }
    assert np.isfinite(record(function[stage], [0], "kernels", stage, "NumPy", rounds=500)).all()


@pytest.mark.parametrize("method", ["em", "map"])
@pytest.mark.parametrize("n_bits", [1, 3, 8])
def test_an_iteration_with_more_bits(case, record, method, n_bits):
    receiver, _, r = case.scene(10, n_bits=n_bits)
    estimator = fastem.Estimator(case.prior(), receiver, method, tol=0, max_iter=200, threads=1)
    iterations = float(estimator.solve(r[:50]).n_iter.sum())
    assert np.isfinite(
        record(estimator, [r[:50]], "bits", method, f"{n_bits} bit{'s' * (n_bits > 1)}", per=iterations, rounds=5)
    ).all()


SIZES = [(1, n) for n in (16, 32, 48, 64, 80, 96, 128, 192, 256, 509, 1024)] + [(8, 8), (16, 16), (32, 32)]


@pytest.mark.parametrize("shape", SIZES, ids=str)
@pytest.mark.parametrize(("structure", "path"), [("toeplitz", "dense"), ("toeplitz", "fft"), ("circulant", "fft")])
def test_crossover(case, record, shape, structure, path):
    """One M-step. Untimed, the larger sizes are cut down."""
    shape = tuple(case.size(side, min(side, 6)) for side in shape)
    n = shape[0] * shape[1]
    prior = support.random_prior(n, 1, structure, array_shape=shape)
    runner = runner_of(fastem.Estimator(prior, support.receiver(16), "em", path=path))
    table, slot, x = (
        runner.pipeline.method.prior,
        CompiledSlot(runner.image),
        layout.planes(support.white(0, n), np.float32),
    )
    y, shift = layout.flat(x, np.float32), float(table.stored_shifts[1])
    slot.call(table, "factor", 0, shift, slot[table.state])
    function, _ = looped(slot, table, "shrink", 0, shift, slot[table.state], x, y)
    function(0)
    row = str(n) if shape[0] == 1 else f"{shape[0]}×{shape[1]}"
    record(
        function, [0], "crossover", row, "dense" if path == "dense" else structure, per=REPEATS, seconds=0.1, rounds=3
    )
    assert 0 < np.linalg.norm(y) < np.linalg.norm(x)


@pytest.mark.parametrize("size", [128, 2048])
@pytest.mark.parametrize("name", ["scipy.fft", "pyFFTW", "fastem"])
def test_fft(case, record, size, name):
    """On zeros, which an in-place transform can repeat without overflow."""
    x, per = pyfftw.zeros_aligned((256, size), np.complex64), 256
    if name == "fastem":
        image, per = Image(layout.fft_table((1, size), np.float32), np.float32), REPEATS
        function = partial(repeat, image.function(image.root, "forward"), (image.address, x.ctypes.data), per)
    elif name == "pyFFTW":
        function = pyfftw.FFTW(x, x.copy(), flags=[case.size("FFTW_MEASURE", "FFTW_ESTIMATE")]).execute
        x[:] = 0
    else:
        function = partial(scipy.fft.fft, x)
    function()
    record(lambda _: function(), [0], "fft", str(size), name, per=per, seconds=0.1, rounds=20)
    assert not x.any()
