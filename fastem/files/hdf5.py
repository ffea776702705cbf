"""HDF5 files, and the files of MATLAB v7.3 and Octave that are built on them. No other file is ever opened."""

import contextlib
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from fastem.common.checks import Array, check_size
from fastem.files import matlab
from fastem.files.variables import Variable, imaginary_names, natural, to_complex, unreadable

MAX_DEPTH = 32
MOST_KEPT = 2**29  # bytes of inflated chunks
NO_FILTER = "is compressed with the HDF5 filter {}, which is not installed; install hdf5plugin, or save it with gzip"
ELSEWHERE = "leads to other files, which are never read; name those files themselves"


def _resolve(group: Any, path: str, hops: int = 0) -> Any:
    """The object at a path, by hard and soft links alone. An external link on the way is returned itself."""
    node = group.file["/"] if path.startswith("/") else group
    for key in (key for key in path.split("/") if key not in ("", ".")):
        link = node.get(key, getlink=True) if isinstance(node, h5py.Group) and hops < MAX_DEPTH else None
        if isinstance(link, h5py.SoftLink):
            node = _resolve(node, link.path, hops + 1)
        else:
            node = node[key] if isinstance(link, h5py.HardLink) else link
        if node is None or isinstance(node, h5py.ExternalLink):
            break
    return node


def _is_local(node: Any, depth: int = 0) -> bool:
    """Whether a dataset has all its data in its own file."""
    if not isinstance(node, h5py.Dataset) or node.external or depth > MAX_DEPTH:
        return False
    sources = node.virtual_sources() if node.is_virtual else []
    return all(s.file_name == "." and _is_local(_resolve(node.file, s.dset_name), depth + 1) for s in sources)


def _lacking_filters(dataset: Any) -> list[str]:
    """Those that HDF5 lacks here, even with the package hdf5plugin if that is installed."""
    options = dataset.id.get_create_plist()
    filters = [options.get_filter(i) for i in range(options.get_nfilters())]
    if not all(h5py.h5z.filter_avail(code) for code, *_ in filters):
        with contextlib.suppress(ImportError):
            import hdf5plugin  # noqa: F401
    return [
        f"{code} {name.decode('latin-1')[:20]}".strip()
        for code, _, _, name in filters
        if not h5py.h5z.filter_avail(code)
    ]


