"""From a command's options to its channels, its receiver and the layout of its capture."""

import warnings
from collections.abc import Callable, Iterable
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


def is_given(name: str) -> bool:
    """Whether the command line has this option."""
    return click.get_current_context().get_parameter_source(name) == click.core.ParameterSource.COMMANDLINE


def refuse_given(names: "Iterable[str]", why: str) -> None:
    """Fail if the command line has one of these options."""
    for parameter in click.get_current_context().command.params:
        if parameter.name in names and is_given(parameter.name or ""):
            raise click.UsageError(f"{parameter.opts[0]} {why}")


def grid_of(options: dict[str, Any], receiver: "Receiver") -> dict[str, Any]:
    """The arguments of a detector that the options of `data_grid` give. The data leave out what the pilots do at DC."""
    import numpy as np

    if not (count := options["subcarriers"]):
        return {"used": None, "n_early": options["early_taps"]}
    size, used = receiver.n_pilots, np.arange(count) - count // 2
    power = np.sum(abs(np.fft.fftshift(np.fft.fft(receiver.pilots.reshape(size, -1), axis=0), axes=0)) ** 2, axis=1)
    sent = np.flatnonzero(power > 1e-6 * power.max()) - size // 2
    if receiver.n_taps and 0 not in sent:
        if len(sent) == count and np.count_nonzero(np.diff(sent) > 1) <= 1:
            used = sent
        elif 2 * sent[-1] == count < size:
            used[count // 2 :] += 1
    return {"used": used.tolist(), "n_early": options["early_taps"]}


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
    from fastem.files.text import Real

    users = options.get("users")
    real = Real.IF_USERS if not users else Real.ALWAYS if users > 1 else Real.UNLESS_TWO
    pilots = read_parameter(options["pilot_file"], "pilots", options.get("max_bytes", choices.MAX_BYTES), real)
    held = f"{options['pilot_file']} holds pilots {pilots.shape}"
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
    """The receiver of --receiver, with the parts that other options replace."""
    from fastem.model.receiver import load_receiver

    if not options.get("receiver_file"):
        return None
    sizes = ("pilots", "pilot_kind", *("users",) * (not options.get("pilot_file")))
    refuse_given(sizes, "and --receiver both describe the receiver; expected one, or --pilot-file for other pilots")
    stored = load_receiver(options["receiver_file"])
    own: dict[str, Any] = read_front_end(options)
    own |= {"pilots": read_pilots(options)} if options.get("pilot_file") else {}
    own |= {"n_taps": options["taps"]} if is_given("taps") else {}
    if is_given("bits") or is_given("step"):
        levels = stored.quantizer.levels
        n_bits = options["bits"] if is_given("bits") else len(levels).bit_length() - 1
        own["quantizer"] = quantizer_for(n_bits, options["step"] or levels[1] - levels[0])(1.0)
    return stored.replace(**own)


def quantizer_for(n_bits: int, step: float | None = None) -> "Callable[[float], Quantizer]":
    """The quantizer for a received power."""
    from fastem.model.quantizer import Quantizer

    return lambda power: Quantizer.one_bit() if n_bits == 1 else Quantizer.uniform(n_bits, power, step=step)


def make_receiver(options: dict[str, Any], power: float, pilots: "Array | None" = None) -> "Receiver":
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
    if pilots is None and options.get("pilot_file"):
        pilots = read_pilots(options)
    elif pilots is None:
        kind = options.get("pilot_kind", "chirp")
        pilots = default_pilots(options["pilots"], options.get("users"), options.get("taps"), kind)
    received = power * float((abs(pilots) ** 2).sum()) / len(pilots) + noise_var
    quantizer = quantizer_for(options["bits"], options.get("step"))(received)
    return Receiver(pilots, noise_var, quantizer, n_taps=options.get("taps"), **read_front_end(options))


def with_step_of(r: "Array", receiver: "Receiver", options: dict[str, Any], near: bool = True) -> "Receiver":
    """Without --step, take it from these samples, if they are a uniform quantizer's levels.

    The capture's gain control saw another power than the prior's. But a step that is not `near` tells of other units.
    """
    import numpy as np

    if options["bits"] == 1 or options["step"] or options.get("receiver_file") or r.dtype.kind != "c":
        return receiver
    sizes = np.unique(abs(np.r_[r.real.ravel(), r.imag.ravel()]))
    if not sizes[0] > 0 or not np.allclose(sizes / sizes[0] % 2, 1, atol=1e-3):
        return receiver
    step, own = 2 * float(sizes[0]), receiver.quantizer.levels[1] - receiver.quantizer.levels[0]
    if near and not own / 2 < step < 2 * own:
        return receiver
    return receiver.replace(quantizer=quantizer_for(options["bits"], step)(1.0))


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
