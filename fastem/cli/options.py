"""Options and output that several commands share."""

import contextlib
import functools
import itertools
import json
import math
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fastem.common import choices

if TYPE_CHECKING:
    from fastem.common.checks import Array
    from fastem.model.quantizer import Quantizer
    from fastem.model.receiver import Receiver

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


def _files_behind(source: object) -> list[Path]:
    """Those that reading a path may open: a folder's or a glob's, that of FILE:VARIABLE, and SigMF's other half."""
    from fastem.files.channels import find_files

    for name in (str(source), str(source).rpartition(":")[0]):
        with contextlib.suppress(FileNotFoundError):
            found = find_files(name, any_suffix=Path(name).suffix != "") if name else []
            return found + [twin for path in found if ".sigmf" in path.name for twin in path.parent.glob("*.sigmf*")]
    return []


def _refuse_shared_files(context: click.Context) -> None:
    written: dict[Path, str] = {}
    for parameter in context.command.params:
        path = context.params[parameter.name or ""] if parameter.type is OUTPUT else None
        if path and (other := written.setdefault(path.resolve(), parameter.opts[0])) != parameter.opts[0]:
            raise click.UsageError(f"{parameter.opts[0]} and {other} name the same file; expected two")
    existing = [path for path in written if path.exists()]
    for parameter in context.command.params if existing else ():
        value = context.params.get(parameter.name or "")
        if value and (parameter.type is FILE or isinstance(parameter, click.Argument)):
            files = [
                file for source in (value if isinstance(value, tuple) else [value]) for file in _files_behind(source)
            ]
            for file, path in itertools.product(files, existing):
                if file.samefile(path):
                    raise ValueError(f"{written[path]} is {file}, which is also an input; expected another file")


def overwrite(command: Callable[..., Any]) -> Any:
    """The flag, and the rule that it does not lift: no output is an input, or another output."""

    @functools.wraps(command)
    def guarded(**options: Any) -> Any:
        _refuse_shared_files(click.get_current_context())
        return command(**options)

    return click.option("--overwrite", is_flag=True, help="Replace an existing output.")(guarded)


