"""HDF5 files, and the MATLAB v7.3 files that are built on them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastem.checks import Array
from fastem.files.variables import Variable, imaginary_names, to_complex

MAX_DEPTH = 32


def _dataset(name: str, dataset: Any, matlab: bool) -> Iterator[Variable]:
    dtype, fields = dataset.dtype, dataset.dtype.names or ()
    parts = next(((a, b) for a in fields for b in fields if b.lower() in imaginary_names(a)), None)
    if parts:
        dtype = np.result_type(dtype[parts[0]], np.complex64)
    order = -1 if matlab else 1  # MATLAB stores its axes in reverse

    def read(index: tuple[slice, ...]) -> Array:
        values = dataset[index[::order]]
        values = to_complex(values[parts[0]], values[parts[1]]) if parts else np.asarray(values)
        return values.T if matlab else values

    if dataset.shape is not None:
        yield Variable(name, dataset.shape[::order], dtype, read, streams=True)


def _walk(name: str, node: Any, matlab: bool, ancestors: tuple[Any, ...]) -> Iterator[Variable]:
    import h5py

    if (
        node.id in ancestors
        or len(ancestors) > MAX_DEPTH
        or "MATLAB_empty" in node.attrs
        or "MATLAB_sparse" in node.attrs
    ):
        return
    ancestors, kind = (*ancestors, node.id), node.attrs.get("MATLAB_class")
    if isinstance(node, h5py.Group):
        for key in node:
            if (
                not key.startswith("#")
                and not isinstance(node.get(key, getlink=True), h5py.ExternalLink)
                and node.get(key) is not None
            ):
                yield from _walk(f"{name}{'.' if matlab else '/'}{key}" if name else key, node[key], matlab, ancestors)
    elif not isinstance(node, h5py.Dataset) or kind in (b"char", b"logical", "char", "logical"):
        return
    elif h5py.check_ref_dtype(node.dtype) is None:
        yield from _dataset(name, node, matlab)
    else:
        # References with no class of their own are one field of every element of a struct array.
        owner, _, field = name.rpartition(".")
        for i, reference in enumerate(np.ravel(node[()]), 1):
            if reference:
                yield from _walk(
                    f"{owner}({i}).{field}" if owner and kind is None else f"{name}{{{i}}}",
                    node.file[reference],
                    matlab,
                    ancestors,
                )


def hdf5_variables(root: Any, matlab: bool) -> Iterator[Variable]:
    """List the datasets of an open file. Links to other files are not followed."""
    return _walk("", root, matlab, ())
