"""Explicit SIMD vectors of 16 lanes.

Compiled, a `Vec` is an LLVM vector, which the back end splits into whatever registers the CPU
has. In Python it is a number type that counts its own arithmetic, which is how the cost model
is checked. Each primitive stands here twice: its meaning in NumPy, then its code.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model

from fastem_kernels.runtime.compiler import FASTMATH, generated
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.private import AbstractTemplate, infer_global
from fastem_kernels.runtime.slices import Function

LANES = 16
_INDEX = ir.IntType(32)


def _counted(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    def method(self: "Vec", other: "Vec | float") -> "Vec":
        Vec.flops += LANES
        a, b = self.lanes, _lanes(other, self)
        return Vec(operation(b, a) if reflected else operation(a, b))

    return method


class Vec:
    """Sixteen real numbers. `flops` counts + − × ÷ and √; selections and moves are free."""

    flops: ClassVar[int] = 0
    __array_ufunc__ = None  # NumPy scalars defer to the reflected operators

    def __init__(self, lanes: Any) -> None:
        self.lanes = lanes

    __add__ = _counted(operator.add)
    __sub__ = _counted(operator.sub)
    __mul__ = _counted(operator.mul)
    __truediv__ = _counted(operator.truediv)
    __radd__ = _counted(operator.add, True)
    __rsub__ = _counted(operator.sub, True)
    __rmul__ = _counted(operator.mul, True)
    __rtruediv__ = _counted(operator.truediv, True)

    def __neg__(self) -> "Vec":
        return Vec(-self.lanes)


def _lanes(x: Vec | float, like: Vec) -> Any:
    return x.lanes if isinstance(x, Vec) else like.lanes.dtype.type(x)


class VecType(types.Type):
    """The compiled type of a `Vec`."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"vec({dtype})")


@register_model(VecType)
class _VecModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vec: VecType) -> None:
        element = manager.lookup(vec.dtype).get_value_type()
        super().__init__(manager, vec, ir.VectorType(element, LANES))


class Emitter:
    """Writes the LLVM instructions of one primitive."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context, self.builder = context, builder
        self.types, self.values = signature.args, values
        self.dtype = _element(*self.types)
        self.bits = self.dtype.bitwidth
        self.vector = context.get_value_type(VecType(self.dtype))
        self.integers = ir.VectorType(ir.IntType(self.bits), LANES)

    def spread(self, scalar: Any) -> Any:
        """Repeat a scalar in every lane."""
        empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
        return self.shuffle(self.builder.insert_element(empty, scalar, _INDEX(0)), [0] * LANES)

    def shuffle(self, a: Any, order: Any, b: Any = None) -> Any:
        """Pick lanes of `a`, and of `b` numbered from 16."""
        mask = ir.Constant(ir.VectorType(_INDEX, LANES), [int(i) for i in order])
        return self.builder.shuffle_vector(a, a if b is None else b, mask)

    def __getitem__(self, i: int) -> Any:
        """Return argument i as a vector of the primitive's precision."""
        value, kind = self.values[i], self.types[i]
        if not isinstance(kind, VecType):
            return self.spread(self.context.cast(self.builder, value, kind, self.dtype))
        if kind.dtype == self.dtype:
            return value
        return (self.builder.fpext if self.bits == 64 else self.builder.fptrunc)(value, self.vector)

    def address(self) -> Any:
        """Return a vector pointer to element `values[1]` of the array `values[0]`."""
        element = self.builder.gep(self.values[0], [self.values[1]])
        return self.builder.bitcast(element, self.vector.as_pointer())

    def call(self, name: str, *args: Any) -> Any:
        """Call an elementwise LLVM intrinsic."""
        kind = ir.FunctionType(self.vector, [self.vector] * len(args))
        name = f"llvm.{name}.v{LANES}f{self.bits}"
        module = self.builder.module
        return self.builder.call(module.globals.get(name) or ir.Function(module, kind, name), args)

    def less(self, a: Any, b: Any) -> Any:
        """Compare lanes; false where either is NaN."""
        return self.builder.fcmp_ordered("<", a, b)

    def halve(self, combine: Callable[[Any, Any], Any]) -> Any:
        """Reduce argument 0 to a float64 scalar."""
        x = self[0]
        for span in (8, 4, 2, 1):
            x = combine(x, self.shuffle(x, np.arange(LANES) ^ span))
        first = self.builder.extract_element(x, _INDEX(0))
        return self.context.cast(self.builder, first, self.dtype, types.float64)


