"""HDF5 files, and the MATLAB v7.3 files that are built on them. No other file is ever opened."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from fastem.common.checks import Array, check_size
from fastem.files import matlab
from fastem.files.variables import Variable, imaginary_names, to_complex, unreadable

MAX_DEPTH = 32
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


@dataclass
class Walk:
    """Lists the datasets of an open file."""

    matlab: bool
    max_bytes: float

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
        elif isinstance(node, h5py.Group):
            for key in node:
                if not (self.matlab and key.startswith("#")):
                    child = f"{name}{'.' if self.matlab else '/'}{key}" if name else key
                    yield from self.variables(child, _resolve(node, key), ancestors)
        elif not isinstance(node, h5py.Dataset) or node.shape is None or kind in (b"char", "char"):
            return
        elif h5py.check_ref_dtype(node.dtype) is None:
            yield self._dataset(name, node, kind in (b"logical", "logical"))
        else:
            # References with no class of their own are one field of every element of a struct array.
            owner, _, member = name.rpartition(".")
            check_size(f"{name!r} in {node.file.filename}", 64 * node.size, self.max_bytes)
            for i, reference in enumerate(np.ravel(node[()]), 1):
                if reference:
                    child = f"{owner}({i}).{member}" if owner and kind is None else f"{name}{{{i}}}"
                    yield from self.variables(child, node.file[reference], ancestors)

    def _dataset(self, name: str, dataset: Any, logical: bool) -> Variable:
        dtype, fields = np.dtype(bool) if logical else dataset.dtype, dataset.dtype.names or ()
        parts = next(((a, b) for a in fields for b in fields if b.lower() in imaginary_names(a)), None)
        if fields and not parts:
            return unreadable(name, dataset.size, f"has the fields {fields}; expected real and imaginary ones")
        if (ragged := h5py.check_vlen_dtype(dataset.dtype)) and ragged not in (str, bytes):
            return unreadable(name, None, "has rows of varying length; expected one shape")
        if parts:
            dtype = np.result_type(dataset.dtype[parts[0]], np.complex64)
        order = -1 if self.matlab else 1  # MATLAB stores its axes in reverse

        def read(index: tuple[slice, ...]) -> Array:
            if dataset.chunks and dataset.id.get_create_plist().get_nfilters():  # any slice inflates whole chunks
                size = math.prod(dataset.chunks) * dataset.dtype.itemsize
                check_size(f"a compressed chunk of {name!r} in {dataset.file.filename}", size, self.max_bytes)
            values = (dataset.fields(list(parts)) if parts else dataset)[index[::order]]
            values = to_complex(values[parts[0]], values[parts[1]]) if parts else np.asarray(values, dtype)
            return values.T if self.matlab else values

        return Variable(name, dataset.shape[::order], dtype, read, streams=True)
