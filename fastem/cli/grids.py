"""From a command's options to the slots of a resource grid, and to their receiver."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fastem.cli import inputs
from fastem.cli.blocks import open_blocks

if TYPE_CHECKING:
    from fastem.common.checks import Array
    from fastem.files.capture import Capture
    from fastem.model.grid import ResourceGrid
    from fastem.model.receiver import Receiver
    from fastem.slot_receiver import SlotReceiver

NR = (
    "fft_size",
    "ports",
    "cell_id",
    "first_slot",
    "dmrs_additional",
    "dmrs_length",
    "cdm_groups",
    "spacing",
    "carrier",
)
BLOCK_PILOTS = ("pilots", "pilot_kind", "pilot_file", "symbols", "subcarriers", "cyclic_prefix", "gain", "observations")
FLAGS = {
    "n_prb": "--prb",
    "slot": "--first-slot",
    "additional_position": "--dmrs-additional",
    "length": "--dmrs-length",
}
FLAGS |= {"n_cdm_groups": "--cdm-groups", "subcarrier_spacing": "--spacing", "carrier_frequency": "--carrier"}
FLAGS |= {"fft_size": "--fft-size", "ports": "--ports", "cell_id": "--cell-id"}


class Frame:
    """The grids of a capture's slots. In NR the DMRS differs in each, and above 30 kHz so does the first prefix.

    So a capture is read in blocks of `period` slots, and `cut` shortens them all to the prefixes of `grid`.
    """

    def __init__(self, options: dict[str, Any]) -> None:
        self.options, self.is_nr = options, bool(options["prb"])
        self.n_slots = round(options["spacing"] / 1500) if self.is_nr else 1  # until the grids repeat
        self.period, self.at = max(self.n_slots // 20, 1), cache(self._grid)
        self.grid = min(map(self.at, range(self.period)), key=lambda grid: grid.n_samples)
        self.length = sum(self.at(t).n_samples for t in range(self.period))

    def _grid(self, t: int) -> "ResourceGrid":
        from fastem import load_grid, nr_grid

        own = self.options
        if not self.is_nr:
            return load_grid(own["grid_file"])
        try:
            return nr_grid(
                own["prb"],
                own["fft_size"],
                own["ports"] or list(range(own["users"] or 1)),
                own["bits_per_symbol"],
                cell_id=own["cell_id"],
                slot=(own["first_slot"] + t) % self.n_slots if t else own["first_slot"],
                additional_position=own["dmrs_additional"],
                length=own["dmrs_length"],
                n_cdm_groups=own["cdm_groups"],
                subcarrier_spacing=own["spacing"],
                carrier_frequency=own["carrier"],
            )
        except ValueError as error:
            words = re.sub(rf"\b({'|'.join(FLAGS)})(?: (?=is)|=)", lambda m: f"{FLAGS[m[1]]} ", str(error))
            raise ValueError(words) from None

    def grids(self, start: int, stop: int) -> "list[ResourceGrid]":
        """Those of some slots of the capture."""
        return [self.at(t % self.n_slots) for t in range(start, stop)]

    def cut(self, blocks: "Array") -> "Array":
        """The slots of whole blocks."""
        import numpy as np

        if self.period == 1:
            return blocks
        ends, size = np.cumsum([grid.n_samples for grid in self.grids(0, self.period)]), self.grid.n_samples
        return np.stack([blocks[:, end - size : end] for end in ends], axis=1).reshape(-1, size, blocks.shape[2])


def frame_of(options: dict[str, Any], only_with_grid: Sequence[str] = ()) -> Frame | None:
    """None if the options name no grid."""
    if not options["prb"]:
        inputs.refuse_given(NR, "needs --prb")
        if not options["grid_file"]:
            inputs.refuse_given(only_with_grid, "needs --grid or --prb")
            return None
        inputs.refuse_given(("bits_per_symbol", "users"), "is part of the grid; expected none with --grid")
    elif options["grid_file"] or not (options["fft_size"] and options["bits_per_symbol"]):
        raise click.UsageError("--prb needs --fft-size and --qam, and no --grid")
    inputs.refuse_given(BLOCK_PILOTS, "does not apply to the slots of a grid")
    return Frame(options)


def load_prior(path: Path, n_antennas: int | None, options: dict[str, Any]) -> Any:
    """PRIOR is a file, or the word "white"."""
    import fastem

    if str(path) != "white" or path.exists():
        return fastem.load_prior(path, **{name: options[name] for name in options.keys() & {"max_bytes"}})
    if not n_antennas:
        raise click.UsageError("a white prior needs --antennas")
    return fastem.white_prior(n_antennas, options["taps"])


def front_end(frame: Frame, options: dict[str, Any], power: float) -> "tuple[Receiver, bool]":
    """The quantizer, offset and response, for channels of this power; and whether its noise variance is known."""
    from fastem.engine.tables.reception import front_pilots
    from fastem.model.grid import used

    known = any(options[name] is not None for name in ("noise_var", "snr_db", "receiver_file"))
    pilots = front_pilots(frame.grid)
    pilots *= (len(used(frame.grid)) * pilots.shape[1] / (abs(pilots) ** 2).sum()) ** 0.5  # the power of the data
    return inputs.make_receiver(options | ({} if known else {"snr_db": 10.0}), power, pilots), known


def slot_receiver(
    prior: Any, front: "Receiver", known: bool, options: dict[str, Any], grid: "ResourceGrid", **more: Any
) -> "SlotReceiver":
    """With the options of `detect` and `export`."""
    from fastem import SlotReceiver

    if options["taps"] and options["taps"] != prior.n_taps:
        raise ValueError(f"--taps is {options['taps']}, but the prior has {prior.n_taps or 'none'}; leave it out")
    own: dict[str, Any] = (
        inputs.take(options, "rounds", "max_iter") | {"offset": front.offset, "response": front.response} | more
    )
    noise_var = front.noise_var if known else None
    return SlotReceiver(grid, prior, front.quantizer, noise_var, n_early=options["early_taps"], **own)


@contextmanager
def open_frame(paths: tuple[str, ...], frame: Frame, n: int, options: dict[str, Any]) -> "Iterator[Capture]":
    """A capture in the frame's blocks."""
    with ExitStack() as stack:
        try:
            capture = stack.enter_context(open_blocks(paths, frame.length, n, options))
        except ValueError as error:
            if "--pilot-axis" not in str(error) and "one observation" not in str(error):
                raise
            size, slots = frame.grid.pilots.shape[1], f"{frame.period} slots" if frame.period > 1 else "a slot"
            raise ValueError(
                f"{error}. Here that is {slots}: {frame.length} samples of {n} antennas, with prefixes, at an FFT size "
                f"of {size}. A capture at another sample rate needs another grid"
            ) from None
        yield capture