output = group(
    click.option("--json", "as_json", is_flag=True, help="Print the result as JSON."),
    click.option("--quiet", "-q", is_flag=True, help="Show no progress."),
)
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
bits = click.option(
    "--bits", type=click.IntRange(1, 8), default=1, help="Of a uniform quantizer, set to the received power."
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
    click.option("--step", type=float, help="The quantizer's step, if it is not set to the received power."),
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
symbols = click.option("--symbols", type=COUNT, help="Of data, after the pilots.  [default: 112, or 6 OFDM symbols]")
data_grid = group(
    click.option("--subcarriers", type=COUNT, help="The data fill only so many around the carrier, in rising order."),
    click.option("--early-taps", default=0, help="The taps before a delay of zero."),
)
rounds = click.option(
    "--rounds", type=click.IntRange(min=0), default=1, help="Of estimating again, with the detected data as pilots."
)


def n_symbols(options: dict[str, Any], receiver: "Receiver") -> int:
    """The data symbols of a slot."""
    return int(options["symbols"] or (6 if receiver.n_taps else 112))


def grid_of(options: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a detector that the options of `data_grid` give."""
    count = options["subcarriers"]
    return {"used": range(-(count // 2), (count + 1) // 2) if count else None, "n_early": options["early_taps"]}


def take(options: dict[str, Any], *names: str) -> dict[str, Any]:
    """Pick some options."""
    return {name: options[name] for name in names}


def read_channels(paths: tuple[str, ...], options: dict[str, Any]) -> "Array":
    """Load channels with the options of `channel_file`."""
    from fastem.files.channels import load_channels
    from fastem.model.ofdm import to_taps

    names = (
        "variable",
        "antenna_axis",
        "complex_axis",
        "csv_layout",
        "max_bytes",
        "drop_nan",
        "tap_axis",
        "subcarrier_axis",
    )
    h, n_taps = load_channels(paths, mmap=True, **take(options, *names)), options.get("taps")
    if options["subcarrier_axis"] is None:
        if n_taps and h.shape[1:-1] != (n_taps,):
            raise ValueError(
                f"the channels have shape {h.shape}; expected {n_taps} taps along --tap-axis, or --subcarrier-axis"
            )
        return h
    if not n_taps:
        raise click.UsageError("--subcarrier-axis needs --taps, or a prior with taps")
    size = options["fft_size"] or h.shape[1]
    if size < h.shape[1]:
        raise ValueError(f"--fft-size is {size}; expected at least the {h.shape[1]} subcarriers")
    used = range(size // 2 - h.shape[1] // 2, size // 2 + (h.shape[1] + 1) // 2)
    return to_taps(
        h, n_taps, n_subcarriers=size, used=used, centred=bool(options["fft_size"]), n_early=options["early_taps"]
    )


def read_front_end(options: dict[str, Any]) -> dict[str, "Array"]:
    """The arguments of `Receiver` that the options of `front_end` give."""
    from fastem.files.parameters import read_parameter

    files = {name: options.get(f"{name}_file") for name in ("offset", "response")}
    return {
        name: read_parameter(path, name, options.get("max_bytes", choices.MAX_BYTES))
        for name, path in files.items()
        if path
    }


def read_pilots(options: dict[str, Any]) -> "Array":
    """Load the pilots of --pilot-file."""
    from fastem.files.parameters import read_parameter

    pilots = read_parameter(options["pilot_file"], "pilots", options.get("max_bytes", choices.MAX_BYTES))
    held, users = f"{options['pilot_file']} holds pilots {pilots.shape}", options.get("users")
    if users and pilots.size != users * len(pilots):
        hint = "; they look transposed" * (users == len(pilots))
        raise ValueError(f"{held}; expected a column for each of {users} users{hint}")
    if not users and len(pilots) < pilots.shape[-1]:
        warnings.warn(
            f"{held}, which are read as {len(pilots)} pilots of {pilots.shape[1]} users. If they are (U, P), transpose "
            f"them; if not, pass --users {pilots.shape[1]}",
            stacklevel=1,
        )
    return pilots


def with_taps_of(prior: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The options, with the prior's number of taps unless --taps gives one."""
    return options | {"taps": options.get("taps") or prior.n_taps}


def stored_receiver(options: dict[str, Any]) -> "Receiver | None":
    """The receiver of --receiver, which no other option may describe as well."""
    from fastem.model.receiver import load_receiver

    if not options.get("receiver_file"):
        return None
    source = click.get_current_context().get_parameter_source
    for name in ("pilots", "pilot_kind", "pilot_file", "users", "bits", "step"):
        if source(name) == click.core.ParameterSource.COMMANDLINE:
            raise click.UsageError(
                f"--receiver and --{name.replace('_', '-')} both describe the receiver; expected one"
            )
    return load_receiver(options["receiver_file"]).replace(**read_front_end(options))


def quantizer_for(n_bits: int, step: float | None = None) -> "Callable[[float], Quantizer]":
    """The quantizer for a received power."""
    from fastem.model.quantizer import Quantizer

    return lambda power: Quantizer.one_bit() if n_bits == 1 else Quantizer.uniform(n_bits, power, step=step)


def make_receiver(options: dict[str, Any], power: float) -> "Receiver":
    """Build the receiver from the options of `receiver`, for channels of this power."""
    from fastem.common import checks
    from fastem.model.pilots import default_pilots
    from fastem.model.receiver import Receiver

    stored, given = stored_receiver(options), [options.get(name) is not None for name in ("noise_var", "snr_db")]
    if stored and not any(given):
        return stored
    if sum(given) != 1:
        raise click.UsageError(
            "expected exactly one of --noise-var and --snr-db" + ", or --receiver" * ("receiver_file" in options)
        )
    power *= options["gain"] if isinstance(options.get("gain"), float) else 1.0
    noise_var = (
        checks.positive("--noise-var", options["noise_var"])
        if given[0]
        else power / checks.decibels("--snr-db", options["snr_db"])
    )
    if stored:
        return stored.replace(noise_var=noise_var)
    pilots = (
        read_pilots(options)
        if options.get("pilot_file")
        else default_pilots(
            options["pilots"], options.get("users"), options.get("taps"), options.get("pilot_kind", "chirp")
        )
    )
    received = power * float((abs(pilots) ** 2).sum()) / len(pilots) + noise_var
    quantizer = quantizer_for(options["bits"], options.get("step"))(received)
    return Receiver(pilots, noise_var, quantizer, n_taps=options.get("taps"), **read_front_end(options))


def capture_layout(options: dict[str, Any]) -> dict[str, Any]:
    """The options that say where a file's observations are."""
    return take(
        options,
        "raw",
        "byte_order",
        "variable",
        "pilot_axis",
        "antenna_axis",
        "complex_axis",
        "csv_layout",
        "drop_tail",
        "cyclic_prefix",
    )


def _plain(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def report(options: dict[str, Any], facts: dict[str, Any], text: str | None = None) -> None:
    """Print a command's result: as JSON, as the given text, or as one line for each fact."""
    if options["as_json"]:
        text = json.dumps(_plain(facts), default=str)
    elif text is None:
        text = "\n".join(
            f"{name}: {value:.6g}" if isinstance(value, float) else f"{name}: {value}" for name, value in facts.items()
        )
    click.echo(text)
