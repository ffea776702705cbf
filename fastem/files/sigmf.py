"""SigMF recordings, archives and collections.

The samples are located here from the metadata: the `sigmf` package ignores gaps and headers, rounds to
float32, and reads only one recording of an archive.
"""

import hashlib
import json
import re
import tarfile
import warnings
import zipfile
from bisect import bisect_right
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from itertools import accumulate
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple, cast

import numpy as np

from fastem.common import checks
from fastem.common.checks import Array, check_size
from fastem.files.capture import Capture, Layout, check_rates, in_channel_order, in_sequence
from fastem.files.containers import explained
from fastem.files.raw import as_samples
from fastem.files.stamps import Stamp, check_stamps, read_stamp
from fastem.files.variables import UnreadableError, natural
from fastem.storage.npz import is_lfs_pointer, refuse_lfs_pointer

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
COUNTS = {f"core:{name}": 0 for name in ("offset", "sample_start", "global_index", "header_bytes", "trailing_bytes")}
COUNTS |= {"core:num_channels": 1, "spatial:channel_index": 0}


def _with_numbers(entries: dict[str, Any]) -> dict[str, Any]:
    """Check the numbers that locate the samples. JSON does not tell 3 from 3.0."""
    try:
        for key, least in COUNTS.items():
            if key in entries:
                entries[key] = checks.stored_count(key, entries[key], least)
        if entries.get("core:sample_rate") is not None:
            entries["core:sample_rate"] = checks.positive("core:sample_rate", entries["core:sample_rate"], or_zero=True)
    except (TypeError, ValueError) as error:
        raise UnreadableError(str(error)) from None
    return entries


class Folder:
    """The files beside a path, or inside an archive."""

    def __init__(self, path: Path, stack: ExitStack, max_bytes: float) -> None:
        self.stack, self.max_bytes, self.sizes = stack, max_bytes, dict[str, int]()
        self._open: Callable[[str], Any]
        self._members: dict[str, IO[bytes]] = {}
        self.archived = path.suffix.lower() not in (META, DATA, COLLECTION)
        if self.archived and path.suffix.lower() == ".zip":
            packed = stack.enter_context(zipfile.ZipFile(path))
            self.sizes, self._open = {info.filename: info.file_size for info in packed.infolist()}, packed.open
        elif self.archived:
            archive = stack.enter_context(tarfile.open(path))  # noqa: SIM115
            self.sizes, self._open = {info.name: info.size for info in archive if info.isfile()}, archive.extractfile

    def open(self, name: str) -> AbstractContextManager[IO[bytes]]:
        """A file, which is closed after each use, as an array has many. An archive's members keep their place."""
        if not self.archived:
            return Path(name).open("rb")
        if name not in self._members:
            self._members[name] = self.stack.enter_context(self._open(name))
        return nullcontext(self._members[name])

    def size(self, name: str) -> int:
        """Of a file that must be there."""
        if not (name in self.sizes if self.archived else Path(name).is_file()):
            raise UnreadableError(f"its file {PurePosixPath(name).name} is missing; expected it beside the metadata")
        if not self.archived and is_lfs_pointer(Path(name)):
            raise UnreadableError(f"its file {name} is a Git LFS pointer; fetch the data with 'git lfs pull'")
        return self.sizes[name] if self.archived else Path(name).stat().st_size

    def metadata(self, name: str) -> Any:
        """The content of a JSON file."""
        check_size(name, self.size(name), self.max_bytes)
        try:
            with self.open(name) as file:
                file.seek(0)
                return json.loads(file.read(), object_hook=_with_numbers)
        except json.JSONDecodeError as error:
            raise UnreadableError(f"{PurePosixPath(name).name} is not valid JSON at line {error.lineno}") from None


class Run(NamedTuple):
    """Samples that follow each other in the file and in time."""

    time: int  # the first one's index in the original stream
    length: int
    position: int  # in bytes


