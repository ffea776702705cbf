"""The detect command."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fastem.cli import grids, inputs, outputs
from fastem.cli import options as shared
from fastem.cli.blocks import chunk_size, excerpt, head, open_slots, read_blocks
from fastem.cli.options import COUNT, FILE, OUTPUT

if TYPE_CHECKING:
    from fastem.common.checks import Array

Facts = dict[str, Any]
GUESSING = 0.4  # a bit error rate that shows no knowledge of the bits
CHUNK_RESULTS = 2**26  # bytes of the results that a grid's slots give at a time


def _write(
    source: str, solve: Callable[[int, int], Facts], count: int, size: int, kept: list[str], options: dict[str, Any]
) -> "tuple[Facts, dict[str, Array]]":
    """Save what `solve` finds in `count` slots, `size` at a time. Returns the facts, and the `kept` arrays."""
    import numpy as np
    from tqdm import tqdm

    from fastem import bit_error_rate, gmi
    from fastem.common.threads import spans
    from fastem.files.bits import read_bits
    from fastem.files.chunks import save_chunks

    output, sent, scores, bits = options["output"], options["sent"], np.zeros(2), None
    facts, parts = {"output": output, "n_slots": count}, {name: list[Any]() for name in ("misfit", *kept)}

    def chunks() -> Iterator[Facts]:
        nonlocal bits
        for start, stop in tqdm(spans(count, size), "detecting", disable=options["quiet"] or None, leave=False):
            try:
                found = solve(start, stop)
            except ValueError as error:
                raise ValueError(f"{source}, counting from slot {start}: {error}") from None
            facts["llr_shape"] = shape = (count, *found["llr"].shape[1:])
            if sent:
                bits = read_bits(sent, shape, options["max_bytes"]) if bits is None else bits
                for i, score in enumerate((bit_error_rate, gmi)):
                    scores[i] += score(found["llr"][..., None], bits[start:stop, ..., None]) * (stop - start) / count
            for name, values in parts.items():
                values.append(found[name])
            yield inputs.take(found, "llr") if output.suffix.lower() == ".npy" else found

    save_chunks(output, count, chunks(), options["overwrite"])
    arrays = {name: np.concatenate(values) for name, values in parts.items()}
    facts["misfit"] = float(np.median(arrays["misfit"]))
    if scores[0] > GUESSING and scores[1] < -1:
        warnings.warn(
            f"the LLRs contradict {sent}; expected the bits in their order, the last axis fastest", stacklevel=1
        )
    return facts | ({"ber": float(scores[0]), "gmi": float(scores[1])} if sent else {}), arrays


def _detect_blocks(prior: Any, slots: tuple[str, ...], options: dict[str, Any]) -> Facts:
    """Slots of one block of pilots, and then data."""
    import numpy as np

    from fastem import Uplink
    from fastem.calibration.contradictions import contradictions
    from fastem.calibration.residuals import WINDOW, block_findings

    receiver = inputs.make_receiver(inputs.with_taps_of(prior, options), prior.power)
    p, n = receiver.n_pilots, prior.n_antennas
    with open_slots(slots, receiver, n, options) as capture:
        receiver, count = inputs.with_step_of(head(capture, options), receiver, options), capture.count
        own = inputs.take(options, "bits_per_symbol", "rounds", "threads", "max_iter")
        uplink = Uplink(prior, receiver, **own, **inputs.grid_of(options, receiver))

        def solve(start: int, stop: int) -> Facts:
            r = read_blocks(capture, start, stop, options, True)
            data = r[:, p:].reshape(len(r), -1, p, n) if receiver.n_taps else r[:, p:]
            result = uplink.solve(r[:, :p], data, gain=options["gain"])
            return {name: getattr(result, name) for name in ("llr", "h", "err_var", "misfit")}

        facts, found = _write(slots[0], solve, count, chunk_size(capture, options), [], options)
        r, numbers = excerpt(capture, p, options)
    findings = contradictions(r, prior, receiver, options["gain"], numbers, "slots")
    findings = findings or block_findings(found["misfit"], np.arange(count), "data of the slots", min(count, WINDOW))
    for finding in findings:
        hint = f". A slot was taken to have {facts['llr_shape'][1]} --symbols" * ("aligned" in finding)
        warnings.warn(finding + hint, stacklevel=1)
    return facts | ({"gmi": facts["gmi"] * options["bits_per_symbol"]} if "gmi" in facts else {})


def _detect_grid(prior: Any, frame: grids.Frame, slots: tuple[str, ...], options: dict[str, Any]) -> Facts:
    """Slots of a resource grid."""
    import numpy as np

    from fastem.calibration.slots import Slots, grid_findings
    from fastem.common.threads import resolve

    grid, period, names = frame.grid, frame.period, ["snr_db", "noise_var", "interference", "frequency_offset"]
    front, known = grids.front_end(frame, options, prior.power)
    with grids.open_frame(slots, frame, prior.n_antennas, options) as capture:
        front = inputs.with_step_of(read_blocks(capture, 0, 1, options), front, options, near=known)
        build = partial(grids.slot_receiver, prior, front, known, options, threads=options["threads"])
        receiver = build(grid)

        def solve(start: int, stop: int) -> Facts:
            samples = frame.cut(read_blocks(capture, start // period, stop // period, options, period > 1))
            pilots = np.array([own.pilots for own in frame.grids(start, stop)]) if frame.is_nr else None
            result = receiver.solve(samples, pilots=pilots)
            others = {name: getattr(result, name) for name in ("h", "err_var", "misfit", *names)}
            return {"llr": np.concatenate(result.llr, axis=-1)} | others

        each = 24 * grid.pilots.size + 12 * grid.pilots[:, 0].size * (prior.n_taps or 1) * prior.n_antennas
        size = min(max(chunk_size(capture, options), resolve(options["threads"])), CHUNK_RESULTS // each // period)
        size = min(max(size, 1), capture.fitting(options["max_bytes"])) * period
        facts, found = _write(slots[0], solve, capture.count * period, size, names, options)

        def read(t: int) -> "Array":
            stop = min(t // period + 2, capture.count)
            return np.concatenate(frame.cut(read_blocks(capture, t // period, stop, options, True))[t % period :])

        for finding in grid_findings(
            found, receiver, Slots(read, frame.at, frame.n_slots, options["first_slot"], build)
        ):
            warnings.warn(finding, stacklevel=1)
    facts |= {"snr_db": float(np.median(found["snr_db"]))}
    facts |= {"frequency_offset": np.median(found["frequency_offset"], axis=0).round(4).tolist()}
    order = sum(grid.n_bits) / np.count_nonzero(grid.bits_per_symbol)
    return facts | ({"gmi": float(facts["gmi"] * order)} if "gmi" in facts else {})


@click.command()
@click.argument("prior_file", metavar="PRIOR", type=FILE)
@click.argument("slots", nargs=-1, required=True)
@click.option(
    "--output", "-o", type=OUTPUT, required=True, help=".npy for the LLRs; .npz or .mat for 'llr', 'h' and more."
)
@shared.qam
@shared.symbols
@shared.data_grid
@shared.rounds
@shared.max_iter
@shared.resource_grid
@click.option("--antennas", "-n", type=COUNT, help="For the PRIOR 'white', which needs no training.")
@click.option(
    "--sent", type=FILE, help="FILE or FILE:VARIABLE with the sent bits, to print the bit error rate and GMI."
)
@click.option("--threads", type=COUNT, help="By default, all cores.")
@shared.receiver
@shared.taps
@shared.front_end
@shared.gain
@shared.array_file
@shared.capture_file
@outputs.overwrite
@outputs.output
def detect(prior_file: Path, slots: tuple[str, ...], **options: Any) -> None:
    """Turn a capture of SLOTS into the LLRs of their data.

    A slot is the P samples of the pilots, then --symbols samples of data. With taps it is one OFDM symbol of pilots,
    then --symbols of data. Or it is any frame, with its prefixes: that of --grid, or of 5G NR with --prb. There the
    noise may be left out. It warns where the samples contradict the options, and names the slots that do not fit.

    \b
    Examples:
      fastem simulate -o h.npy -t 100 -u 4 --snr-db 5 --qam 16 --slots slots.npz
      fastem detect prior.npz slots.npz -u 4 --snr-db 5 --qam 16 --sent slots.npz -o llr.mat
      fastem detect white nr.bits -n 64 --taps 8 -u 4 --prb 10 --fft-size 256 --qam 16 -o llr.npz
    """
    from fastem.files.writing import check_output

    if not (frame := grids.frame_of(options)) and not options["bits_per_symbol"]:
        raise click.UsageError("expected --qam, the data's constellation")
    check_output(options["output"], options["overwrite"])
    prior = grids.load_prior(prior_file, options["antennas"], options)
    facts = _detect_grid(prior, frame, slots, options) if frame else _detect_blocks(prior, slots, options)
    outputs.report(options, facts)