def _element(*args: Any) -> Any:
    """The precision of an operation is that of its first vector or array."""
    return next((a.dtype for a in args if isinstance(a, VecType | types.CPointer)), None)


def primitive(emit: Callable[[Emitter], Any], result: Any = None) -> Callable[[Function], Function]:
    """Give a Python function its code. The result is a vector unless `result` names a type."""

    def register(function: Function) -> Function:
        generated(function, lambda *args: result or VecType(_element(*args)), lambda *call: emit(Emitter(*call)))
        return function

    return register


def _operator(function: Any, instruction: str, *patterns: Any) -> None:
    @infer_global(function)
    class Typing(AbstractTemplate):
        def generic(self, args: Any, _: Any) -> Any:
            vectors = [a for a in args if isinstance(a, VecType)]
            return vectors[0](*map(types.unliteral, args)) if vectors else None

    def emit(*call: Any) -> Any:
        e = Emitter(*call)
        return getattr(e.builder, instruction)(*(e[i] for i in range(len(e.values))), flags=FASTMATH)

    for pattern in patterns:
        lower_builtin(function, *pattern)(emit)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    for _function in (getattr(operator, _name), getattr(operator, "i" + _name)):
        _operator(_function, _instruction, (VecType, VecType), (VecType, types.Number), (types.Number, VecType))
_operator(operator.neg, "fneg", (VecType,))


