"""Commands that run sweeps: demo, evaluate and reproduce."""

import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from fastem.cli import inputs, outputs
from fastem.cli import options as shared
from fastem.cli.options import COUNT, FILE, OUTPUT
from fastem.common.choices import METHODS

SINGLE = "single Gaussian"
SATURATION = "Signs show a channel's power only through the noise, so the NMSE may rise again at high SNR."


def _numbers(kind: type) -> Any:
    return shared.parsed(lambda text: [kind(part) for part in text.split(",")], "numbers separated by commas")


@click.command()
@click.option("--output", "-o", type=OUTPUT, help="The plot.  [default: fastem-demo.png, numbered if that exists]")
@click.option("--samples", "-t", type=click.IntRange(min=100), default=50_000, help="Training channels.")
@shared.users
@shared.taps
@shared.qam
@outputs.overwrite
@outputs.output
def demo(output: Path | None, samples: int, **options: Any) -> None:
    """Simulate, fit, estimate and plot, with no data.

    It takes about a minute.

    \b
    Examples:
      fastem demo
      fastem demo --users 4
      fastem demo --taps 16
      fastem demo --qam 16
    """
    from itertools import count

    from fastem.experiments.demo import run_demo
    from fastem.experiments.results import by_snr
    from fastem.storage.atomic import check_target

    def plots_at(path: Path) -> list[Path]:
        second = "constellations" if options["bits_per_symbol"] else "map" if options["taps"] else None
        return [path, path.with_stem(f"{path.stem}-{second}")] if second else [path]

    def say(line: str) -> None:
        if not options["quiet"]:
            click.echo(line, err=True)

    names = (Path(f"fastem-demo{f'-{i}' * (i > 1)}.png") for i in count(1))
    first = output or next(n for n in names if options["overwrite"] or not any(map(Path.exists, plots_at(n))))
    plots = [check_target(path, options["overwrite"]) for path in plots_at(first)]
    q = options["bits_per_symbol"]
    result = run_demo(samples, options["users"], options["taps"], q, plots, say, not options["quiet"])
    text = f"Bit error rate\n{by_snr(result, 'ber')}" if q else f"NMSE (dB)\n{by_snr(result, 'nmse_db')}\n{SATURATION}"
    second = "the equalised symbols" if q else "one channel"
    text += f"\nThe curves are in {first}" + "".join(f", and {second} in {path}" for path in plots[1:])
    outputs.report(options, {"plot": first, "rows": list(result)}, text)


