"""Every use of Numba's private interfaces.

The typing templates are needed. The rest translates a kernel to LLVM IR by Numba's own stages, without the passes,
wrappers and machine code that Numba would make for every callee. If any of it is missing, has other
parameters, or computes a probe wrongly, `numba.cfunc` serves.
"""

import copy
import importlib
import inspect
import operator
import re
from collections.abc import Callable
from functools import cache, cached_property
from types import SimpleNamespace
from typing import Any

from llvmlite import ir
from numba import types

try:
    from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, Signature, infer_global
except ImportError as error:
    raise ImportError(f"this Numba lacks an interface that fastem needs ({error}); install an earlier one") from error

__all__ = ["AbstractTemplate", "AttributeTemplate", "Signature", "infer_global"]

NEEDS = (
    "bytecode:ByteCode",
    "bytecode:FunctionIdentity",
    "callconv:create_error_model",
    "cgutils:alloca_once_value",
    "cgutils:make_anonymous_struct",
    "cgutils:unpack_tuple",
    "compiler:Flags",
    "compiler_lock:global_compiler_lock",
    "cpu_options:FastMathOptions",
    "funcdesc:PythonFunctionDescriptor",
    "interpreter:Interpreter",
    "ir:Assign",
    "ir:Const",
    "ir:Global",
    "lowering:Lower",
    "registry:cpu_target",
    "rewrites.static_getitem:RewriteConstGetitems",
    "targetconfig:ConfigStack",
    "typed_passes:type_inference_stage",
)
# The methods that are called or overridden, with the parameters that are passed.
CALLS = {
    "base:BaseContext.call_internal_no_propagate": "self builder fndesc sig args",
    "base:BaseContext.get_abi_sizeof": "self ty",
    "base:BaseContext.get_function": "self fn sig",
    "base:BaseContext.push_code_library": "self lib",
    "base:BaseContext.subtarget": "self",
    "bytecode:FunctionIdentity.from_function": "pyfunc",
    "callconv:create_error_model": "model_name context",
    "funcdesc:PythonFunctionDescriptor.from_specialized_function": (
        "func_ir typemap restype calltypes mangler inline noalias abi_tags"
    ),
    "interpreter:Interpreter.interpret": "self bytecode",
    "interpreter:Interpreter.post_process": "self peepholes func_ir",
    "lowering:Lower.__init__": "self context library fndesc func_ir metadata",
    "lowering:Lower._cast_var": "self var ty",
    "lowering:Lower.loadvar": "self name",
    "lowering:Lower.lower_binop": "self resty expr op",
    "lowering:Lower.lower_expr": "self resty expr",
    "lowering:Lower.typeof": "self varname",
    "rewrites.static_getitem:RewriteConstGetitems.match": "self func_ir block typemap calltypes",
    "typed_passes:type_inference_stage": "typingctx targetctx interp args return_type",
    "typing.context:BaseContext.resolve_function_type": "self func args kws",
}


def _find(name: str) -> Any:
    module, _, attribute = name.partition(":")
    try:
        return operator.attrgetter(attribute)(importlib.import_module(f"numba.core.{module}"))
    except (ImportError, AttributeError):
        return None


def _takes(name: str, passed: list[str]) -> bool:
    """Whether a function starts with these parameters, and needs no others."""
    try:
        found = inspect.signature(_find(name))
        found.bind(*passed)
    except (TypeError, ValueError):
        return False
    return list(found.parameters)[: len(passed)] == passed


MISSING = [f"numba.core.{name}" for name in NEEDS if _find(name) is None]
MISSING += [f"numba.core.{name}" for name, passed in CALLS.items() if not _takes(name, passed.split())]
core = SimpleNamespace(**{name.partition(":")[2]: _find(name) for name in NEEDS})
compiler_lock = getattr(core.global_compiler_lock, "_lock", None)
BUILTINS: dict[str, Any] = {"int": types.int64}  # in place of those that Numba would compile for each use
INDEX, PAIR = ir.IntType(64), ("pair_first", "pair_second")


class Translation:
    """A function for some argument types. It is typed at once, and lowered on demand. It is its own code library."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...], result: Any, fastmath: Any) -> None:
        identity, self.context = core.FunctionIdentity.from_function(function), _context(fastmath)
        self.code = _interpreter()(identity).interpret(core.ByteCode(identity))
        # Of Numba's post-processing, only this is read: no kernel has an object to free.
        self.code.generator_info = None
        for block in self.code.blocks.values():
            for step in block.find_insts(core.Assign):  # a global would fix the type of the variable that takes it
                if isinstance(step.value, core.Global) and isinstance(step.value.value, int | float):
                    step.value = core.Const(step.value.value, step.loc)
                elif isinstance(step.value, core.Global) and step.value.name in BUILTINS:
                    step.value.value = BUILTINS[step.value.name]
            if (rewrite := core.RewriteConstGetitems()).match(self.code, block, None, None):  # for mixed tuples
                block.body = rewrite.apply().body
        self.typing = core.type_inference_stage(self.context.typing_context, self.context, self.code, arguments, result)
        self.signature = self.typing.return_type(*arguments)
        self.text = ""
        self.callees: dict[Any, None] = {}

    @cached_property
    def descriptor(self) -> Any:
        """Lower the function, and return what a call needs."""
        kinds, result, calls = self.typing.typemap, self.typing.return_type, self.typing.calltypes
        descriptor = core.PythonFunctionDescriptor.from_specialized_function(
            self.code, kinds, result, calls, mangler=self.context.mangler, inline=True, noalias=False, abi_tags=()
        )
        with self.context.push_code_library(self):
            _lowering()(self.context, self, descriptor, self.code, metadata={}).lower()
        del self.code, self.typing  # the garbage collector would walk them for as long as the process lives
        return descriptor

    def create_ir_module(self, name: str) -> Any:
        """As a code library. Numba's own would ask LLVM for the triple, and wait while that works on other code."""
        return ir.Module()

    def add_ir_module(self, module: Any) -> None:
        """As a code library."""
        self.text = self.text or str(module)

    def add_linking_library(self, library: Any) -> None:
        """As a code library. No kernel allocates, so Numba's runtime is left out."""
        if getattr(library, "name", None) != "nrt":
            self.callees[library] = None

    def get_llvm_str(self) -> str:
        """As a code library."""
        return self.text

    def call(self, context: Any, builder: Any, arguments: Any) -> Any:
        """Emit a call. Kernels raise nothing, so its status is dropped."""
        context.add_linking_libs([self])
        return context.call_internal_no_propagate(builder, self.descriptor, self.signature, arguments)[1]

    def libraries(self) -> dict[Any, None]:
        """This one and all that it calls."""
        found: dict[Any, None] = {self: None}
        for callee in self.callees:
            found |= callee.libraries() if isinstance(callee, Translation) else {callee: None}
        return found