class Recording:
    """One pair of metadata and data."""

    def __init__(self, folder: Folder, name: str) -> None:
        from sigmf.sigmffile import dtype_info

        meta, self.name = folder.metadata(name), PurePosixPath(name).name
        info = meta["global"]
        self.rate = info.get("core:sample_rate")
        datatype, self.n = info.get("core:datatype", ""), info.get("core:num_channels", 1)
        if info.get("core:metadata_only"):
            raise UnreadableError(f"{self.name} has metadata only; expected a recording with samples")
        if not re.fullmatch(r"c([iu]8(_[lb]e)?|([iu](16|32)|f(32|64))(_[lb]e)?)", datatype):
            raise UnreadableError(
                f"{self.name} has {self.n} channels of {datatype!r}; expected complex ones, such as ci16_le"
            )
        size = dtype_info(datatype)["component_size"]
        self.dtype = np.dtype(f"{'>' if datatype.endswith('_be') else '<'}{datatype[1]}{size}")
        self.middle = (2 ** (8 * size) - 1) / 2 * (datatype[1] == "u")
        dataset = PurePosixPath(info.get("core:dataset") or self.name.removesuffix(META) + DATA).name
        self.open, total = partial(folder.open, data := name.removesuffix(self.name) + dataset), folder.size(data)
        if checksum := info.get("core:sha512"):
            with self.open() as file:
                if hashlib.file_digest(cast(Any, file), "sha512").hexdigest() != checksum.lower():
                    raise UnreadableError(f"{dataset} does not match its checksum; copy it again")
        self.channel, self.stamps = info.get("spatial:channel_index"), list[Stamp]()
        self.stride, self.offset = 2 * size * self.n, info.get("core:offset", 0)
        self.runs = self._runs(meta.get("captures") or [], total - info.get("core:trailing_bytes", 0))

    def _runs(self, captures: list[dict[str, Any]], end: int) -> list[Run]:
        """A capture without a global index goes on where the last one ended."""
        captures = sorted(captures, key=lambda capture: capture.get("core:sample_start", 0)) or [{}]
        starts = [capture.get("core:sample_start", 0) for capture in captures]
        starts = [start - self.offset * (starts[0] >= self.offset) for start in starts]
        first = captures[0].get("core:global_index", starts[0] + self.offset) - starts[0]
        runs = [Run(first, starts[0], 0)]
        for capture, start, stop in zip(captures, starts, [*starts[1:], None], strict=True):
            last = runs[-1]
            position = last.position + last.length * self.stride + capture.get("core:header_bytes", 0)
            count, left = (stop - start, 0) if stop is not None else divmod(end - position, self.stride)
            if count < 0 or left:
                raise UnreadableError(
                    f"the data of {self.name} are cut short, or do not hold {self.n} channels of its datatype"
                )
            runs.append(Run(capture.get("core:global_index", last.time + last.length), count, position))
            if self.rate and (stamp := read_stamp(capture.get("core:datetime"), runs[-1].time, self.rate)):
                self.stamps += [stamp] * ("core:global_index" not in capture)
            if runs[-1].time < last.time + last.length:
                raise UnreadableError(f"core:global_index falls in {self.name}; expected captures in the order of time")
        return [run for run in runs if run.length]

    def spans(self) -> list[tuple[int, int]]:
        """The stretches of time with no gap."""
        spans: list[tuple[int, int]] = []
        for run in self.runs:
            start = spans.pop()[0] if spans and spans[-1][1] == run.time else run.time
            spans.append((start, run.time + run.length))
        return spans

    def read(self, start: int, stop: int) -> Array:
        """The samples (time, channels) of a stretch with no gap. Unsigned codes are centred."""
        data = bytearray()
        first, last = (bisect_right(self.runs, time, key=lambda run: run.time) for time in (start, stop))
        with self.open() as file:
            for run in self.runs[max(first - 1, 0) : last]:
                if (count := min(stop, run.time + run.length) - max(start, run.time)) > 0:
                    file.seek(run.position + max(start - run.time, 0) * self.stride)
                    data += file.read(count * self.stride)
        samples = as_samples(np.frombuffer(data, self.dtype)).reshape(-1, self.n)
        return samples - self.middle * (1 + 1j) if self.middle else samples


