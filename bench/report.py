"""Turn pytest-benchmark's results into the performance page and its plots."""

from collections import defaultdict
from importlib.metadata import version

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_info

from bench import machine


def tables_of(results):
    """{table: {row: {column: facts}}}, with the times of one unit of work."""
    tables = defaultdict(lambda: defaultdict(dict))
    for entry in results["benchmarks"]:
        facts = entry["extra_info"]
        times = np.array(facts.get("times") or entry["stats"]["data"]) / facts["per"]
        tables[facts["table"]][facts["row"]][facts["column"]] = facts | {"times": times, "time": np.median(times)}
        if calls := facts.get("c_calls"):
            tables["tails"]["C, from an export"]["time"] = {"times": np.array(calls), "time": np.median(calls)}
        if octave := facts.get("octave"):
            for name, times, nmse in zip(("the paper's iteration", "MEX function"), *octave, strict=True):
                tables["octave"]["one call"][name] = {"time": np.median(times), "nmse_db": nmse}
    return tables


def duration(seconds):
    scale, unit = next(pair for pair in ((1, "s"), (1e-3, "ms"), (1e-6, "µs")) if seconds >= pair[0] or pair[1] == "µs")
    return f"{float(f'{seconds / scale:.3g}'):g} {unit}"


def times_faster(baseline, candidate):
    return f"{float(f'{baseline / candidate:.3g}'):,g}×"


def markdown(header, rows):
    return "\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows])


def beside(table, corner, baseline=None):
    """Each cell's time, with its speed against the baseline's column."""
    columns = list(dict.fromkeys(column for cells in table.values() for column in cells))

    def cell(cells, column):
        if column not in cells:
            return ""
        notes = (
            [times_faster(cells[baseline]["time"], cells[column]["time"])]
            if baseline in cells and column != baseline
            else []
        )
        notes += [f"{cells[column]['nmse_db']:.2f} dB"] if "nmse_db" in cells[column] else []
        notes += [f"{cells[column]['gmi']:.2f} bit"] if "gmi" in cells[column] else []
        return duration(cells[column]["time"]) + f" ({', '.join(notes)})" * bool(notes)

    return markdown(
        [corner, *columns], [[row, *(cell(cells, column) for column in columns)] for row, cells in table.items()]
    )


def relative(table, corner, row, column):
    """Each cell's time over that of one of them, or over that of the call that it was timed beside."""
    unit = table[row][column]["time"]

    def cell(facts):
        return format(facts["ratio"] or facts["time"] / unit, ".3g") + (
            f" ({facts['nmse_db']:.2f} dB)" if "nmse_db" in facts else ""
        )

    columns = list(table[row])
    return markdown([corner, *columns], [[name, *(cell(cells[c]) for c in columns)] for name, cells in table.items()])


def calibration(table):
    columns = list(next(iter(table.values())))
    rows = [
        [row, *(f"{f['gap_db']:+.1f} dB ({f['ratio']:.1f})" for f in cells.values())] for row, cells in table.items()
    ]
    return markdown(["", *columns], rows)


def slots(table):
    cells = {row: cells["time"] for row, cells in table.items()}
    rows = [[row, duration(f["time"]), f"{f['ratio']:.2f}×", f"{f['gmi']:.2f} bit"] for row, f in cells.items()]
    return markdown(["", "one thread", "speed of two", "GMI"], rows)


def latency(tables, narrow):
    rows, table = [], tables["latency"]
    for snr in sorted(table, key=lambda row: int(row.split()[0])):
        entries = table[snr] | ({"map, AVX2 only": narrow["latency"][snr]["map"]} if narrow else {})
        for name, facts in entries.items():
            ours = "NumPy" not in name and name != "plain C"
            tails = [duration(value) if ours else "" for value in np.percentile(facts["times"], [99, 99.9])]
            baselines = [table[snr].get(b) if facts["ratio"] else None for b in ("NumPy EM", "the paper in NumPy")]
            rows.append(
                [
                    snr,
                    name,
                    f"{facts['nmse_db']:.1f} dB" if "nmse_db" in facts else "",
                    duration(facts["time"]),
                    *tails,
                    times_faster(1, facts["ratio"]) if facts["ratio"] and "AVX2" not in name else "",
                    *(times_faster(b["time"], facts["time"]) if b else "" for b in baselines),
                ]
            )
    return markdown(
        ["SNR", "estimator", "NMSE", "median", "99%", "99.9%", "against plain C", "NumPy EM", "the paper in NumPy"],
        rows,
    )


