"""The object file: the kernels, the tables, and entry points that first test the CPU."""

import re
from typing import Any

import numba
import numpy as np

from fastem.export import x86
from fastem.export.products import Output, Product
from fastem.export.stack import stack_bytes
from fastem.export.tables import Constants
from fastem.export.targets import Target
from fastem_kernels.entry.self_test import SelfTest
from fastem_kernels.entry.status import BAD_ARGUMENT, UNSUPPORTED_CPU
from fastem_kernels.runtime import machine
from fastem_kernels.runtime.compiler import exclusive, portable_module
from fastem_kernels.runtime.memory import ALIGNMENT, Bytes
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import TableType, cells, method_signature

MOST_STACK = 2**16  # that the self-test takes: a thread of musl has twice that

ANY_CPU = "define private i1 @cpu_serves() #0 {\n  ret i1 true\n}\n"
GUARDED = """
define i32 @{name}({parameters}) #0 {{
  %control = alloca i32
  %address = ptrtoint i8* %workspace to i64
  %low = and i64 %address, 7
  %odd = icmp ne i64 %low, 0
  %null = icmp eq i64 %address, 0
  %bad = or i1 %odd, %null
  br i1 %bad, label %refuse, label %look
refuse:
  ret i32 {bad_argument}
look:
  %good = call i1 @cpu_serves()
  br i1 %good, label %run, label %lacking
lacking:
  ret i32 {unsupported}
run:
  {enter}
  {body}
  {leave}
  %status = trunc i64 %wide to i32
  ret i32 %status
}}
"""
ON_STACK = """
define i32 @{name}_self_test() #0 {{
  %room = alloca i8, i64 {size}, align 64
  %status = call i32 @{name}_self_test_in(i8* %room)
  ret i32 %status
}}
"""
IN_STATIC = """
@room = private global [{size} x i8] zeroinitializer, align 64
@busy = private global i32 0
define i32 @{name}_self_test() #0 {{
  br label %wait
wait:
  %was = atomicrmw xchg i32* @busy, i32 1 acquire
  %free = icmp eq i32 %was, 0
  br i1 %free, label %run, label %wait
run:
  %status = call i32 @{name}_self_test_in(i8* bitcast ([{size} x i8]* @room to i8*))
  store atomic i32 0, i32* @busy release, align 4
  ret i32 %status
}}
"""
FACTS = """
@prior_id = private constant [{length} x i8] c"{prior_id}\\00"
define i8* @{name}_prior_id() #0 {{
  ret i8* bitcast ([{length} x i8]* @prior_id to i8*)
}}
define i64 @{name}_workspace_bytes() #0 {{
  ret i64 {room}
}}
define i32 @{name}_passes(i64* %workspace) #0 {{
  %at = getelementptr i64, i64* %workspace, i64 {cell}
  %wide = load i64, i64* %at
  %passes = trunc i64 %wide to i32
  ret i32 %passes
}}
"""
EXPORTED = ("self_test", "self_test_in", "prior_id", "workspace_bytes", "passes")


def _kind(value: Any) -> str:
    return "i32" if isinstance(value, int) else "double" if isinstance(value, float) else "i8*"


