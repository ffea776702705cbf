"""Timed, the benchmarks use the standard case. Untimed, as in CI, each runs once on a small one."""

import time
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest

import fastem
from tests import support

TURNS = 10


@dataclass(frozen=True)
class Case:
    timed: bool
    n: int
    p: int
    k: int

    def size(self, full, small):
        return full if self.timed else small

    def prior(self, structure="toeplitz", clusters=1):
        return _prior(self, structure, clusters)

    def wideband(self):
        return _wideband(self)

    def standard(self, snr_db=0):
        """The standard call, and its inputs."""
        receiver, _, r = self.scene(snr_db)
        return fastem.Estimator(self.prior(), receiver, threads=1), r

    def scene(self, snr_db=0, clusters=1, n_bits=1, count=2000):
        """A receiver, test channels and their observations."""
        receiver, h = (
            support.receiver(self.p, snr_db, n_bits),
            fastem.simulate_scm(self.size(count, 8), self.n, clusters, seed=1).h,
        )
        return receiver, h, receiver.observe(h, 2)


@cache
def _prior(case, structure, clusters):
    h = fastem.simulate_scm(case.size(100_000, 500), case.n, clusters, seed=0).h
    return (
        fastem.fit_mfa(h, case.k, case.n // 4, max_iter=30)
        if structure == "factor"
        else fastem.fit_gmm(h, case.k, structure, max_iter=30)
    )


@cache
def _wideband(case):
    taps = fastem.simulate_scm(case.size(3000, 200), case.n, 5, seed=0, n_taps=case.size(16, 4)).h
    return fastem.fit_wideband(taps, case.k, "toeplitz", max_iter=15)


@pytest.fixture
def case(benchmark):
    return Case(True, 64, 16, 64) if benchmark.enabled else Case(False, 16, 4, 4)


def seconds_of(function, inputs, count):
    """Of each call in a plain loop. A harness between the calls would push the tables out of the caches."""
    stamps, clock, arguments = [], time.perf_counter, [inputs[i % len(inputs)] for i in range(count)]
    for x in arguments:
        stamps.append(clock())
        result = function(x)
    stamps.append(clock())
    return np.diff(stamps), result


@pytest.fixture
def record(benchmark):
    """Time one call for each input, and file the times under a table's row and column.

    `beside` is another function with its inputs. It is timed in turns with the first, so that their ratio holds.
    """

    def record(function, inputs, table, row, column, per=1, seconds=0.4, rounds=1, beside=None, **facts):
        if benchmark.enabled:
            time.sleep(0.15)  # BLAS threads spin for a while after set-up
            rounds = max(rounds, int(min(seconds / seconds_of(function, inputs, 1)[0][0], 50_000)))
        else:
            rounds = 1
        turns = min(rounds, TURNS if beside else 1)

        def measure():
            times, ratios = [], []
            for _ in range(turns):
                spent, result = seconds_of(function, inputs, rounds // turns)
                times += spent.tolist()
                if beside:
                    ratios.append(np.median(spent) / np.median(seconds_of(*beside, min(len(spent), 1000))[0]))
            facts.update(times=times, ratio=float(np.median(ratios)) if ratios else None)
            return result

        result = benchmark.pedantic(measure)
        benchmark.extra_info.update(table=table, row=row, column=column, per=per, **facts)
        return result

    return record