def tails(table):
    rows, unit = [], table["Python"]["time"]["time"]
    for name, cells in table.items():
        median, *slowest = (f"{x / unit:.2f}" for x in np.percentile(cells["time"]["times"], [50, 99.9, 100]))
        rows.append([name, median, *(["", ""] if "batch" in name else slowest)])
    return markdown(["caller", "median", "99.9%", "maximum"], rows)


def uplink(table):
    unit = next(iter(table.values()))["map"]["time"]
    rows = [
        [
            name,
            duration(f["time"]),
            f"{f['time'] / unit:.1f}",
            f"{f['n_iter']:.1f}",
            f"{f['nmse_db']:.1f} dB",
            f"{f['megabytes']:.1f} MB",
        ]
        for name, f in ((name, cells["map"]) for name, cells in table.items())
    ]
    return markdown(["", "time", "one-user calls", "iterations", "NMSE", "tables and workspace"], rows)


def kernels(tables, narrow):
    def ours(table, stage):
        facts, peak = table[stage]["fastem"], table["peak"]["fastem"]
        rate = facts["flops"] / facts["time"]
        if stage == "peak":
            return ["", f"{rate / 1e9:.0f} GFLOP/s"]
        return [duration(facts["time"]), f"{rate * peak['time'] / peak['flops']:.0%}" if rate else ""]

    rows = []
    for stage, cells in tables["kernels"].items():
        numpy = cells.get("NumPy")
        baseline = (
            f"{duration(numpy['time'])} ({times_faster(numpy['time'], cells['fastem']['time'])})" if numpy else ""
        )
        rows.append(
            [stage, *ours(tables["kernels"], stage), baseline, *(ours(narrow["kernels"], stage) if narrow else [])]
        )
    return markdown(["stage", "time", "of peak", "NumPy", *(["AVX2 only", "of its peak"] if narrow else [])], rows)


def plot_methods(table, path):
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="median latency (µs)", ylabel="NMSE at 10 dB (dB)")
    for (label, cells), marker in zip(table.items(), "os", strict=True):
        points = [(1e6 * facts["time"], facts["nmse_db"]) for facts in cells.values()]
        dots = axes.plot(*zip(*points, strict=True), marker, label=label)
        for name, point in zip(cells, points, strict=True):
            axes.annotate(
                name, point, (5, -10 if marker == "o" else 5), textcoords="offset points", color=dots[0].get_color()
            )
    axes.margins(0.1)
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    figure.savefig(path, dpi=110)


def plot_crossover(table, path):
    figure, sizes = Figure(figsize=(7, 4), layout="constrained"), [row for row in table if row.isdigit()]
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel="antennas N", ylabel="one M-step (µs)")
    for column in table[sizes[0]]:
        axes.plot([int(n) for n in sizes], [1e6 * table[n][column]["time"] for n in sizes], "o-", label=column)
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    figure.savefig(path, dpi=110)