def _shared_spans(recordings: list[Recording]) -> list[tuple[int, int]]:
    """The stretches of time in which no recording has a gap."""
    events = sorted(event for r in recordings for a, b in r.spans() for event in ((a, 1), (b, -1)))
    running = accumulate(change for _, change in events)
    return [(events[i][0], events[i + 1][0]) for i, count in enumerate(running) if count == len(recordings)]


def _together(path: Path, recordings: list[Recording], layout: Layout) -> Capture:
    """The observations that all recordings hold whole. The first starts with the first sample that they share."""
    n, p = sum(recording.n for recording in recordings), layout.n_pilots
    if n != (layout.n_antennas or n):
        raise ValueError(f"{path} has {n} channels; expected {layout.n_antennas}, one for each antenna")
    if p is None:
        raise ValueError(f"{path} does not tell how many samples make an observation; expected n_pilots= (--pilots)")
    check_rates(path, [recording.rate for recording in recordings])
    check_stamps(path, [recording.stamps for recording in recordings], p)
    recordings = in_channel_order(path, recordings, [recording.channel for recording in recordings])
    spans = _shared_spans(recordings)
    if len(spans) <= 1:
        layout.whole(path, sum(b - a for a, b in spans), p, "samples")
    origin, itemsize = spans[0][0], max(np.result_type(r.dtype, np.complex64).itemsize for r in recordings)

    def part(first: int, count: int) -> Capture:
        @explained(path)
        def read(start: int, stop: int) -> Array:
            return np.hstack([r.read(first + start * p, first + stop * p) for r in recordings]).reshape(-1, p, n)

        return Capture(count, p, n, read, itemsize, rate=recordings[0].rate, channel=recordings[0].channel)

    starts = [a + (origin - a) % p for a, _ in spans]
    parts = [part(a, (b - a) // p) for a, (_, b) in zip(starts, spans, strict=True) if b - a >= p]
    if not parts:
        raise ValueError(f"{path} has no {p} samples in a row between its gaps; check n_pilots= (--pilots)")
    lost = max(sum(run.length for run in r.runs) for r in recordings) - p * sum(each.count for each in parts)
    if lost >= (1 if len(spans) > 1 else p):
        warnings.warn(f"{path} has gaps; {lost} samples of the observations that they cut are left out", stacklevel=2)
    if recordings[0].offset % p:
        warnings.warn(
            f"{path} has a core:offset inside an observation; one is taken to start with its first sample", stacklevel=2
        )
    return in_sequence(path, parts)


def _stream(folder: Folder, collection: str, entry: Any) -> str:
    name = PurePosixPath(entry["name"] if isinstance(entry, dict) else entry[0]).name.removesuffix(META) + META
    inside = (member for member in folder.sizes if PurePosixPath(member).name == name)
    return next(inside, str(Path(collection).with_name(name)))


def open_sigmf(path: Path, layout: Layout, max_bytes: float, stack: ExitStack) -> Capture:
    """The recordings of a collection are antennas; those of a plain archive follow each other in time."""
    refuse_lfs_pointer(path)
    with explained(path):
        folder = Folder(path, stack, max_bytes)
        names = sorted(folder.sizes, key=natural) if folder.archived else [path.as_posix().replace(DATA, META)]
        collections = [name for name in names if name.endswith(COLLECTION)]
        if len(collections) > 1:
            raise UnreadableError("it holds several collections; unpack it, and name one")
        for name in collections:
            names = [_stream(folder, name, entry) for entry in folder.metadata(name)["collection"]["core:streams"]]
        recordings = [Recording(folder, name) for name in names if name.endswith(META)]
        if not recordings:
            raise UnreadableError("it holds no SigMF recording")
    if not collections and len(recordings) > 1 and recordings[0].n != (layout.n_antennas or max(recordings[0].n, 2)):
        raise ValueError(
            f"{path} has {len(recordings)} recordings of {recordings[0].n} channels and no collection that makes them "
            f"antennas; expected {layout.n_antennas or 'N'} channels in each. "
            "Unpack it, and give one file for each antenna"
        )
    groups = [recordings] if collections else [[recording] for recording in recordings]
    return in_sequence(path, [_together(path, group, layout) for group in groups])
