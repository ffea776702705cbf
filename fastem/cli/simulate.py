"""The simulate command."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from fastem.cli import grids, inputs, outputs
from fastem.cli import options as shared
from fastem.cli.options import COUNT, OUTPUT

GRID_SLOTS = 20  # a frame at 30 kHz
MOST_SLOT_BYTES = 2**31  # what a .mat file holds


def _slots(h: Any, receiver: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Random bits, and the samples of the pilots followed by those of the data."""
    import numpy as np

    from fastem.model.qam import modulate

    rng, count = np.random.default_rng([options["seed"], 2]), inputs.n_symbols(options, receiver)
    carriers = (options["subcarriers"] or receiver.n_pilots,) * bool(receiver.n_taps)
    size = 8 * len(h) * count * (receiver.n_pilots if receiver.n_taps else 1) * h.shape[-1]
    if size > MOST_SLOT_BYTES:
        raise ValueError(f"{len(h)} slots would take {size / 2**30:.1f} GiB; expected fewer, with --samples")
    shape = (len(h), count, *carriers, *receiver.pilots.shape[1:], options["bits_per_symbol"])
    bits, pilots = rng.integers(2, size=shape, dtype=np.uint8), receiver.observe(h, options["seed"] + 2**32)
    data = receiver.observe_data(h, modulate(bits), rng, **inputs.grid_of(options, receiver))
    return {"r": np.concatenate([pilots[:, None] if receiver.n_taps else pilots, data], axis=1), "bits": bits}


