"""A receiver as a small JSON file. Complex arrays are stored as their real and imaginary parts."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from fastem.common import checks
from fastem.model.quantizer import Quantizer
from fastem.storage.atomic import PathLike, replacing

FORMAT, FORMAT_VERSION = "fastem receiver", 1
ARRAYS = ("pilots", "offset", "response")
MAX_BYTES = 2**28
Made = TypeVar("Made")


def write_receiver(arguments: dict[str, Any], path: PathLike) -> None:
    """Write the arguments of `Receiver`, one on each line."""
    entries: dict[str, Any] = {"format": FORMAT, "format_version": FORMAT_VERSION, "noise_var": arguments["noise_var"]}
    entries["quantizer"] = {name: getattr(arguments["quantizer"], name).tolist() for name in ("thresholds", "levels")}
    entries["n_taps"] = arguments["n_taps"]
    for name in ARRAYS:
        values = arguments[name]
        entries[name] = None if values is None else {"real": values.real.tolist(), "imag": values.imag.tolist()}
    lines = ",\n".join(f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items())
    with replacing(path) as temporary:
        temporary.write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")


def _complex(name: str, parts: Any) -> Any:
    if parts is None:
        return None
    try:
        real, imag = np.array(parts["real"], float), np.array(parts["imag"], float)
    except OverflowError:
        raise ValueError(f"{name} holds a number out of range; expected one that a double holds") from None
    if real.shape != imag.shape:
        raise ValueError(f"{name} has {real.shape} real and {imag.shape} imaginary parts; expected as many of each")
    return real + 1j * imag


def read_receiver(path: PathLike, make: Callable[..., Made]) -> Made:
    """Call `make` with the stored arguments. What it refuses counts as damage."""
    expected = "expected a file from receiver.save or 'fastem calibrate'"
    with Path(path).open("rb") as file:
        try:
            entries = json.loads(file.read(MAX_BYTES))  # from bytes it finds the encoding and skips a byte-order mark
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{path} is not valid JSON ({error}); {expected}") from None
    if not isinstance(entries, dict) or entries.pop("format", None) != FORMAT:
        raise ValueError(f"{path} is not a receiver; {expected}")
    try:
        version = checks.stored_count("its format version", entries.pop("format_version", None))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}; expected {FORMAT_VERSION}, or upgrade fastem")
    try:
        arrays = {name: _complex(name, entries.pop(name)) for name in ARRAYS}
        noise_var, quantizer = entries.pop("noise_var"), Quantizer(**entries.pop("quantizer"))
        n_taps = entries.pop("n_taps", None)
        arrays["n_taps"] = None if n_taps is None else checks.stored_count("n_taps", n_taps)
        if entries:
            raise ValueError(f"it has the unknown entry {next(iter(entries))!r}")
        return make(noise_var=noise_var, quantizer=quantizer, **arrays)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: the entry {error} is missing") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
