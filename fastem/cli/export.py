"""The export command."""

from pathlib import Path
from typing import Any

import click

from fastem.cli import options as shared
from fastem.cli.options import FILE
from fastem.common.choices import METHODS, TARGETS


@click.command()
@click.argument("prior_file", metavar="PRIOR", type=FILE)
@click.option("--output", "-o", type=click.Path(path_type=Path, file_okay=False), required=True, help="The folder.")
@click.option("--name", default="estimator", help="A C identifier, for the files and the functions.")
@click.option("--target", type=click.Choice(TARGETS), help="By default, this CPU.")
@click.option("--shared", "link", is_flag=True, help="Also link libNAME.so, with the system's compiler.")
@click.option("--method", "-m", type=click.Choice(METHODS), default="map", help="'ep' is the most accurate.")
@click.option("--dtype", type=click.Choice(["complex64", "complex128"]), default="complex64", help="Of the arithmetic.")
@shared.selection
@shared.memory_limit
@shared.receiver
@shared.taps
@shared.front_end
@shared.overwrite
@shared.output
def export(prior_file: Path, output: Path, **options: Any) -> None:
    """Write an estimator as NAME.o and NAME.h, for programs that hold no Python.

    \b
    Examples:
      fastem export prior.npz --snr-db 5 -o build --name uplink
      fastem export prior.npz --receiver receiver.json -o build --target aarch64
    """
    from fastem import Estimator, load_prior

    prior = load_prior(prior_file)
    receiver = shared.make_receiver(shared.with_taps_of(prior, options), prior.power)
    estimator = Estimator(prior, receiver, **shared.take(options, "method", "selection", "dtype", "memory_limit"))
    paths = estimator.export(
        output, options["name"], options["target"], shared=options["link"], overwrite=options["overwrite"]
    )
    shared.report(options, {"files": [str(path) for path in paths]}, "\n".join(map(str, paths)))
