"""Commands on channels: fit and info."""

import math
import warnings
from pathlib import Path
from typing import Any

import click

from fastem.cli import inputs, outputs
from fastem.cli import options as shared
from fastem.cli.options import COUNT, OUTPUT
from fastem.common.choices import STRUCTURES


def describe_prior(prior: Any) -> dict[str, Any]:
    """The facts about a prior."""
    facts = {"kind": prior.kind, "identifier": prior.identifier} | {
        name: getattr(prior, name) for name in ("n_antennas", "array_shape", "power", "path_loss_db", "n_parameters")
    }
    facts |= {name: getattr(prior, name) for name in ("structure", "n_components") if hasattr(prior, name)}
    facts |= {"n_taps": prior.n_taps} if prior.n_taps else {}
    if report := getattr(prior, "fit_report", None):
        facts |= {"converged": report.converged, "n_iter": report.n_iter, "log_likelihood": report.log_likelihoods[-1]}
    return facts


def _path_loss_words(prior: Any) -> str:
    if not prior.path_loss_db:
        return "none: the channels have one power, apart from fading. --path-loss overrules this"
    median, deviation = prior.path_loss_db
    return (
        f"the channels' power varies by {deviation:.1f} dB (standard deviation) around a median {-median:.1f} dB "
        "below its mean, so estimators infer each gain. --no-path-loss overrules this"
    )


def report_prior(options: dict[str, Any], facts: dict[str, Any], prior: Any) -> None:
    """Print the facts about a prior. A reader gets its path loss in words."""
    facts = facts | describe_prior(prior)
    if not options["as_json"]:
        del facts["path_loss_db"]
        facts["array_shape"], facts["path loss"] = "{}x{}".format(*prior.array_shape), _path_loss_words(prior)
    outputs.report(options, facts)


def _fit_observations(files: tuple[str, ...], options: dict[str, Any], common: dict[str, Any]) -> Any:
    import numpy as np

    from fastem import fit_gmm_quantized, load_observations
    from fastem.files.channels import find_files

    receiver, left, parts = inputs.make_receiver(options, options["power"] or 1.0), options["max_bytes"], []
    reading = inputs.capture_layout(options) | inputs.take(options, "scale", "offset")
    for source in [files] if options["file_per_antenna"] else find_files(files):
        parts.append(load_observations(source, receiver.n_pilots, options["antennas"], max_bytes=left, **reading))
        left -= parts[-1].nbytes
    return fit_gmm_quantized(
        np.concatenate(parts), receiver, structure=options["structure"], power=options["power"], **common
    )


def _fit_channels(files: tuple[str, ...], options: dict[str, Any], common: dict[str, Any]) -> Any:
    import numpy as np

    import fastem
    from fastem.common.checks import array_shape
    from fastem.common.threads import spans
    from fastem.fitting.data import Channels, powers
    from fastem.fitting.diagnosis import diagnose

    h, structure = inputs.read_channels(files, options), options["structure"]
    flat = h.reshape(len(h), -1)
    power, sample = (
        Channels(flat, path_loss=False, quiet=True).power,
        h if h.ndim == 2 else h[np.arange(len(h))[:4096], powers(h[:4096]).argmax(axis=1)],
    )
    for finding in diagnose(sample, structure, array_shape(options["array_shape"], h.shape[-1])):
        warnings.warn(finding, stacklevel=1)
    gain, path_loss = None, "auto" if options["path_loss"] is None else options["path_loss"]
    common = common | {"path_loss": path_loss}
    if options["normalize"]:
        gain = np.concatenate([np.maximum(powers(flat[a:b]), 1e-100 * power) for a, b in spans(len(h), 2**12)])
    if h.ndim == 3:
        return fastem.fit_wideband(h, structure=structure, gain=None if gain is None else gain * h.shape[1], **common)
    if structure == "vae":
        receiver = inputs.make_receiver(options, 1.0 if options["normalize"] else power)
        own = inputs.take(common, "path_loss", "progress")
        return fastem.fit_vae(h, receiver, options["seed"], n_epochs=options["epochs"], gain=gain, **own)
    if structure == "factor":
        return fastem.fit_mfa(h, rank=options["rank"], gain=gain, **common)
    return fastem.fit_gmm(h, structure=structure, gain=gain, **common)