class Slabs:
    """Any slice of a compressed dataset inflates whole chunks, so those are kept for the slices that follow."""

    def __init__(self, name: str, dataset: Any, fields: list[str], max_bytes: float) -> None:
        self.name, self.dataset, self.max_bytes = name, dataset, max_bytes
        self.source = dataset.fields(fields) if fields else dataset
        self.kept: tuple[Array, Array] | None = None  # the first index along each axis, and the values

    def read(self, index: tuple[slice, ...]) -> Array:
        """A slice for each axis, or none for all."""
        dataset = self.dataset
        if not (dataset.chunks and dataset.id.get_create_plist().get_nfilters()):
            return self.source[index]
        size = math.prod(dataset.chunks) * dataset.dtype.itemsize
        check_size(f"a compressed chunk of {self.name!r} in {dataset.file.filename}", size, self.max_bytes)
        if not index:
            return self.source[index]
        low, high = np.array([part.indices(n)[:2] for part, n in zip(index, dataset.shape, strict=True)]).T
        if not self.kept or (low < self.kept[0]).any() or (high > self.kept[0] + self.kept[1].shape).any():
            self.kept = None
            first, last = low - low % dataset.chunks, np.minimum(high + -high % dataset.chunks, dataset.shape)
            if (last - first).prod() > (room := min(self.max_bytes, MOST_KEPT) // dataset.dtype.itemsize):
                first, last, axis = low, high.copy(), np.argmax((last - first) / np.maximum(high - low, 1))
                last[axis] += (high - low)[axis] * max(int(room // (high - low).prod()) - 1, 0)
            self.kept = first, self.source[tuple(map(slice, first, last))]
        return self.kept[1][tuple(map(slice, low - self.kept[0], high - self.kept[0]))].copy()


@dataclass
class Walk:
    """Lists the datasets of an open file."""

    matlab: bool
    max_bytes: float

    def _octave(self, name: str, node: Any, ancestors: tuple[Any, ...]) -> Iterator[Variable]:
        """Each variable is a group of its `type` and its `value`, with the axes in reverse."""
        kind, value = (_resolve(node, key) for key in ("type", "value"))
        kind = bytes(kind[()]).decode("latin-1").strip("\0") if _is_local(kind) else ""
        if "string" in kind or "function" in kind or value is None or "OCTAVE_EMPTY_MATRIX" in node.attrs:
            return
        if isinstance(value, h5py.Group) and kind in ("cell", "struct", "scalar struct"):
            for key in sorted(value.keys() - {"dims"}, key=natural):
                child = f"{name}{{{int(key[1:]) + 1}}}" if kind == "cell" else f"{name}.{key}"
                yield from self.variables(child, _resolve(value, key), ancestors)
        elif _is_local(value) and re.fullmatch(r"(float |u?int\d+ )?(complex )?(bool ?)?(matrix|scalar|)", kind):
            yield self._dataset(name, value, "bool" in kind, True)
        elif "range" not in kind:
            yield unreadable(name, None, f"is an Octave {kind}; expected a plain array: save full(…)")

    def variables(self, name: str, node: Any, ancestors: tuple[Any, ...] = ()) -> Iterator[Variable]:
        """The arrays at and below a node."""
        if isinstance(node, h5py.ExternalLink) or (isinstance(node, h5py.Dataset) and not _is_local(node)):
            yield unreadable(name, getattr(node, "size", None), ELSEWHERE)
            return
        if node is None or node.id in ancestors or len(ancestors) > MAX_DEPTH or "MATLAB_empty" in node.attrs:
            return
        ancestors, kind = (*ancestors, node.id), node.attrs.get("MATLAB_class")
        if "MATLAB_sparse" in node.attrs:
            columns, values = (_resolve(node, key) for key in ("jc", "data"))
            shape = int(node.attrs["MATLAB_sparse"]), getattr(columns, "size", 1) - 1
            yield matlab.sparse(name, shape, isinstance(values, h5py.Dataset) and bool(values.dtype.names))
        elif "MATLAB_object_decode" in node.attrs:
            yield from matlab.instance(name, kind.decode("latin-1") if isinstance(kind, bytes) else str(kind))
        elif isinstance(node, h5py.Group) and "OCTAVE_NEW_FORMAT" in node.attrs:
            yield from self._octave(name, node, ancestors)
        elif isinstance(node, h5py.Group):
            for key in node:
                if not (self.matlab and key.startswith("#")):
                    child = f"{name}{'.' if self.matlab else '/'}{key}" if name else key
                    yield from self.variables(child, _resolve(node, key), ancestors)
        elif not isinstance(node, h5py.Dataset) or node.shape is None or kind in (b"char", "char"):
            return
        elif h5py.check_ref_dtype(node.dtype) is None:
            yield self._dataset(name, node, kind in (b"logical", "logical"), self.matlab)
        else:
            # References with no class of their own are one field of every element of a struct array.
            owner, _, member = name.rpartition(".")
            check_size(f"{name!r} in {node.file.filename}", 64 * node.size, self.max_bytes)
            for i, reference in enumerate(np.ravel(node[()]), 1):
                if reference:
                    child = f"{owner}({i}).{member}" if owner and kind is None else f"{name}{{{i}}}"
                    yield from self.variables(child, node.file[reference], ancestors)

    def _dataset(self, name: str, dataset: Any, logical: bool, reverse: bool) -> Variable:
        dtype, fields = np.dtype(bool) if logical else dataset.dtype, dataset.dtype.names or ()
        parts = next(((a, b) for a in fields for b in fields if b.lower() in imaginary_names(a)), None)
        if fields and not parts:
            return unreadable(name, dataset.size, f"has the fields {fields}; expected real and imaginary ones")
        if (ragged := h5py.check_vlen_dtype(dataset.dtype)) and ragged not in (str, bytes):
            return unreadable(name, None, "has rows of varying length; expected one shape")
        if parts:
            dtype = np.result_type(dataset.dtype[parts[0]], np.complex64)
        if lacking := _lacking_filters(dataset):
            return unreadable(name, dataset.size, NO_FILTER.format(", ".join(lacking)))
        order, source = -1 if reverse else 1, Slabs(name, dataset, list(parts or ()), self.max_bytes)

        def read(index: tuple[slice, ...]) -> Array:
            values = source.read(index[::order])
            values = to_complex(values[parts[0]], values[parts[1]]) if parts else np.asarray(values, dtype)
            return values.T if reverse else values

        return Variable(name, dataset.shape[::order], dtype, read, streams=True)
