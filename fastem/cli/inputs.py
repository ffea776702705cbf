"""From a command's options to its channels, its receiver and the layout of its capture."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from fastem.common import choices

if TYPE_CHECKING:
    from fastem.common.checks import Array
    from fastem.model.quantizer import Quantizer
    from fastem.model.receiver import Receiver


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
