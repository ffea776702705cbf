"""Tables: records of sizes and arrays whose methods are kernels.

In Python a table is a dataclass and its methods run as written. Compiled, it is a pointer to
8-byte cells: first the addresses of its `virtual` methods, then its fields. A solver calls a
prior, a quantizer and a selection through those addresses, so each is compiled once and not
once for every combination, and a whole estimator is one pointer that C can hold.
"""

import dataclasses
import inspect
import operator
from functools import cache
from typing import Any, ClassVar, dataclass_transform, get_args

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from fastem_kernels.runtime.compiler import generated, kernel
from fastem_kernels.runtime.memory import Flat, reinterpret
from fastem_kernels.runtime.private import AbstractTemplate, AttributeTemplate, Signature, infer_global
from fastem_kernels.runtime.slices import Function


@dataclasses.dataclass(frozen=True, eq=False)
class Scratch:
    """Room for `size` reals in the caller's workspace. Compiled, it is an offset in bytes."""

    size: int


@dataclasses.dataclass(frozen=True, eq=False)
class DoubleScratch(Scratch):
    """Room for `size` float64 numbers, whatever the precision."""


def virtual(method: Function) -> Function:
    """Mark a method that compiled code finds at run time, so that subclasses can differ."""
    method.is_virtual = True  # type: ignore[attr-defined]
    return method


@dataclass_transform(kw_only_default=True, eq_default=False)
class Table:
    """The base of all tables. The first class that declares virtual methods fixes them for its subclasses."""

    virtuals: ClassVar[tuple[str, ...]] = ()
    mutable: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, kw_only=True, eq=False, repr=False)
        methods = {n: m for n, m in vars(cls).items() if inspect.isfunction(m) and not n.startswith("__")}
        declared = tuple(n for n, m in methods.items() if hasattr(m, "is_virtual"))
        if declared and cls.virtuals:
            raise TypeError(f"{cls.__name__} declares {declared[0]!r} virtual; expected that only of its base")
        cls.virtuals = cls.virtuals or declared
        for name, method in methods.items():
            _register_call(name)
            kernel(method)


class State(Table):
    """Numbers that change during a call. As a table's field it is room in the workspace, and `slot[state]` reads it."""

    mutable = True


@cache
def cells(cls: Any) -> dict[str, tuple[int, Any]]:
    """Map each field of a table class to its cell and its annotation."""
    return {f.name: (i, f.type) for i, f in enumerate(dataclasses.fields(cls), len(cls.virtuals))}


class TableType(types.Type):
    """The compiled type of a table: its class and its precision."""

    def __init__(self, cls: Any, real: Any) -> None:
        self.cls, self.real = cls, real
        super().__init__(f"{cls.__module__}.{cls.__qualname__}[{real}]")


class ScratchType(types.Type):
    """The compiled type of a `Scratch` or a `State`, which the slot turns into its `content`."""

    def __init__(self, content: Any) -> None:
        self.content = content
        super().__init__(f"scratch({content})")


register_model(TableType)(models.OpaqueModel)
register_model(ScratchType)(lambda manager, kind: models.PrimitiveModel(manager, kind, ir.IntType(64)))


def compiled_type(annotation: Any, real: Any) -> Any:
    """Translate the annotation of a field or an argument."""
    simple: dict[Any, Any] = {int: types.int64, float: types.float64, None: types.none}
    simple |= {Scratch: ScratchType(Flat(real)), DoubleScratch: ScratchType(Flat(types.float64))}
    if annotation in simple:
        return simple[annotation]
    if isinstance(annotation, type) and issubclass(annotation, Table):
        return (
            ScratchType(TableType(annotation, real)) if issubclass(annotation, State) else TableType(annotation, real)
        )
    element = get_args(annotation)[1]
    return Flat(real if element == "real" else numba.from_dtype(np.dtype(element)))


def virtual_signature(table: TableType, name: str) -> Any:
    """Read the C signature of a virtual method from its annotations."""
    return method_signature(table, getattr(table.cls, name))


def method_signature(table: TableType, function: Any) -> Any:
    """That of any function whose first argument is this table."""
    declared = inspect.signature(function)
    arguments = [compiled_type(p.annotation, table.real) for p in list(declared.parameters.values())[1:]]
    return compiled_type(declared.return_annotation, table.real)(table, *arguments)


def _cell(builder: Any, table: Any, index: int, kind: Any) -> Any:
    words = builder.bitcast(table, ir.IntType(64).as_pointer())
    return builder.bitcast(builder.gep(words, [ir.IntType(64)(index)]), kind.as_pointer())


@cache
def _attribute(table: TableType, name: str) -> Any:
    if name in cells(table.cls):
        return compiled_type(cells(table.cls)[name][1], table.real)

    class Call(AbstractTemplate):
        key = (TableType, name)

        def generic(self, args: Any, _: Any) -> Any:
            if name in table.cls.virtuals:
                call = virtual_signature(table, name)
            else:
                function = self.context.resolve_value_type(getattr(table.cls, name))
                call = function.get_call_type(self.context, (table, *map(types.unliteral, args)), {})
            return Signature(call.return_type, call.args[1:], table)

    return types.BoundFunction(Call, table) if hasattr(table.cls, name) else None


@infer_getattr
class _Attributes(AttributeTemplate):
    key = TableType

    def generic_resolve(self, table: TableType, name: str) -> Any:
        return _attribute(table, name)


@lower_getattr_generic(TableType)
def _get(context: Any, builder: Any, table: TableType, value: Any, name: str) -> Any:
    index, annotation = cells(table.cls)[name]
    field = builder.load(_cell(builder, value, index, context.get_value_type(compiled_type(annotation, table.real))))
    if not table.cls.mutable:  # lets LLVM hoist the load out of loops that store
        field.set_metadata("invariant.load", builder.module.add_metadata([]))
    return field


@lower_setattr_generic(TableType)
def _set(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    table = signature.args[0]
    index, annotation = cells(table.cls)[name]
    value = context.cast(builder, args[1], signature.args[1], compiled_type(annotation, table.real))
    builder.store(value, _cell(builder, args[0], index, value.type))


@cache
def _register_call(name: str) -> None:
    @lower_builtin((TableType, name), TableType, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        cls = signature.args[0].cls
        if name in cls.virtuals:
            kind = ir.FunctionType(context.get_value_type(signature.return_type), [a.type for a in args])
            return builder.call(
                builder.load(_cell(builder, args[0], cls.virtuals.index(name), kind.as_pointer())), args
            )
        function = context.typing_context.resolve_value_type(getattr(cls, name))
        target = context.get_function(function, function.get_call_type(context.typing_context, signature.args, {}))
        context.add_linking_libs(getattr(target, "libs", ()))
        return target(builder, args)


@infer_global(operator.getitem)
class _ScratchLookup(AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        return args[1].content(*args) if isinstance(args[1], ScratchType) else None


@lower_builtin(operator.getitem, TableType, ScratchType)
def _scratch(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    start = builder.gep(builder.bitcast(args[0], ir.IntType(8).as_pointer()), [args[1]])
    return builder.bitcast(start, context.get_value_type(signature.return_type))


def table_view(cls: type[Table]) -> Any:
    """Make the kernel `view(address, model)` that reads memory as a `cls` of the precision of `model`."""

    def view(address: Any, model: Any) -> Any:
        return address

    generated(view, lambda _, model: TableType(cls, getattr(model, "real", None) or model.dtype), reinterpret)
    return view