PAGE = """# Performance

`python -m bench` measures everything here under pytest-benchmark and writes this page, in ten to twenty
minutes. Times are medians. A factor in brackets is the speed against the first column, within one run.
On a shared virtual machine, a median can move by half between runs.

{machine}

The standard case is N=64, P=16, K=64 and one bit, with a Toeplitz prior fitted to 100,000 channels of
one cluster, at 0 dB unless stated.

## Latency

The whole Python call for one observation on one thread, in a plain loop over 2,000 different observations. Other work
between calls pushes the tables out of the caches, which can double the time.

"Plain C" and "NumPy EM" are the paper's iteration with a fast selection of K N² work, so they compute what `"em"`
does. The first is `bench/plain_em.c`, in float32 with `-O3 -march=native -ffast-math`, and is timed in turns with
ours. The second is `bench/baselines.py`, which may use every core. "The paper in NumPy" has the paper's exact
selection, so most of the factor against it comes from the cheaper selection. Later tables give times as multiples of
the standard call.

{latency}

Each method's time at 10 dB, as a multiple of that of `"map"` with one cluster, and its NMSE over 2,000 channels.
[Methods](methods.md) has the plot.

{methods}

In Octave, beside the same iteration in its own language:

{octave}

`"map"` with each structure, in standard calls, at the noise variance it was built for and at one 5 dB lower:

{structures}

`"map"` on a real receiver, in standard calls: with `gain="auto"`, a DC offset of 0.3, or uneven antennas of which four
are dead.

{receivers}

With one size ten times the standard, in calls of `"map"` at the standard sizes. These priors hold K true covariances of
simulated channels.

{scaling}

## Tails, and a caller in C

50,000 calls of `"map"`, as multiples of the median Python call. The compiled loop runs no code of fastem, so it shows
the machine's own jitter. With one observation repeated, the same tables stay in the cache. The last three rows have
varied observations.

{tails}

## Users and taps

`"map"` on one thread. An iteration is a pass over the samples. Users have 5 dB each, on `one_bit_pilots` if there are
enough. With taps, a user has five clusters and 0 dB at 128 samples, and the noise grows with the samples.

{uplink}

## Detection

Four users of 16-QAM at 0 dB and 64 antennas, on one thread. The detectors get true channels. `Uplink` estimates them,
and makes one round. The twin is `tests/detector_twin.py`. Each cell has the GMI of its LLRs. FFTs have the radices 2, 3
and 5; any other length takes Bluestein's algorithm.

{detection}

## Slots

A `SlotReceiver` with one round, on one NR slot with two DMRS symbols: four users of 16-QAM at 0 dB with frequency
offsets, 64 antennas and 16 taps. The noise is learned. Threads share the detector's passes; the channel's solver
stays on one, and is most of a small slot's time. What two threads gain also depends on how soon the system moves the
second to a free core.

{slots}

## Calibration

The mean `err_var` over the measured error, on 2,000 channels; below 0 dB is too hopeful. In brackets is the time of
`solve`, as a multiple of a plain call.

{calibration}

## Kernels

Each stage of `"map"` on one observation, in a compiled loop. The peak is this core's rate of float32
fused multiply-adds. FLOPs count as in [cost](cost.md); the E-step also spends cycles on a division
and on selections, which count as one operation and none.

{kernels}

One pass over the samples at 10 dB, with the steps that follow it, by the quantizer's resolution:

{bits}

## Throughput

The time of `"map"` for each observation of a batch, as a share of that in the smallest batch on one thread:

{throughput}

GMM-BLMMSE with the paper's responsibilities, time for each observation, on all cores:

{blmmse}

## The FFT crossover

One M-step in float32, with its tables in cache. `path="auto"` takes FFTs from N=384 for a Toeplitz prior, and
from N=224 for a circulant one, or N=64 if its sides are powers of two. The crossovers depend on the CPU, and in a
whole call dense tables also miss the cache. A planar Toeplitz prior takes them from N=2048: that path is kept
for its memory, O(KN) in place of O(KN²), and not for speed.

{crossover}

The estimator's FFT is a kernel of its own, because one observation has no batch to spread a library's call over. One
forward transform in complex64, for the libraries as a share of a batch of 256:

{fft}

![One M-step against N](figures/crossover.png)

## Offline work

Ten iterations on 20,000 channels of three clusters, with the NMSE of `"em"` under the fitted prior:

{fitting}

Building an estimator for `"em"`, with the kernels already compiled:

{set_up}

{once}
"""


def write(results, narrow_results, docs):
    tables, narrow = tables_of(results), narrow_results and tables_of(narrow_results)
    cpu, blas = results["machine_info"]["cpu"], threadpool_info()[0]
    description = (
        f"Measured on {cpu['count']} cores of an {cpu['brand_raw']} ({machine.target()[0]}, "
        f"{machine.vector_bits()}-bit vectors), with "
        f"Numba {version('numba')} and NumPy {version('numpy')} on {blas['internal_api']} with its "
        f"{blas.get('architecture')} kernels."
    )
    (docs / "figures").mkdir(exist_ok=True)
    plot_methods(tables["methods"], docs / "figures/methods.png")
    plot_crossover(tables["crossover"], docs / "figures/crossover.png")
    page = PAGE.format(
        machine=description,
        latency=latency(tables, narrow),
        kernels=kernels(tables, narrow),
        methods=relative(tables["methods"], "", "1 cluster", "map"),
        structures=relative(tables["structures"], "", "the receiver's noise", "toeplitz"),
        receivers=relative(tables["receivers"], "", "0 dB", "ideal"),
        tails=tails(tables["tails"]),
        uplink=uplink(tables["uplink"]),
        calibration=calibration(tables["calibration"]),
        scaling=relative(tables["scaling"], "", "standard", "map"),
        bits=beside(tables["bits"], "", "1 bit"),
        throughput=relative(tables["throughput"], "batch", next(iter(tables["throughput"])), "1 thread"),
        detection=beside(tables["detection"], "", "NumPy twin"),
        slots=slots(tables["slots"]),
        octave=beside(tables["octave"], "", "the paper's iteration")
        if "octave" in tables
        else "Octave was not present.",
        blmmse=beside(tables["blmmse"], "", "NumPy"),
        crossover=beside(tables["crossover"], "N", "dense"),
        fft=beside(tables["fft"], "points", "scipy.fft"),
        fitting=beside(tables["fitting"], "structure", "cplx-gmm"),
        set_up=beside(tables["set-up"], "", "NumPy"),
        once=beside(tables["once"], ""),
    )
    (docs / "performance.md").write_text(page, encoding="utf-8")
