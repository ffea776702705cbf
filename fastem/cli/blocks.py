"""Read a capture in blocks: observations, or slots of one block of pilots and then data."""

import dataclasses
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from fastem.cli import inputs

if TYPE_CHECKING:
    from fastem.common.checks import Array
    from fastem.files.capture import Capture
    from fastem.model.receiver import Receiver

CHUNK_SAMPLES = 2**21
STRETCHES = 16  # of a long capture, from which it is surveyed
FRAMED = 512  # the first blocks, in which the pilots are looked for
Options = dict[str, Any]


def open_blocks(
    path: tuple[str, ...], length: int | None, n: int | None, options: Options
) -> "AbstractContextManager[Capture]":
    """A capture in blocks of so many samples."""
    from fastem.files.capture import Layout
    from fastem.files.observations import open_capture

    return open_capture(path, Layout(length, n, **inputs.capture_layout(options)), options["max_bytes"])


def read_blocks(capture: "Capture", start: int, stop: int, options: Options, unpacked: bool = False) -> "Array":
    """Some blocks, as the quantizer's levels or as packed bits."""
    from fastem.files.observations import read_levels

    source = dataclasses.replace(capture, read=capture.samples) if unpacked else capture
    return read_levels(source, start, stop, options["scale"], options["offset"])


def chunk_size(capture: "Capture", options: Options) -> int:
    """The blocks that are read at a time."""
    return capture.fitting(min(CHUNK_SAMPLES * capture.itemsize, options["max_bytes"]))


def head(capture: "Capture", options: Options) -> "Array":
    """The first blocks, as levels."""
    return read_blocks(capture, 0, min(chunk_size(capture, options), FRAMED), options, True)


def excerpt(capture: "Capture", n_pilots: int, options: Options) -> "tuple[Array, Array]":
    """The pilots of as many blocks as a survey reads, from all over the capture, and their numbers."""
    import numpy as np

    from fastem.calibration.survey import observations_used
    from fastem.common.threads import spans

    fitting = capture.fitting(options["max_bytes"] * capture.n_pilots / n_pilots)
    wanted, count = max(min(observations_used(n_pilots, capture.n_antennas), fitting), STRETCHES), capture.count
    size, most = count if count <= wanted else wanted // STRETCHES, chunk_size(capture, options)
    starts = np.linspace(0, count - size, 1 if count <= wanted else STRETCHES).astype(int)
    pieces = [(start + a, start + b) for start in starts.tolist() for a, b in spans(size, most)]
    whole = n_pilots == capture.n_pilots
    parts = (read_blocks(capture, *piece, options, not whole) for piece in pieces)
    r = np.concatenate([part if whole else part[:, :n_pilots].copy() for part in parts])
    return r, (starts[:, None] + np.arange(size)).ravel()


def _ofdm_slots(path: str, capture: "Capture", receiver: "Receiver", options: Options) -> "tuple[Capture, int]":
    """The blocks in the order of time, and how many make a slot. An array's axes and the pilots both are evidence."""
    from fastem.calibration.framing import pilot_period
    from fastem.files.capture import with_axis_last

    lead, each, given = capture.lead, 1 + inputs.n_symbols(options, receiver), options["symbols"]
    orders = [with_axis_last(capture, axis) for axis in reversed(range(len(lead)))] or [capture]
    for own in orders:
        period, length = pilot_period(head(own, options), receiver, 1), own.lead[-1] if lead else own.count
        if not period or (len(lead) > 1 and length % period):
            continue
        if period == each or (period == length and not given):
            return own, period
        found = f"in {path} the pilots come again after {period - 1} symbols of data, not {each - 1}"
        if period % each:
            raise ValueError(f"{found}; expected --symbols {period - 1}")
        warnings.warn(f"{found}; check --symbols", stacklevel=1)
        return own, each
    if len(lead) < 2:
        return capture, each
    fitting = [own for own in orders if own.lead[-1] == each] or [capture] * bool(given and lead[-1] % each == 0)
    if not fitting:
        raise ValueError(
            f"{path} has axes of {' and '.join(map(str, lead))} blocks; expected one of {each}, a slot's pilots and "
            "data. Give --symbols one less than the length of the axis that runs through a slot"
        )
    if len(fitting) > 1:
        warnings.warn(
            f"{path} has several axes of {each} blocks; the last is taken to run through a slot", stacklevel=1
        )
    return fitting[0], each


def _narrowband_slots(
    stack: ExitStack, paths: tuple[str, ...], receiver: "Receiver", n: int, options: Options
) -> "Capture":
    """A block for each slot."""
    p, count = receiver.n_pilots, inputs.n_symbols(options, receiver)
    try:
        return stack.enter_context(open_blocks(paths, p + count, n, options))
    except ValueError as error:
        if "--pilot-axis" not in str(error) and "one observation" not in str(error):
            raise
        refusal = f"{error}. Here that length is a slot's: {p} pilots and {count} of --symbols"
    try:
        capture = stack.enter_context(open_blocks(paths, None, n, options))
    except ValueError:
        raise ValueError(refusal) from None
    if capture.n_pilots <= p or not capture.lead:
        raise ValueError(refusal)
    if options["symbols"]:
        raise ValueError(
            f"{paths[0]} has slots of {capture.n_pilots} samples; expected --symbols {capture.n_pilots - p}"
        )
    return capture


@contextmanager
def open_slots(paths: tuple[str, ...], receiver: "Receiver", n: int, options: Options) -> "Iterator[Capture]":
    """A capture whose block is a slot: the samples of the pilots, and then those of the data."""
    from fastem.files.capture import Layout

    with ExitStack() as stack:
        if not receiver.n_taps:
            yield _narrowband_slots(stack, paths, receiver, n, options)
            return
        blocks = stack.enter_context(open_blocks(paths, receiver.n_pilots, n, options))
        blocks, each = _ofdm_slots(paths[0], blocks, receiver, options)
        try:
            count = Layout(drop_tail=options["drop_tail"]).whole(paths[0], blocks.count, each, "OFDM symbols")
        except ValueError as error:
            raise ValueError(f"{error}. Here that is a slot: the pilots and {each - 1} of --symbols") from None
        yield dataclasses.replace(
            blocks,
            count=count,
            n_pilots=each * blocks.n_pilots,
            read=lambda start, stop: blocks.samples(start * each, stop * each).reshape(stop - start, -1, n),
        )


@contextmanager
def open_pilots(paths: tuple[str, ...], receiver: "Receiver", n: int, options: Options) -> "Iterator[Capture]":
    """Observations of the pilots. With --symbols they are the heads of slots; without, data among them are refused."""
    from fastem.calibration.framing import pilot_period
    from fastem.files.capture import with_axis_last

    p = receiver.n_pilots
    if options["symbols"]:
        with open_slots(paths, receiver, n, options) as slots:
            yield dataclasses.replace(slots, n_pilots=p, read=lambda start, stop: slots.samples(start, stop)[:, :p])
        return
    with open_blocks(paths, p, n, options) as capture:
        for own in [with_axis_last(capture, axis) for axis in reversed(range(len(capture.lead)))] or [capture]:
            if period := pilot_period(head(own, options), receiver, 4):
                count = (period - 1) * (1 if receiver.n_taps else p)
                raise ValueError(
                    f"only one in {period} blocks of {paths[0]} holds the pilots, as in slots with data; "
                    f"pass --symbols {count} to leave the data out"
                )
        yield capture