class Object:
    """The sizes that the header states, and the machine code."""

    def __init__(self, product: Product, name: str, target: Target) -> None:
        self.product, self.name, self.target = product, name, target
        self.tables = tables = Constants(product.test, product.real)
        subject = TableType(type(product.test.subject), numba.from_dtype(product.real))
        self._kernel, tables.functions[self._kernel] = portable_module(
            product.kernel, method_signature(subject, product.kernel)
        )
        self._judge, self.workspace_bytes = tables.method(SelfTest, "judge"), tables.workspace_bytes
        self._outputs, self.self_test_bytes = dict[str, int](), self.workspace_bytes
        for key, value in product.arguments.items():
            if isinstance(value, Output):
                self._outputs[key] = self.self_test_bytes
                self.self_test_bytes += -(-value.n_bytes // ALIGNMENT) * ALIGNMENT
        self.prior_id = product.prior.identifier if product.prior else ""
        self.code, self.stack_bytes = self._assemble()

    def _call(self, result: str, arguments: list[str]) -> str:
        subject = self.tables.place(self.product.test.subject)
        return f"%{result} = call i64 @{self._kernel}({', '.join([subject, 'i8* %workspace', *arguments])}) noinline"

    def _forwarding(self) -> str:
        """The body of the entry point."""
        kinds = {key: _kind(value) for key, value in self.product.arguments.items()}
        lines = [f"%{key}.wide = sext i32 %{key} to i64" for key, kind in kinds.items() if kind == "i32"]
        arguments = [f"i64 %{key}.wide" if kind == "i32" else f"{kind} %{key}" for key, kind in kinds.items()]
        return "\n  ".join([*lines, self._call("wide", arguments)])

    def _constant(self, key: str, value: Any) -> str:
        if isinstance(value, np.ndarray):
            return str(self.tables.word(value, Bytes))
        if isinstance(value, float):
            return f"double 0x{int(np.float64(value).view(np.uint64)):016X}"
        return "i8* null" if value is None else f"i8* %{key}" if isinstance(value, Output) else f"i64 {value}"

    def _checking(self) -> str:
        """And that of the self-test."""
        lines = [f"%{key} = getelementptr i8, i8* %workspace, i64 {at}" for key, at in self._outputs.items()]
        lines += [
            self._call("found", [self._constant(*item) for item in self.product.arguments.items()]),
            "%done = icmp sgt i64 %found, 0\n  br i1 %done, label %judge, label %end\njudge:",
            f"%verdict = call i64 @{self._judge}({self.tables.address}, i8* %{next(iter(self._outputs))}) noinline",
            "br label %end\nend:\n  %wide = phi i64 [%found, %run], [%verdict, %judge]",
        ]
        return "\n  ".join(lines)

    def _entry_points(self) -> str:
        """They are compiled for the oldest CPU of the architecture."""
        target, is_x86 = self.target, self.target.architecture == "x86_64"
        common = {"bad_argument": BAD_ARGUMENT, "unsupported": UNSUPPORTED_CPU}
        guard = common | {"enter": x86.ENTER * is_x86, "leave": x86.LEAVE * is_x86}
        parameters = ", ".join(f"{_kind(value)} %{key}" for key, value in self.product.arguments.items())
        attributes = '"target-cpu"="x86-64" "target-features"="+sse2"' * is_x86
        attributes += ' "frame-pointer"="all"' * (target.system == "windows")  # or a leaf would get no unwind data
        attributes += ' "probe-stack"="inline-asm"' * (is_x86 and target.system == "linux")
        parts = [
            x86.support(target) * is_x86,
            x86.cpu_test(target.needs) if target.needs else ANY_CPU,
            FACTS.format(
                name=self.name,
                prior_id=self.prior_id,
                length=len(self.prior_id) + 1,
                room=self.workspace_bytes,
                cell=cells(Slot)["n_iter" if self.product.verb == "estimate" else "n_passes"][0],
            ),
            GUARDED.format(
                name=f"{self.name}_{self.product.verb}",
                parameters=f"{parameters}, i8* %workspace",
                body=self._forwarding(),
                **guard,
            ),
            GUARDED.format(
                name=f"{self.name}_self_test_in", parameters="i8* %workspace", body=self._checking(), **guard
            ),
            (ON_STACK if self.self_test_bytes <= MOST_STACK else IN_STATIC).format(
                name=self.name, size=self.self_test_bytes
            ),
            f"attributes #0 = {{ nounwind uwtable {attributes} }}\n",
        ]
        return "".join(parts)

    def _assemble(self) -> tuple[bytes, int]:
        """Link and optimise. Returns the object and its stack. Each function gets unwind data."""
        kinds = ", ".join(_kind(value).replace("i32", "i64") for value in self.product.arguments.values())
        typed, entries = {self._kernel: f"i8*, i8*, {kinds}", self._judge: "i8*, i8*"}, self._entry_points()
        declared = [
            f"declare i64 @{symbol}({typed[symbol]})" if symbol in typed else f"declare void @{symbol}()"
            for symbol in self.tables.functions
        ]
        tables = "\n".join(self.tables.lines)
        for symbol, parameters in typed.items():
            tables = tables.replace(f"void ()* @{symbol}", f"i64 ({parameters})* @{symbol}")
        kernels = [
            re.sub(rf"(?m)^define .*@{symbol}\(.*\)", r"\g<0> uwtable", text, count=1)
            for symbol, text in self.tables.functions.items()
        ]
        kept = [x86.PROBE, *(f"{self.name}_{verb}" for verb in (self.product.verb, *EXPORTED))]
        with exclusive():
            target = machine.target_machine(self.target.triple, self.target.cpu, "")
            module = machine.linked(["\n".join([*declared, tables, entries]), *kernels], kept, target)
            machine.optimised(module, target)
            if self.target.system == "windows":
                module.get_function(x86.PROBE).linkage = "internal"
            assembly = target.emit_assembly(module.clone())
            return bytes(target.emit_object(module)), stack_bytes(assembly, f"{self.name}_self_test")
