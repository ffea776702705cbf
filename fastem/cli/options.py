"""Options that several commands share."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from fastem.common import choices

COUNT = click.IntRange(min=1)
FILE = click.Path(path_type=Path, dir_okay=False)
OUTPUT = click.Path(path_type=Path, dir_okay=False)  # as FILE, but written


def parsed(parse: Callable[[str], Any], expected: str) -> Callable[[Any, Any, str | None], Any]:
    """Make an option's callback from a function that raises ValueError."""

    def callback(_: Any, __: Any, text: str | None) -> Any:
        try:
            return None if text is None else parse(text)
        except ValueError:
            raise click.BadParameter(f"{text!r}; expected {expected}") from None

    return callback


def _size(text: str) -> float:
    if not (found := re.fullmatch(r"([\d.e+]+)\s*([kmgt]?)i?b?", text.lower())):
        raise ValueError
    return float(found[1]) * 1024.0 ** "_kmgt".index(found[2] or "_")


def _shape(text: str) -> tuple[int, int]:
    rows, columns = re.split("[x,×]", text.lower())
    return int(rows), int(columns)


def _gain(text: str) -> float | str:
    if text != "auto" and not 0 < float(text) < math.inf:
        raise ValueError
    return text if text == "auto" else float(text)


def group(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Several options as one decorator."""

    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


seed = click.option("--seed", type=click.IntRange(min=0), default=0, help="Of all random draws.")
selection = click.option(
    "--selection", type=click.Choice(choices.SELECTIONS), default="fast", help="'exact' is the paper's."
)
memory_limit = click.option(
    "--memory-limit",
    default=f"{choices.MEMORY_LIMIT >> 30}G",
    callback=parsed(_size, "such as 500M or 8G"),
    help="For the exact selection and 'blmmse'.",
)
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run the sweep on this Dask cluster.")
array_shape = click.option(
    "--array-shape", metavar="RxC", callback=parsed(_shape, "such as 8x8"), help="Rows and columns of a planar array."
)
array_file = group(
    click.option("--variable", help="The array's name, or 'REAL,IMAG', if there are several."),
    click.option("--antenna-axis", type=int, help="Counted from 0, as NumPy or MATLAB shows the shape."),
    click.option("--complex-axis", type=int, help="The axis along which real and imaginary parts alternate."),
    click.option("--csv-layout", type=click.Choice(choices.CSV_LAYOUTS), help="For real columns with no header."),
    click.option(
        "--max-bytes",
        default=f"{choices.MAX_BYTES >> 30}G",
        callback=parsed(_size, "such as 500M or 8G"),
        help="Refuse to read more at once.",
    ),
)
channel_file = group(
    array_file,
    click.option("--drop-nan", is_flag=True, help="Drop rows that are not finite."),
    click.option("--tap-axis", type=int, help="The axis of a wideband channel's taps."),
    click.option("--subcarrier-axis", type=int, help="Or that of its subcarriers, which become --taps taps."),
    click.option("--fft-size", type=COUNT, help="If the subcarriers are the middle of a larger grid, in rising order."),
    click.option("--early-taps", default=0, help="The taps before a delay of zero."),
)
users = click.option("--users", "-u", type=COUNT, help="Several, on orthogonal pilots if there are enough.")
taps = click.option("--taps", type=COUNT, help="L, for a wideband channel. A prior brings its own.")
capture_file = group(
    click.option("--raw", type=click.Choice(choices.RAW_FORMATS), help="The type of raw samples."),
    click.option("--byte-order", type=click.Choice(["little", "big"]), default="little", help="Of raw samples."),
    click.option("--pilot-axis", type=int, help="Counted like --antenna-axis."),
    click.option("--drop-tail", is_flag=True, help="Leave out samples that make no whole observation."),
    click.option("--cyclic-prefix", type=click.IntRange(min=0), default=0, help="Samples to drop before each block."),
    click.option("--scale", default=1.0, help="Samples become (code + code offset) * scale."),
    click.option("--code-offset", "--offset", "offset", default=0.0, help="Added to the ADC's codes; see --scale."),
)
bits = click.option("--bits", type=click.IntRange(1, 8), default=1, help="Of a uniform quantizer.")
step = click.option(
    "--step", type=float, help="Its step.  [default: that of a capture's levels, or the best for the received power]"
)
pilot_file = click.option(
    "--pilot-file", type=FILE, help="FILE or FILE:VARIABLE with the pilots, in place of the paper's."
)
pilots = group(
    click.option("--pilots", "-p", type=COUNT, default=16, help="P: the paper's pilots, or those of --pilot-kind."),
    click.option(
        "--pilot-kind",
        type=click.Choice(["chirp", "one-bit"]),
        default="chirp",
        help="For users and taps: 'one-bit' is up to 6 dB better. A capture needs those it was made with.",
    ),
    pilot_file,
    users,
)
receiver = group(
    pilots,
    click.option("--noise-var", type=float, help="The complex noise variance, in the channels' units."),
    click.option("--snr-db", type=float, help="Or the channels' mean power over it."),
    bits,
    step,
)
receiver_file = click.option(
    "--receiver", "receiver_file", type=FILE, help="A file from 'calibrate', with the pilots, noise and front end."
)
front_end = group(
    receiver_file,
    click.option(
        "--offset-file",
        type=FILE,
        help="The DC offset or dither before the quantizer, (N,) or (P, N): minus a threshold.",
    ),
    click.option("--response-file", type=FILE, help="Each antenna's complex gain, (N,); 0 for a dead one."),
)
gain = click.option(
    "--gain",
    callback=parsed(_gain, "a number > 0, or 'auto'"),
    help="The channels' power over the prior's, or 'auto'.  [default: 'auto' if the prior has path loss, else 1]",
)


qam = click.option(
    "--qam",
    "bits_per_symbol",
    type=click.Choice([str(2**q) for q in choices.BITS_PER_SYMBOL]),
    callback=lambda _, __, size: size and int(size).bit_length() - 1,
    help="The data's constellation; 4 is QPSK.",
)
symbols = click.option(
    "--symbols",
    type=COUNT,
    help="Of data, after the pilots.  [default: as an array's axes show; else 112, or 6 OFDM symbols]",
)
skipped_symbols = click.option("--symbols", type=COUNT, help="Of data after the pilots, as for 'detect', to leave out.")
data_grid = group(
    click.option("--subcarriers", type=COUNT, help="The data fill only so many around the carrier, in rising order."),
    click.option("--early-taps", default=0, help="The taps before a delay of zero."),
)
rounds = click.option(
    "--rounds", type=click.IntRange(min=0), default=1, help="Of estimating again, with the detected data as pilots."
)
max_iter = click.option(
    "--max-iter", type=COUNT, help="The most passes of a channel estimate.  [default: 100 for 'map']"
)
resource_grid = group(
    click.option("--grid", "grid_file", type=FILE, help="A file from grid.save or --save-grid: the slots are its."),
    click.option("--prb", type=COUNT, help="Or the slots are those of 5G NR's PUSCH, with so many resource blocks."),
    click.option("--fft-size", type=COUNT, help="For --prb: the samples of a symbol, without its prefix."),
    click.option(
        "--ports",
        callback=parsed(lambda text: [int(part) for part in text.split(",")], "such as 0,1"),
        help="For --prb: each user's DMRS port.  [default: 0 to --users − 1]",
    ),
    click.option("--cell-id", default=0, help="For --prb: the DMRS's scrambling identity."),
    click.option("--first-slot", default=0, help="For --prb: the number of the first slot in its frame."),
    click.option("--dmrs-additional", default=1, help="For --prb: dmrs-AdditionalPosition."),
    click.option("--dmrs-length", default=1, help="For --prb: 1 or 2 symbols."),
    click.option("--cdm-groups", default=2, help="For --prb: the CDM groups without data."),
    click.option("--spacing", default=30e3, help="For --prb: that of the subcarriers, in Hz."),
    click.option("--carrier", default=0.0, help="For --prb: its frequency in Hz, which gives each symbol a phase."),
)
