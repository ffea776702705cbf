"""The export command."""

from pathlib import Path
from typing import Any

import click

from fastem.cli import grids, inputs, outputs
from fastem.cli import options as shared
from fastem.cli.options import FILE
from fastem.common.choices import METHODS, PATHS, SYSTEMS, TARGETS


def _product(prior: Any, options: dict[str, Any]) -> Any:
    from fastem import Detector, Estimator, Uplink

    receiver = inputs.make_receiver(inputs.with_taps_of(prior, options), prior.power)
    limits = inputs.take(options, "max_iter", "path", "dtype")
    if not (q := options["bits_per_symbol"]):
        if options["detector"]:
            raise click.UsageError("--detector needs --qam")
        return Estimator(prior, receiver, **limits, **inputs.take(options, "method", "selection", "memory_limit"))
    own = inputs.grid_of(options, receiver)
    if options["detector"] and options["method"] in ("map", "ep", "blmmse"):
        inputs.refuse_given(("max_iter", "path"), "belongs to a channel estimate; expected none with --detector")
        method = options["method"].replace("map", "ep")
        return Detector(receiver, prior.n_antennas, q, method, dtype=options["dtype"], **own)
    if (options["method"], options["selection"]) != ("map", "fast"):
        raise click.UsageError("--qam takes no --selection, and of --method only 'blmmse' with --detector")
    return Uplink(prior, receiver, q, options["rounds"], **own, **limits)


@click.command()
@click.argument("prior_file", metavar="PRIOR", type=FILE)
@click.option("--output", "-o", type=click.Path(path_type=Path, file_okay=False), required=True, help="The folder.")
@click.option(
    "--name", help="A C identifier, for the files and the functions.  [default: estimator, detector, uplink or slot]"
)
@click.option("--target", type=click.Choice(TARGETS), help="By default, this CPU.")
@click.option("--system", type=click.Choice(SYSTEMS), help="By default, this one.")
@click.option("--shared", "link", is_flag=True, help="Also link a shared library, with a C compiler for that system.")
@click.option("--mex", is_flag=True, help="Also write a function for MATLAB and Octave.")
@shared.qam
@click.option("--detector", is_flag=True, help="With --qam: the detector alone, in place of a whole slot's receiver.")
@shared.data_grid
@shared.rounds
@shared.resource_grid
@click.option("--antennas", "-n", type=shared.COUNT, help="For the PRIOR 'white', which needs no training.")
@shared.max_iter
@click.option("--path", type=click.Choice(PATHS), default="auto", help="Of the filters, as 'cost' compares them.")
@click.option("--method", "-m", type=click.Choice(METHODS), default="map", help="'ep' is the most accurate.")
@click.option("--dtype", type=click.Choice(["complex64", "complex128"]), default="complex64", help="Of the arithmetic.")
@shared.selection
@shared.memory_limit
@shared.receiver
@shared.taps
@shared.front_end
@outputs.overwrite
@outputs.output
def export(prior_file: Path, output: Path, **options: Any) -> None:
    """Write a receiver for C or MATLAB.

    NAME.o and NAME.h need no Python. They hold the estimator; or with --qam or --grid, all of 'detect'.

    \b
    Examples:
      fastem export prior.npz --snr-db 5 -o build --name uplink
      fastem export prior.npz --receiver receiver.json -o build --target aarch64
      fastem export prior.npz --snr-db 5 -u 4 --qam 16 -o build --mex --system windows
    """
    frame, prior = grids.frame_of(options), grids.load_prior(prior_file, options["antennas"], options)
    if frame:
        inputs.refuse_given(("method", "selection", "detector"), "does not apply to the slots of a grid")
        front, known = grids.front_end(frame, options, prior.power)
        product = grids.slot_receiver(prior, front, known, options, frame.grid, **inputs.take(options, "dtype", "path"))
    else:
        product = _product(prior, options)
    default = "slot" if frame else type(product).__name__.lower()
    name = default if options["name"] is None else options["name"]
    paths = product.export(
        output, name, shared=options["link"], **inputs.take(options, "target", "system", "mex", "overwrite")
    )
    outputs.report(options, {"files": [str(path) for path in paths]}, "\n".join(map(str, paths)))
