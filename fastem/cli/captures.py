"""Commands on a capture of observations: calibrate and estimate."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from fastem.cli import inputs, outputs
from fastem.cli import options as shared
from fastem.cli.blocks import chunk_size, excerpt, head, open_pilots, read_blocks
from fastem.cli.options import COUNT, FILE, OUTPUT
from fastem.common.choices import METHODS


@click.command()
@click.argument("prior_file", metavar="PRIOR", type=FILE)
@click.argument("observations", nargs=-1, required=True)
@click.option("--output", "-o", type=OUTPUT, required=True, help="The receiver, as JSON.")
@click.option("--plot", type=OUTPUT, help="Draw each antenna's signal and offset, as PNG or PDF.")
@shared.pilots
@click.option("--noise-var", type=float, help="The complex noise variance, if it is known.")
@shared.bits
@shared.step
@click.option(
    "--gain", type=float, help="The channels' power over the prior's, if it is known and not the prior's own."
)
@shared.skipped_symbols
@shared.array_file
@shared.capture_file
@outputs.overwrite
@outputs.output
def calibrate(prior_file: Path, observations: tuple[str, ...], output: Path, plot: Path | None, **options: Any) -> None:
    """Learn a receiver from OBSERVATIONS of the pilots.

    It finds the noise variance, the DC offsets and the dead antennas. `snr_db` is that of the channels' mean
    power, as in the other commands; `median_snr_db` is that of a sample at the median gain.

    \b
    Examples:
      fastem calibrate prior.npz capture.mat -o receiver.json --plot antennas.png
      fastem estimate prior.npz capture.mat --receiver receiver.json -o estimates.mat
    """
    import numpy as np

    from fastem import load_prior
    from fastem.calibration.receiver import examine
    from fastem.storage.atomic import check_target

    for path in filter(None, (output, plot)):
        check_target(path, options["overwrite"])
    prior = load_prior(prior_file, max_bytes=options["max_bytes"])
    known = inputs.make_receiver(inputs.with_taps_of(prior, options) | {"noise_var": 1.0}, 1.0)
    with open_pilots(observations, known, prior.n_antennas, options) as capture:
        stepped = inputs.with_step_of(head(capture, options), known, options, near=False)
        if (
            options["bits"] > 1
            and options["step"] is None
            and (stepped is known or stepped.quantizer.levels[-1] % 0.5 == 0)
        ):
            raise click.UsageError("--bits needs --step here, as the samples do not show it")
        known = stepped
        found = examine(
            excerpt(capture, capture.n_pilots, options)[0], prior, known, options["noise_var"], options["gain"]
        )
    if plot:
        from fastem.calibration.plot import draw_calibration
        from fastem.common.figures import save_figure

        save_figure(draw_calibration(found), plot)
    found.receiver.save(output)
    offsets = abs(found.receiver.offsets(prior.n_antennas))
    facts = {"output": output, "noise_var": found.receiver.noise_var, "noise_margin_db": found.noise_margin_db}
    facts |= {
        "snr_db": found.snr_db,
        "median_snr_db": found.median_snr_db,
        "offset_rms": float(np.sqrt(np.mean(offsets**2))),
        "offset_max": float(offsets.max()),
    }
    outputs.report(options, facts | {"stuck_antennas": found.stuck, "noise_only_antennas": found.deaf})


@click.command()
@click.argument("prior_file", metavar="PRIOR", type=FILE)
@click.argument("observations", nargs=-1, required=True)
@click.option(
    "--output",
    "-o",
    type=OUTPUT,
    required=True,
    help=".npy for the estimates; .npz or .mat for 'h' with 'err_var' and more.",
)
@click.option("--method", "-m", type=click.Choice(METHODS), default="map", help="'ep' is the most accurate.")
@shared.selection
@shared.memory_limit
@click.option("--threads", type=COUNT, help="By default, all cores.")
@shared.receiver
@shared.taps
@shared.front_end
@shared.gain
@shared.skipped_symbols
@shared.array_file
@shared.capture_file
@outputs.overwrite
@outputs.output
def estimate(prior_file: Path, observations: tuple[str, ...], output: Path, **options: Any) -> None:
    """Estimate the channels behind OBSERVATIONS of the pilots.

    They are one file, or one for each antenna. It warns where they contradict the options.

    \b
    Examples:
      fastem estimate prior.npz r.mat --snr-db 5 -o estimates.mat
      fastem estimate prior.npz capture.bin --raw int16 --receiver receiver.json -o h.npy
      fastem estimate prior.npz capture.sigmf-meta --pilot-file pilots.csv --noise-var 1e-9 --gain auto -o h.npz
    """
    from tqdm import tqdm

    from fastem import Estimator, load_prior
    from fastem.calibration.contradictions import contradictions
    from fastem.common.threads import spans
    from fastem.files.chunks import save_chunks
    from fastem.files.writing import check_output

    check_output(output, options["overwrite"])
    prior, unconverged = load_prior(prior_file, max_bytes=options["max_bytes"]), []
    receiver = inputs.make_receiver(inputs.with_taps_of(prior, options), prior.power)
    names = ["h"] if output.suffix.lower() == ".npy" else ["h", "err_var", "gain", "component", "n_iter", "converged"]
    with open_pilots(observations, receiver, prior.n_antennas, options) as capture:
        receiver = inputs.with_step_of(head(capture, options), receiver, options)
        estimator = Estimator(prior, receiver, **inputs.take(options, "method", "selection", "threads", "memory_limit"))

        def chunks() -> Iterator[dict[str, Any]]:
            size = chunk_size(capture, options)
            with tqdm(total=capture.count, desc="estimating", disable=options["quiet"] or None, leave=False) as bar:
                for start, stop in spans(capture.count, size):
                    r = read_blocks(capture, start, stop, options)
                    try:
                        result = estimator.solve(r, gain=options["gain"])
                    except ValueError as error:
                        raise ValueError(f"{observations[0]}, counting from observation {start}: {error}") from None
                    unconverged.append(int((~result.converged).sum()))
                    yield {name: getattr(result, name) for name in names}
                    bar.update(stop - start)

        save_chunks(output, capture.count, chunks(), options["overwrite"])
        r, numbers = excerpt(capture, capture.n_pilots, options)
    for finding in contradictions(r, prior, receiver, options["gain"], numbers):
        warnings.warn(finding, stacklevel=1)
    facts = {"output": output, "n_observations": capture.count, "n_antennas": prior.n_antennas}
    outputs.report(options, facts | {"not_converged": sum(unconverged)})