@click.command()
@click.argument("prior_file", metavar="PRIOR", type=FILE)
@click.argument("files", nargs=-1, required=True)
@click.option(
    "--method",
    "-m",
    "methods",
    type=click.Choice(METHODS),
    multiple=True,
    default=["map"],
    help="May be repeated.",
)
@click.option("--compare", type=FILE, multiple=True, help="Another prior. May be repeated.")
@click.option(
    "--snr-db", callback=_numbers(float), help="Separated by commas.  [default: -10 to 20, or that of --receiver]"
)
@click.option("--pilots", "-p", default="16", callback=_numbers(int), help="Numbers of pilots, separated by commas.")
@shared.pilot_file
@shared.users
@shared.taps
@shared.front_end
@shared.gain
@shared.qam
@shared.bits
@shared.step
@shared.selection
@shared.memory_limit
@click.option("--samples", "-t", type=COUNT, help="Use only the first so many channels.")
@click.option("--normalize", is_flag=True, help="Scale each channel to unit power first, as in 'fit'.")
@click.option("--plot", type=OUTPUT, help="Write the curves as PNG or PDF.")
@click.option("--csv", "table", type=OUTPUT, help="Write the table.")
@click.option("--cache", type=click.Path(file_okay=False), help="A folder from which an interrupted run resumes.")
@shared.scheduler
@shared.channel_file
@shared.seed
@outputs.overwrite
@outputs.output
def evaluate(prior_file: Path, files: tuple[str, ...], plot: Path | None, table: Path | None, **options: Any) -> None:
    """Measure a PRIOR on FILES of test channels.

    It gives the NMSE beside that of a single Gaussian, and with --qam the bit error rate and the GMI. The SNR is
    that of the channels' mean power. Several users and taps get `one_bit_pilots`.

    \b
    Examples:
      fastem evaluate prior.npz test.mat --plot nmse.png
      fastem evaluate prior.npz test.npy -m map -m ep -m gamp --snr-db 5 -p 2,8,32 --csv nmse.csv
      fastem evaluate prior.npz test.npy --users 4 --qam 16 --plot ber.png
    """
    import numpy as np

    from fastem import Curve, GaussianMixture, load_prior, sweep
    from fastem.calibration.contradictions import channel_contradictions
    from fastem.experiments.sweep import SNR_DB
    from fastem.fitting.data import powers
    from fastem.storage.atomic import check_target

    for path in filter(None, (plot, table)):
        check_target(path, options["overwrite"])
    paths = list(dict.fromkeys((prior_file, *options["compare"])))
    stems = [str(path.with_suffix("")) for path in paths]
    names = (
        stems
        if len({*stems, SINGLE}) > len(paths)
        else [f"./{path}" if str(path) == SINGLE else str(path) for path in paths]
    )
    priors = {name: load_prior(path, max_bytes=options["max_bytes"]) for name, path in zip(names, paths, strict=True)}
    first = next(iter(priors.values()))
    h = inputs.read_channels(files, inputs.with_taps_of(first, options))[: options["samples"]]
    if options["normalize"]:
        h = (h.T / np.maximum(np.sqrt(powers(h).reshape(len(h), -1).sum(axis=1)), np.finfo(h.dtype).tiny)).T.astype(
            h.dtype
        )
    flat = h if h.ndim == 2 else np.sqrt(np.sum(abs(h) ** 2, axis=1))  # the taps together
    if h.shape[-1] == first.n_antennas:
        for finding in channel_contradictions(flat, first, options["gain"]):
            warnings.warn(finding, stacklevel=1)
    pilots = [inputs.read_pilots(options)] if options["pilot_file"] else options["pilots"]
    front_end: dict[str, Any] = inputs.read_front_end(options) | {
        "quantizer": inputs.quantizer_for(options["bits"], options["step"])
    }
    snr_db: tuple[float, ...] = SNR_DB
    if stored := inputs.stored_receiver(options):
        pilots, snr_db = [stored.pilots], (10 * np.log10(powers(flat).mean() / stored.noise_var),)
        front_end = {name: getattr(stored, name) for name in ("quantizer", "offset", "response")}
    snr_db = options["snr_db"] or snr_db
    users = options["users"] or next((np.shape(p)[1] for p in pilots if np.ndim(p) == 2), None)
    limit, baselines = inputs.take(options, "memory_limit"), []
    if isinstance(first, GaussianMixture) and ((users or 1) > 1 or first.n_taps):
        # Bussgang's estimator is the usual baseline there. It takes one Gaussian and an ideal receiver.
        baseline = "blmmse" if all(front_end.get(name) is None for name in ("offset", "response")) else "map"
        label = f"{SINGLE}, {baseline}" + ", linear equaliser" * bool(options["bits_per_symbol"])
        baselines = [Curve(label, first.single_gaussian(), baseline, options=limit, detector="blmmse")]
        options["methods"] = [method for method in options["methods"] if not method == baseline == "blmmse"]
    elif isinstance(first, GaussianMixture) and first.n_components > 1:
        priors[SINGLE] = first.single_gaussian()
    common = (
        inputs.take(options, "selection", "gain", "seed", "cache", "bits_per_symbol")
        | front_end
        | {"client": options["scheduler"]}
    )
    result = sweep(
        h,
        priors,
        options["methods"],
        snr_db,
        pilots,
        **common,
        curves=baselines,
        n_users=users,
        options=limit,
        progress=not options["quiet"],
    )
    if table:
        result.to_csv(table)
    if plot:
        result.plot(
            plot,
            "n_pilots" if len(pilots) > len(snr_db) else "snr_db",
            ["nmse_db", "ber", "gmi"]
            if options["bits_per_symbol"]
            else ["nmse_db", "sum_rate"][: 1 + ((users or 1) > 1)],
        )
    outputs.report(options, {"rows": list(result)}, str(result))


@click.command()
@click.option("--output", "-o", type=click.Path(path_type=Path, file_okay=False), default="figures", help="The folder.")
@click.option("--quick", is_flag=True, help="Fewer samples and the fast selection: minutes, not half an hour.")
@shared.scheduler
@outputs.overwrite
@outputs.output
def reproduce(output: Path, quick: bool, **options: Any) -> None:
    """Draw the paper's figures, and test its claims.

    An interrupted run resumes.

    \b
    Examples:
      fastem reproduce --quick
      fastem reproduce -o figures --scheduler tcp://127.0.0.1:8786
    """
    from fastem.experiments import reproduce as paper

    size = paper.QUICK if quick else paper.FULL
    notes, verdicts = paper.reproduce(output, size, options["scheduler"], not options["quiet"], options["overwrite"])
    lines = [f"{'holds' if v.holds else 'FAILS'}  {v.claim} [{v.test}]: {v.figures}" for v in verdicts]
    facts = {"output": output, "notes": notes, "claims": [asdict(v) for v in verdicts]}
    outputs.report(options, facts, "\n".join([*notes, "", *lines, "", f"The figures and their data are in {output}"]))
