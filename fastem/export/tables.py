"""An estimator's tables as LLVM constants, with relocations in place of addresses."""

from typing import Any

import numba
import numpy as np

from fastem_kernels.runtime.compiler import portable_module
from fastem_kernels.runtime.image import Image
from fastem_kernels.runtime.memory import ALIGNMENT
from fastem_kernels.runtime.table import Table, TableType, cells, virtual_signature


def pointer(kind: str, name: str) -> str:
    """The address of a global."""
    return f"i8* bitcast ({kind}* @{name} to i8*)"


class Constants(Image):
    """An image whose addresses are IR. `lines` defines the tables, and `functions` holds the IR of their methods."""

    def __init__(self, root: Table, real: np.dtype) -> None:
        self.lines: list[str] = []
        self.functions: dict[str, str] = {}
        self._arrays: dict[int, str] = {}
        super().__init__(root, real)

    def _define(self, kind: str, value: str) -> str:
        name = f"table{len(self.lines)}"
        self.lines.append(f"@{name} = private constant {kind} {value}, align {ALIGNMENT}")
        return pointer(kind, name)

    def method(self, cls: Any, name: str) -> str:
        """The symbol of a virtual method."""
        signature = virtual_signature(TableType(cls, numba.from_dtype(self.real)), name)
        symbol, self.functions[symbol] = portable_module(getattr(cls, name), signature)
        return symbol

    def record(self, table: Table) -> str:
        cls: Any = type(table)
        words = [pointer("void ()", self.method(cls, name)) for name in cls.virtuals]
        words += [self.word(getattr(table, name), annotation) for name, (_, annotation) in cells(cls).items()]
        typed = [word if isinstance(word, str) else f"i64 {word}" for word in words]
        return self._define(f"{{{', '.join(word.split()[0] for word in typed)}}}", f"{{{', '.join(typed)}}}")

    def word(self, value: Any, annotation: Any) -> Any:
        if not isinstance(value, np.ndarray) or annotation in (int, float):
            return super().word(value, annotation)
        if id(value) not in self._arrays:
            escaped = "\\" + (value.tobytes() or b"\0").hex("\\")
            self._arrays[id(value)] = self._define(f"[{len(escaped) // 3} x i8]", f'c"{escaped}"')
        return self._arrays[id(value)]