@primitive(lambda e: e.builder.load(e.address(), align=e.bits // 8))
def load(x: Reals, i: int) -> Vec:
    """Read x[i : i + 16]."""
    return Vec(x[i : i + LANES].reshape(LANES).copy())


def _emit_store(e: Emitter) -> Any:
    e.builder.store(e[2], e.address(), align=e.bits // 8)
    return e.context.get_dummy_value()


@primitive(_emit_store, types.none)
def store(x: Reals, i: int, v: Vec | float) -> None:
    """Write x[i : i + 16], in the precision of x."""
    x[i : i + LANES].reshape(LANES)[:] = v.lanes if isinstance(v, Vec) else v


@primitive(lambda e: e[1])
def like(model: Reals | Vec, v: Vec | float) -> Vec:
    """Return `v` as a vector in the precision of `model`."""
    dtype = model.lanes.dtype if isinstance(model, Vec) else model.dtype
    return Vec(np.full(LANES, v.lanes if isinstance(v, Vec) else v, dtype))


@primitive(lambda e: ir.IntType(1)(e.bits == 64), types.boolean)
def is_double(x: Reals | Vec) -> bool:
    """Tell the precision, at compile time."""
    return bool((x.lanes if isinstance(x, Vec) else x).dtype == np.float64)


@primitive(lambda e: e.builder.select(e.less(e[0], e[1]), e[2], e[3]))
def if_less(a: Vec, b: Vec | float, then: Vec | float, otherwise: Vec | float) -> Vec:
    """Choose lane by lane. NaN is not less than anything."""
    return Vec(np.where(a.lanes < _lanes(b, a), _lanes(then, a), _lanes(otherwise, a)))


@primitive(lambda e: e.builder.select(e.less(e[0], e[1]), e[0], e[1]))
def minimum(a: Vec, b: Vec | float) -> Vec:
    """The smaller lanes; `b` where either is NaN."""
    return if_less(a, b, a, b)


@primitive(lambda e: e.builder.select(e.less(e[1], e[0]), e[0], e[1]))
def maximum(a: Vec, b: Vec | float) -> Vec:
    """The larger lanes; `b` where either is NaN."""
    return if_less(like(a, b), a, a, b)


@primitive(lambda e: e.call("fabs", e[0]))
def absolute(x: Vec) -> Vec:
    """The magnitude of each lane."""
    return Vec(abs(x.lanes))


@primitive(lambda e: e.builder.fmul(e[0], e[1]))
def rescaled(x: Vec, unit: float) -> Vec:
    """x in other units, on its way out. That is not counted as work."""
    return Vec(x.lanes * _lanes(unit, x))


@primitive(lambda e: e.call("fmuladd", e[0], e[1], e[2]))
def fused(a: Vec, b: Vec, c: Vec) -> Vec:
    """a·b + c. Of a sum of two products the compiler may fuse either; this one rounds alike wherever it is inlined."""
    return a * b + c


@primitive(lambda e: e.call("sqrt", e[0]))
def sqrt(x: Vec) -> Vec:
    """The square root of each lane."""
    Vec.flops += LANES
    return Vec(np.sqrt(x.lanes))


@primitive(lambda e: e.call("rint", e[0]))
def nearest(x: Vec) -> Vec:
    """Round each lane to an integer."""
    return Vec(np.rint(x.lanes))


def _emit_first(e: Emitter) -> Any:
    lane = ir.Constant(e.vector, [float(i) for i in range(LANES)])
    return e.builder.select(e.less(lane, e[1]), e[0], ir.Constant(e.vector, None))


@primitive(_emit_first)
def first_lanes(x: Vec, count: int) -> Vec:
    """Zero all but the first `count` lanes."""
    return Vec(np.where(np.arange(LANES) < count, x.lanes, 0))


@primitive(lambda e: e.halve(e.builder.fadd), types.float64)
def total(x: Vec) -> float:
    """Add up the lanes. Counted as 16 additions."""
    Vec.flops += LANES
    return float(x.lanes.sum())


@primitive(lambda e: e.halve(lambda a, b: e.builder.select(e.less(b, a), a, b)), types.float64)
def largest(x: Vec) -> float:
    """The largest lane."""
    return float(x.lanes.max())


def shuffle(order: Any) -> Callable[[Vec, Vec], Vec]:
    """Make the primitive that picks these lanes of two vectors, the second numbered from 16."""

    @primitive(lambda e: e.shuffle(e[0], order, e[1]))
    def pick(a: Vec, b: Vec) -> Vec:
        return Vec(np.concatenate([a.lanes, b.lanes])[order])

    return pick


def polynomial(single: tuple[float, ...], double: tuple[float, ...] = ()) -> Callable[[Vec], Vec]:
    """Make the primitive for a polynomial, constant term first, with a degree for each precision."""
    double = double or single

    def emit(e: Emitter) -> Any:
        *lower, value = (ir.Constant(e.vector, [c] * LANES) for c in (double if e.bits == 64 else single))
        for c in reversed(lower):
            value = e.builder.fadd(e.builder.fmul(value, e[0], flags=FASTMATH), c, flags=FASTMATH)
        return value

    @primitive(emit)
    def horner(x: Vec) -> Vec:
        *lower, top = double if is_double(x) else single
        value = like(x, top)
        for c in reversed(lower):
            value = value * x + c
        return value

    return horner


def _float_format(e: Emitter) -> tuple[int, int]:
    return (52, 1023) if e.bits == 64 else (23, 127)


def _emit_power_of_two(e: Emitter) -> Any:
    # Adding 2^mantissa leaves the biased exponent in the lowest bits, with no conversion.
    mantissa, bias = _float_format(e)
    biased = e.builder.fadd(e[0], ir.Constant(e.vector, [math.ldexp(1, mantissa) + bias] * LANES))
    moved = e.builder.shl(e.builder.bitcast(biased, e.integers), ir.Constant(e.integers, [mantissa] * LANES))
    return e.builder.bitcast(moved, e.vector)


@primitive(_emit_power_of_two)
def power_of_two(n: Vec) -> Vec:
    """2ⁿ for integer lanes within the range of normal numbers."""
    return Vec(np.exp2(n.lanes))


def _emit_exponent(e: Emitter) -> Any:
    mantissa, bias = _float_format(e)
    field = e.builder.lshr(e.builder.bitcast(e[0], e.integers), ir.Constant(e.integers, [mantissa] * LANES))
    return e.builder.sitofp(e.builder.sub(field, ir.Constant(e.integers, [bias] * LANES)), e.vector)


@primitive(_emit_exponent)
def exponent(x: Vec) -> Vec:
    """⌊log₂ x⌋ for positive normal lanes."""
    return Vec((np.frexp(x.lanes)[1] - 1).astype(x.lanes.dtype))