@cache
def _context(fastmath: tuple[str, ...]) -> Any:
    target = core.cpu_target.target_context
    target.refresh()
    typing = copy.copy(target.typing_context)  # it remembers each call's signature, which Numba would search anew
    search = target.typing_context.resolve_function_type
    recall = cache(lambda function, args: search(function, args, {}))
    typing.resolve_function_type = lambda f, args, named: (
        search(f, args, named) if named or isinstance(f, str) else recall(f, tuple(args))
    )
    flags = {"fastmath": core.FastMathOptions(set(fastmath)), "error_model": core.create_error_model("numpy", target)}
    context = target.subtarget(**flags, enable_nrt=False, typing_context=typing)
    return context.subtarget(get_abi_sizeof=cache(context.get_abi_sizeof), get_function=cache(context.get_function))


@cache
def _interpreter() -> Any:
    class Interpreter(core.Interpreter):  # type: ignore[name-defined]
        """Does not search for `with` blocks and dictionaries, which no kernel has."""

        def post_process(self, peepholes: Any, code: Any) -> Any:
            return super().post_process([p for p in peepholes if not re.search("_with_|_dict_", p.__name__)], code)

    return Interpreter


def _next(builder: Any, counter: Any, stop: Any, step: Any) -> Any:
    """The next index of a range, and whether it lies inside."""
    index = builder.load(counter)
    builder.store(builder.add(index, step, flags=["nsw"]), counter)
    rising = builder.icmp_signed(">", step, INDEX(0))
    inside = builder.select(rising, builder.icmp_signed("<", index, stop), builder.icmp_signed(">", index, stop))
    return core.make_anonymous_struct(builder, (index, inside))


@cache
def _lowering() -> Any:
    class Lowering(core.Lower):  # type: ignore[name-defined]
        """Takes an operator's signature from type inference, and counts through a range in few instructions."""

        def lower_expr(self, result: Any, expression: Any) -> Any:
            called = expression.op == "call" and getattr(self.typeof(expression.func.name), "typing_key", None)
            if called is range and result == types.range_state64_type:
                bounds = [self._cast_var(bound, types.int64) for bound in expression.args]
                bounds = [INDEX(0)] * (len(bounds) == 1) + bounds + [INDEX(1)]
                return core.make_anonymous_struct(self.builder, bounds[:3])
            if result == types.range_iter64_type and expression.op == "getiter":
                start, stop, step = core.unpack_tuple(self.builder, self.loadvar(expression.value.name), 3)
                counter = core.alloca_once_value(self.builder, start)
                return core.make_anonymous_struct(self.builder, (counter, stop, step, counter))  # the last is not used
            if expression.op == "iternext" and self.typeof(expression.value.name) == types.range_iter64_type:
                return _next(self.builder, *core.unpack_tuple(self.builder, self.loadvar(expression.value.name), 3))
            if expression.op in PAIR:
                return self.builder.extract_value(self.loadvar(expression.value.name), PAIR.index(expression.op))
            return super().lower_expr(result, expression)

        def lower_binop(self, result: Any, expression: Any, operation: Any) -> Any:
            signature = self.fndesc.calltypes[expression]
            if operation is operator.pow or signature.args[0] == types.boolean:
                return super().lower_binop(result, expression, operation)
            sides = zip((expression.lhs, expression.rhs), signature.args, strict=True)
            values = [self._cast_var(side, kind) for side, kind in sides]
            value = self.context.get_function(operation, signature)(self.builder, values)
            return self.context.cast(self.builder, value, signature.return_type, result)

    return Lowering


translate = cache(Translation)


def c_modules(function: Callable[..., Any], signature: Any, symbol: str, fastmath: tuple[str, ...]) -> list[str]:
    """The IR of a function with the C calling convention, then that of each function that it calls."""
    flags = core.Flags()
    flags.error_model, flags.forceinline, flags.nrt = "numpy", True, False
    with core.global_compiler_lock, core.ConfigStack().enter(flags):
        context = _context(fastmath)
        context.refresh()
        body = translate(function, signature.args, signature.return_type, fastmath)
        module, kinds = ir.Module(), map(context.get_value_type, signature.args)
        wrapper = ir.Function(
            module, ir.FunctionType(context.get_value_type(signature.return_type), list(kinds)), symbol
        )
        builder = ir.IRBuilder(wrapper.append_basic_block())
        builder.ret(context.call_internal_no_propagate(builder, body.descriptor, body.signature, wrapper.args)[1])
        return [str(module), *(library.get_llvm_str() for library in body.libraries())]