def _grid_slots(h: Any, frame: grids.Frame, front: Any, options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The samples of each block of slots, and each slot's bits. Every slot has new channels and offsets."""
    import numpy as np

    from fastem.model.grid import starts
    from fastem.model.slots import observe_slot, through_taps

    rng, h = np.random.default_rng([options["seed"], 2]), h.reshape(len(h), front.n_users, -1, h.shape[-1])
    for first in range(0, len(h), frame.period):
        samples, bits = [], []
        for grid, taps in zip(frame.grids(first, first + frame.period), h[first:], strict=False):
            own = [rng.integers(2, size=n, dtype=np.uint8) for n in grid.n_bits]
            turns = np.outer(np.arange(grid.n_samples) / front.n_pilots, rng.uniform(-1, 1, front.n_users))
            sent = grid.modulate(own) * np.exp(2j * np.pi * options["frequency_offset"] * turns)
            samples.append(observe_slot(through_taps(sent, taps, options["early_taps"]), starts(grid), front, rng))
            bits.append(np.concatenate(own))
        yield {"r": np.concatenate(samples)[None], "bits": np.array(bits)[None] if frame.period > 1 else np.array(bits)}


def _write_grid_slots(path: Path, h: Any, frame: grids.Frame, front: Any, options: dict[str, Any]) -> dict[str, str]:
    from fastem.files import chunks, streams

    def blocks(*names: str) -> Iterator[dict[str, Any]]:
        return (inputs.take(block, *names) for block in _grid_slots(h, frame, front, options))

    count, suffix, overwrite, reading = len(h) // frame.period, path.suffix.lower(), options["overwrite"], ""
    if suffix in streams.SUFFIXES:
        reading = streams.save_stream(path, (block["r"] for block in blocks("r")), front.quantizer, overwrite)
    else:
        chunks.save_chunks(path, count, blocks("r", *("bits",) * (suffix != ".npy")), overwrite)
    if options["sent"]:
        chunks.save_chunks(options["sent"], count, blocks("bits"), overwrite)
    return {"read_with": reading} if reading else {}


def _check_outputs(paths: list[Path | None], slots: Path | None, on_grid: bool, options: dict[str, Any]) -> None:
    from fastem.files import streams, writing
    from fastem.storage.atomic import check_target

    suffix = slots.suffix.lower() if slots else ""
    if not on_grid and (bool(slots) != bool(options["bits_per_symbol"]) or suffix == ".npy"):
        raise click.UsageError("expected --qam together with --slots, a file that ends in .npz or .mat")
    if on_grid and slots and suffix not in (known := (*writing.SUFFIXES, *streams.SUFFIXES)):
        raise click.UsageError(f"--slots is {slots}; expected a name that ends in {', '.join(known)}")
    if options["sent"] and not slots:
        raise click.UsageError("--sent needs --slots")
    for path in filter(None, (*paths, options["sent"], None if on_grid else slots)):
        writing.check_output(path, options["overwrite"])
    for path in filter(None, (slots, options["save_grid"])):
        check_target(path, options["overwrite"])


@click.command()
@click.option("--output", "-o", type=OUTPUT, required=True, help="The channels, as 'h' in .npy, .npz or .mat.")
@click.option(
    "--samples",
    "-t",
    type=COUNT,
    default=100_000,
    help=f"The number of channels, for each user; {GRID_SLOTS} on a grid.",
)
@click.option("--antennas", "-n", type=COUNT, help="64, unless --array-shape says otherwise.")
@click.option("--clusters", type=COUNT, default=1, help="Of propagation paths.")
@click.option("--angle-spread-deg", default=2.0, help="Of each cluster.")
@click.option(
    "--path-loss-db", type=click.FloatRange(0, 300), default=0.0, help="Spread the powers evenly over this range."
)
@click.option("--power", type=click.FloatRange(min=0, min_open=True), default=1.0, help="In the middle of that range.")
@shared.array_shape
@click.option("--observations", type=OUTPUT, help="Also write what the receiver below sees, as 'r'.")
@click.option(
    "--slots",
    type=OUTPUT,
    help="Also write pilots and --qam data as 'r', for 'detect', with their 'bits'. "
    "A grid's may also be raw: .bits, .cs8, .cs16, .cf32 or .sigmf-meta.",
)
@click.option("--sent", type=OUTPUT, help="Write the bits of a grid's slots to a file of their own.")
@shared.resource_grid
@click.option("--save-grid", type=OUTPUT, help="Write the grid of the first slot, for --grid.")
@click.option("--frequency-offset", default=0.0, help="On a grid: the users' lie within ± so many spacings.")
@shared.qam
@shared.symbols
@shared.data_grid
@shared.taps
@shared.receiver
@shared.front_end
@shared.seed
@outputs.overwrite
@outputs.output
def simulate(output: Path, observations: Path | None, slots: Path | None, **options: Any) -> None:
    """Draw channels from the 3GPP cluster model.

    \b
    Examples:
      fastem simulate -o train.npy
      fastem simulate -o test.mat -t 1000 --seed 1 --observations r.mat --snr-db 5
      fastem simulate -o h.npy -t 100 -u 4 --snr-db 5 --qam 16 --slots slots.npz
      fastem simulate -o h.npy -u 4 --taps 8 --snr-db 5 --prb 10 --fft-size 256 --qam 16 --slots nr.bits --sent tx.npy
    """
    import numpy as np

    from fastem.files.writing import save_arrays
    from fastem.model.scm import simulate_scm

    receiver: Any
    frame = grids.frame_of(options, ("sent", "save_grid", "frequency_offset"))
    _check_outputs([output, observations], slots, bool(frame), options)
    reach = options["path_loss_db"] * math.log(10) / 20
    power = options["power"] * (math.sinh(reach) / reach if reach else 1.0)  # the mean, which --snr-db speaks of
    if frame:
        receiver, known = grids.front_end(frame, options, power)
        if slots and not known:
            raise click.UsageError("expected exactly one of --noise-var and --snr-db, or --receiver")
        options["samples"] = options["samples"] if inputs.is_given("samples") else GRID_SLOTS
        if options["samples"] % frame.period:
            raise click.UsageError(f"--samples is {options['samples']}; expected a multiple of {frame.period} slots")
    else:
        receiver = inputs.make_receiver(options, power) if observations or slots else None
    users = receiver.pilots.shape[1:] if receiver else (options["users"],) * bool(options["users"])
    n_taps = receiver.n_taps if receiver else options["taps"]
    sizes = options["samples"] * math.prod(users), options["antennas"], options["clusters"], options["angle_spread_deg"]
    h = simulate_scm(*sizes, options["seed"], array_shape=options["array_shape"], n_taps=n_taps).h
    decibels = options["path_loss_db"] * np.random.default_rng([options["seed"], 1]).uniform(-0.5, 0.5, len(h))
    h = (h.T * np.sqrt(options["power"] * 10 ** (decibels / 10))).T.reshape(-1, *users, *h.shape[1:])
    facts = {"output": output, "n_samples": len(h), "n_antennas": h.shape[-1]}
    if receiver and (slots or observations):
        levels = receiver.quantizer.levels
        facts |= {"noise_var": receiver.noise_var} | ({"step": float(levels[1] - levels[0])} if len(levels) > 2 else {})
    if frame and options["save_grid"]:
        frame.at(0).save(options["save_grid"])
    if slots and frame:
        facts |= _write_grid_slots(slots, h, frame, receiver, options)
    elif slots and receiver:
        save_arrays(slots, overwrite=options["overwrite"], **_slots(h, receiver, options))
    save_arrays(output, overwrite=options["overwrite"], h=h)
    if observations and receiver:
        save_arrays(observations, overwrite=options["overwrite"], r=receiver.observe(h, options["seed"] + 2**32))
    outputs.report(options, facts)
