"""The export command."""

from pathlib import Path
from typing import Any

import click

from fastem.cli import inputs, outputs
from fastem.cli import options as shared
from fastem.cli.options import FILE
from fastem.common.choices import METHODS, SYSTEMS, TARGETS


@click.command()
@click.argument("prior_file", metavar="PRIOR", type=FILE)
@click.option("--output", "-o", type=click.Path(path_type=Path, file_okay=False), required=True, help="The folder.")
@click.option(
    "--name", help="A C identifier, for the files and the functions.  [default: estimator, detector or uplink]"
)
@click.option("--target", type=click.Choice(TARGETS), help="By default, this CPU.")
@click.option("--system", type=click.Choice(SYSTEMS), help="By default, this one.")
@click.option("--shared", "link", is_flag=True, help="Also link a shared library, with a C compiler for that system.")
@click.option("--mex", is_flag=True, help="Also write a function for MATLAB and Octave.")
@shared.qam
@click.option("--detector", is_flag=True, help="With --qam: the detector alone, in place of a whole slot's receiver.")
@shared.data_grid
@shared.rounds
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

    NAME.o and NAME.h need no Python. They hold the estimator; or with --qam, all of 'detect'.

    \b
    Examples:
      fastem export prior.npz --snr-db 5 -o build --name uplink
      fastem export prior.npz --receiver receiver.json -o build --target aarch64
      fastem export prior.npz --snr-db 5 -u 4 --qam 16 -o build --mex --system windows
    """
    from fastem import Detector, Estimator, Uplink, load_prior

    prior = load_prior(prior_file)
    receiver = inputs.make_receiver(inputs.with_taps_of(prior, options), prior.power)
    product: Any
    if q := options["bits_per_symbol"]:
        own = inputs.grid_of(options) | {"dtype": options["dtype"]}
        if options["detector"] and options["method"] in ("map", "ep", "blmmse"):
            product = Detector(receiver, prior.n_antennas, q, options["method"].replace("map", "ep"), **own)
        elif (options["method"], options["selection"]) == ("map", "fast"):
            product = Uplink(prior, receiver, q, options["rounds"], **own)
        else:
            raise click.UsageError("--qam takes no --selection, and of --method only 'blmmse' with --detector")
    elif options["detector"]:
        raise click.UsageError("--detector needs --qam")
    else:
        product = Estimator(prior, receiver, **inputs.take(options, "method", "selection", "dtype", "memory_limit"))
    name = type(product).__name__.lower() if options["name"] is None else options["name"]
    paths = product.export(
        output, name, shared=options["link"], **inputs.take(options, "target", "system", "mex", "overwrite")
    )
    outputs.report(options, {"files": [str(path) for path in paths]}, "\n".join(map(str, paths)))