@click.command()
@click.argument("files", nargs=-1, required=True)
@click.option("--output", "-o", type=OUTPUT, required=True, help="The prior, as .npz.")
@click.option(
    "--components",
    "-k",
    default="64",
    callback=shared.parsed(lambda t: t if t == "auto" else int(t), "a number or 'auto'"),
    help="A number, or 'auto'.",
)
@click.option(
    "--structure",
    type=click.Choice([*STRUCTURES, "vae"]),
    default="full",
    help="'vae' needs PyTorch and the receiver.",
)
@click.option("--rank", type=COUNT, default=16, help="For 'factor'.")
@click.option("--epochs", type=COUNT, default=6, help="For 'vae'.")
@click.option("--max-iter", type=COUNT, default=100, help="Passes over the data.")
@click.option("--tol", default=1e-3, help="On the mean log-likelihood.")
@click.option("--normalize", is_flag=True, help="Scale each channel to unit power first. The prior then has no units.")
@click.option(
    "--path-loss/--no-path-loss",
    default=None,
    help="Whether the channels' power varies beyond fading.  [default: decided from the data]",
)
@shared.array_shape
@shared.taps
@shared.channel_file
@click.option("--quantized", is_flag=True, help="The files hold the receiver's observations, not channels.")
@click.option("--antennas", "-n", type=COUNT, help="For --quantized, if the file does not tell.")
@click.option("--file-per-antenna", is_flag=True, help="For --quantized: the files are antennas, not captures.")
@click.option("--power", type=float, help="For --quantized: the channels' mean power, if known.")
@shared.capture_file
@shared.receiver
@shared.seed
@outputs.overwrite
@outputs.output
def fit(files: tuple[str, ...], output: Path, **options: Any) -> None:
    """Learn a prior from FILES of channels.

    They may be files, folders or globs.

    \b
    Examples:
      fastem fit train.npy -o prior.npz --structure toeplitz
      fastem fit cdl.mat --variable hest --antenna-axis 1 -k auto -o prior.npz
      fastem fit positions/ --subcarrier-axis 1 --taps 8 --early-taps 2 -o prior.npz
      fastem fit capture.bits --quantized -n 64 --noise-var 1 --structure toeplitz -o prior.npz
    """
    from fastem.storage.atomic import check_target

    if options["quantized"] and options["path_loss"]:
        raise click.UsageError("--quantized learns channels of one power; expected no --path-loss")
    check_target(output, options["overwrite"])
    common = inputs.take(options, "seed", "max_iter", "tol", "array_shape")
    common |= {"n_components": options["components"], "progress": not options["quiet"]}
    prior = (_fit_observations if options["quantized"] else _fit_channels)(files, options, common)
    check_target(output, options["overwrite"])
    prior.save(output)
    report_prior(options, {"output": output}, prior)


@click.command()
@click.argument("file")
@click.option("--plot", type=OUTPUT, help="Draw what a mixture has learned, as PNG or PDF.")
@outputs.overwrite
@shared.taps
@shared.channel_file
@outputs.output
def info(file: str, plot: Path | None, **options: Any) -> None:
    """Describe a prior, a grid, or a FILE of channels.

    It lists a file's arrays, and says how they would be read.

    \b
    Examples:
      fastem info prior.npz --plot prior.png
      fastem info measurements/ --antenna-axis 0
    """
    from fastem import GaussianMixture, load_grid, load_prior
    from fastem.files.channels import find_files
    from fastem.files.containers import Reading, open_variables
    from fastem.files.variables import describe, list_families
    from fastem.fitting.data import Channels
    from fastem.storage.atomic import check_target

    files = find_files(file)
    with open_variables(
        files[0], Reading(options["max_bytes"], options["csv_layout"], options["variable"])
    ) as variables:
        arrays = {name: describe(members) for name, members in list_families(variables).items()}
    is_grid = {"format_version", "prefixes"} <= arrays.keys()
    prior = load_prior(files[0], max_bytes=options["max_bytes"]) if "format_version" in arrays and not is_grid else None
    if plot:
        if not isinstance(prior, GaussianMixture):
            raise ValueError(f"{file} is no mixture; expected a prior from 'fastem fit', and no VAE, for --plot")
        prior.plot(check_target(plot, options["overwrite"]))
    if is_grid:
        grid = load_grid(files[0], max_bytes=options["max_bytes"])
        sizes = dict(zip(("n_symbols", "fft_size", "n_users"), grid.pilots.shape, strict=True))
        outputs.report(options, {"kind": "grid", **sizes, "n_samples": grid.n_samples, "n_bits": grid.n_bits})
        return
    if prior:
        report_prior(options, {}, prior)
        return
    facts: dict[str, Any] = {"kind": "data", "n_files": len(files), "arrays": arrays}
    try:
        h = inputs.read_channels((file,), options)
        power = Channels(h.reshape(len(h), -1), path_loss=False, quiet=True).power * math.prod(h.shape[1:-1])
        facts |= {"n_samples": len(h), "n_antennas": h.shape[-1], "power": power}
        facts |= {"n_taps": h.shape[1]} if h.ndim == 3 else {}
    except ValueError as error:
        if any(options[name] is not None for name in ("variable", "antenna_axis", "complex_axis")):
            raise
        facts["not_read_as_channels"] = str(error)
    outputs.report(options, facts)
