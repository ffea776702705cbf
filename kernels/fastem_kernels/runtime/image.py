"""Lay a graph of tables out in memory, compiling the virtual methods on the way."""

import ctypes
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, get_args

import numba
import numpy as np
from numpy.typing import DTypeLike, NDArray

from fastem_kernels.runtime.compiler import Group, callbacks
from fastem_kernels.runtime.memory import ALIGNMENT, aligned
from fastem_kernels.runtime.table import DoubleScratch, Scratch, State, Table, TableType, cells, virtual_signature

HEADER_BYTES = 128  # a workspace starts with its `Slot`


def _owner(cls: Any, name: str) -> Any:
    """The farthest base in which a virtual method means the same, so that it is translated only once."""
    base = cls.__base__
    methods = [own for own, value in vars(cls).items() if callable(value) and not own.startswith("__")]
    replaced = any(hasattr(base, own) and own not in cls.virtuals for own in methods)
    return cls if name in vars(cls) or replaced else _owner(base, name)


@cache
def _virtuals(cls: Any, real: np.dtype) -> Group:
    tables = {name: TableType(_owner(cls, name), numba.from_dtype(real)) for name in cls.virtuals}
    return tuple((getattr(cls, name), virtual_signature(table, name)) for name, table in tables.items())


def parts(table: Table | NDArray[Any], seen: set[int] | None = None) -> Iterator[Any]:
    """The table, and each table and array that it refers to, once. Those whose ids are in `seen` are left out."""
    seen = set() if seen is None else seen
    if id(table) not in seen:
        seen.add(id(table))
        yield table
        for value in vars(table).values() if isinstance(table, Table) else ():
            if isinstance(value, Table | np.ndarray):
                yield from parts(value, seen)


def held_bytes(table: Table, seen: set[int] | None = None) -> int:
    """The size of its arrays."""
    return sum(part.nbytes for part in parts(table, seen) if isinstance(part, np.ndarray))


@cache
def methods_of(cls: Any, real: np.dtype) -> dict[str, Any]:
    """Compile the virtual methods of a class, as ctypes functions that know their `address`."""
    scalars: dict[Any, Any] = {numba.int64: ctypes.c_int64, numba.float64: ctypes.c_double, numba.none: None}
    methods: dict[str, Any] = {}
    group = _virtuals(cls, real)
    for name, (_, signature), address in zip(cls.virtuals, group, callbacks([group])[0], strict=True):
        prototype = ctypes.CFUNCTYPE(
            *(scalars.get(t, ctypes.c_size_t) for t in (signature.return_type, *signature.args))
        )
        methods[name] = prototype(address)
        methods[name].address = address
    return methods


class Image:
    """The compiled form of a table and of all it refers to. It keeps their memory alive."""

    def __init__(self, root: Table, real: DTypeLike) -> None:
        self.root, self.real = root, np.dtype(real)
        self.workspace_bytes = HEADER_BYTES
        self.records: list[NDArray[np.int64]] = []
        self._placed: dict[int, Any] = {}
        classes: list[Any] = [type(part) for part in parts(root) if isinstance(part, Table)]
        callbacks([_virtuals(cls, self.real) for cls in classes])  # at once, which is faster
        self.address = self.place(root)

    def workspace(self) -> NDArray[np.uint8]:
        """Allocate the working memory of one thread."""
        return aligned(self.workspace_bytes, np.uint8)

    def function(self, table: Table, name: str) -> Any:
        """Return a virtual method as a ctypes function of addresses and numbers."""
        cls: Any = type(table)
        return methods_of(cls, self.real)[name]

    def bind(self, table: Table, name: str) -> Callable[..., Any]:
        """Return a virtual method as a Python function that releases the GIL. Arrays must be contiguous."""
        function = self.function(table, name)
        return lambda *args: function(
            self.place(table), *(a.ctypes.data if isinstance(a, np.ndarray) else a for a in args)
        )

    def place(self, item: Table | Scratch) -> Any:
        """Return the address of a table, or the offset of a scratch or a state."""
        if id(item) not in self._placed:
            self._placed[id(item)] = self._reserve(item) if isinstance(item, Scratch | State) else self.record(item)
        return self._placed[id(item)]

    def _reserve(self, room: Scratch | State) -> int:
        if isinstance(room, State):
            size = 8 * len(vars(room))
        else:
            size = room.size * (8 if isinstance(room, DoubleScratch) else self.real.itemsize)
        offset = self.workspace_bytes
        self.workspace_bytes += -(-size // ALIGNMENT) * ALIGNMENT
        return offset

    def record(self, table: Table) -> Any:
        """Lay one table out."""
        cls: Any = type(table)
        words = [function.address for function in methods_of(cls, self.real).values()]
        words += [self.word(getattr(table, name), annotation) for name, (_, annotation) in cells(cls).items()]
        self.records.append(np.array(words, np.int64))
        return int(self.records[-1].ctypes.data)

    def word(self, value: Any, annotation: Any) -> Any:
        """The content of one cell."""
        if annotation is int:
            return int(value)
        if annotation is float:
            return int(np.float64(value).view(np.int64))
        if isinstance(value, Table | Scratch):
            return self.place(value)
        element = get_args(annotation)[1]
        expected = self.real if element == "real" else np.dtype(element)
        if value.dtype != expected or value.ndim != 1 or not value.flags.c_contiguous:
            raise TypeError(f"a table holds {value.dtype}{value.shape}; expected a flat array of {expected}")
        return int(value.ctypes.data)
