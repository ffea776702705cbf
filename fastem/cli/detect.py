"""The detect command."""

import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fastem.cli import inputs, outputs
from fastem.cli import options as shared
from fastem.cli.captures import CHUNK_SAMPLES, excerpt, open_blocks, read_blocks
from fastem.cli.options import COUNT, FILE, OUTPUT

if TYPE_CHECKING:
    from fastem.common.checks import Array
    from fastem.files.capture import Capture
    from fastem.model.receiver import Receiver


def _slots(capture: "Capture", start: int, stop: int, receiver: "Receiver", options: dict[str, Any]) -> list["Array"]:
    """The samples of the pilots and of the data of some slots."""
    each = 1 + inputs.n_symbols(options, receiver) if receiver.n_taps else 1
    r = read_blocks(dataclasses.replace(capture, read=capture.samples), start * each, stop * each, options)
    if not receiver.n_taps:
        return [r[:, : receiver.n_pilots], r[:, receiver.n_pilots :]]
    r = r.reshape(-1, each, *r.shape[1:])
    return [r[:, 0], r[:, 1:]]


def _sent_bits(path: Path, shape: tuple[int, ...], max_bytes: float) -> "Array":
    from fastem.common.checks import check_size
    from fastem.files.containers import Reading, open_variables
    from fastem.files.variables import choose

    with open_variables(path, Reading(max_bytes)) as variables:
        found = choose(path, variables, "bits" if len(variables) > 1 else None)[0]
        if found.shape != shape:
            raise ValueError(f"{path} holds bits {found.shape}; expected one for each LLR: {shape}")
        check_size(path, found.n_bytes, max_bytes)
        return found.read(())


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
@click.option("--sent", type=FILE, help="A file with the sent 'bits'. The bit error rate and the GMI are then printed.")
@click.option("--threads", type=COUNT, help="By default, all cores.")
@shared.receiver
@shared.taps
@shared.front_end
@shared.gain
@shared.array_file
@shared.capture_file
@outputs.overwrite
@outputs.output
def detect(prior_file: Path, slots: tuple[str, ...], output: Path, sent: Path | None, **options: Any) -> None:
    """Turn a capture of SLOTS into the LLRs of their data.

    A slot is the P samples of the pilots, then --symbols samples of data. With taps it is one OFDM symbol of pilots,
    then --symbols of data. It warns where the samples contradict the options, and names the slots that do not fit.

    \b
    Examples:
      fastem simulate -o h.npy -t 100 -u 4 --snr-db 5 --qam 16 --slots slots.npz
      fastem detect prior.npz slots.npz -u 4 --snr-db 5 --qam 16 --sent slots.npz -o llr.mat
    """
    import numpy as np
    from tqdm import tqdm

    import fastem
    from fastem.calibration.contradictions import contradictions
    from fastem.calibration.residuals import WINDOW, block_findings
    from fastem.common.threads import spans
    from fastem.files.capture import Layout
    from fastem.files.writing import check_output, save_chunks

    if not options["bits_per_symbol"]:
        raise click.UsageError("expected --qam, the data's constellation")
    check_output(output, options["overwrite"])
    prior = fastem.load_prior(prior_file, max_bytes=options["max_bytes"])
    receiver = inputs.make_receiver(inputs.with_taps_of(prior, options), prior.power)
    n_symbols, names = (
        inputs.n_symbols(options, receiver),
        ["llr", "h", "err_var", "misfit"][: 1 + 3 * (output.suffix.lower() != ".npy")],
    )
    length, each = (receiver.n_pilots, 1 + n_symbols) if receiver.n_taps else (receiver.n_pilots + n_symbols, 1)
    with open_blocks(slots, length, prior.n_antennas, options) as capture:
        count = Layout(drop_tail=options["drop_tail"]).whole(slots[0], capture.count, each, "OFDM symbols")
        uplink = fastem.Uplink(
            prior, receiver, **inputs.take(options, "bits_per_symbol", "rounds", "threads"), **inputs.grid_of(options)
        )
        size = max(capture.fitting(min(CHUNK_SAMPLES * capture.itemsize, options["max_bytes"])) // each, 1)
        first, scores, misfits = _slots(capture, 0, 1, receiver, options), np.zeros(2), np.empty(count, np.float32)
        shape = (count, *uplink(first[0][0], first[1][0], gain=options["gain"]).shape)
        bits = _sent_bits(sent, shape, options["max_bytes"]) if sent else None

        def chunks() -> Iterator[dict[str, Any]]:
            for start, stop in tqdm(spans(count, size), "detecting", disable=options["quiet"] or None, leave=False):
                try:
                    result = uplink.solve(*_slots(capture, start, stop, receiver, options), gain=options["gain"])
                except ValueError as error:
                    raise ValueError(f"{slots[0]}, counting from slot {start}: {error}") from None
                misfits[start:stop] = result.misfit
                for i, score in enumerate((fastem.bit_error_rate, fastem.gmi)):
                    scores[i] += 0 if bits is None else score(result.llr, bits[start:stop]) * (stop - start) / count
                yield {name: getattr(result, name) for name in names}

        save_chunks(output, count, chunks(), options["overwrite"])
        r, numbers = excerpt(lambda a, b: _slots(capture, a, b, receiver, options)[0], count, capture, options)
    findings = contradictions(r, prior, receiver, options["gain"], numbers, "slots")
    for finding in findings or block_findings(misfits, np.arange(count), "data of the slots", min(count, WINDOW)):
        warnings.warn(finding, stacklevel=1)
    facts = {"output": output, "n_slots": count, "llr_shape": shape, "misfit": float(np.median(misfits))}
    outputs.report(options, facts | ({"ber": float(scores[0]), "gmi": float(scores[1])} if sent else {}))
