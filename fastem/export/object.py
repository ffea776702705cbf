"""The object file: the kernels, the tables, and entry points that first test the CPU."""

import zlib

import numpy as np

from fastem.export.tables import Constants
from fastem.export.targets import Target
from fastem_kernels.entry import c_entry as entry
from fastem_kernels.entry.pipeline import BAD_ARGUMENT, UNSUPPORTED_CPU
from fastem_kernels.entry.self_test import SelfTest
from fastem_kernels.runtime import machine
from fastem_kernels.runtime.compiler import LOCK, portable_module
from fastem_kernels.runtime.image import HEADER_BYTES
from fastem_kernels.runtime.memory import ALIGNMENT

ENTRIES = ("estimate", "self_test", "self_test_in")

# CPUID takes tens of microseconds in a virtual machine, and the object may hold no state. So a workspace that has
# passed gets a mark, in the last word of its header.
ADMIT = """
define private i32 @admit(i8* %workspace) #0 {{
  %address = ptrtoint i8* %workspace to i64
  %low = and i64 %address, 7
  %odd = icmp ne i64 %low, 0
  %null = icmp eq i64 %address, 0
  %bad = or i1 %odd, %null
  br i1 %bad, label %refuse, label %look
refuse:
  ret i32 {bad_argument}
look:
  %cell = getelementptr i8, i8* %workspace, i64 {position}
  %place = bitcast i8* %cell to i64*
  {test}
pass:
  ret i32 1
}}
"""
X86_TEST = """%mark = load volatile i64, i64* %place
  %known = icmp eq i64 %mark, {mark}
  br i1 %known, label %pass, label %first
first:
  %leaf1 = call {{i32, i32, i32, i32}} {cpuid}(i32 1, i32 0)
  %ecx1 = extractvalue {{i32, i32, i32, i32}} %leaf1, 2
  %have1 = and i32 %ecx1, {needs[0]}
  %ok1 = icmp eq i32 %have1, {needs[0]}
  br i1 %ok1, label %second, label %lacking
second:
  %leaf7 = call {{i32, i32, i32, i32}} {cpuid}(i32 7, i32 0)
  %extended = call {{i32, i32, i32, i32}} {cpuid}(i32 2147483649, i32 0)
  %xcr = call {{i32, i32}} asm sideeffect "xgetbv", "={{ax}},={{dx}},{{cx}}"(i32 0)
  %ebx7 = extractvalue {{i32, i32, i32, i32}} %leaf7, 1
  %ecx8 = extractvalue {{i32, i32, i32, i32}} %extended, 2
  %state = extractvalue {{i32, i32}} %xcr, 0
  %have7 = and i32 %ebx7, {needs[1]}
  %have8 = and i32 %ecx8, {needs[2]}
  %saved = and i32 %state, {needs[3]}
  %ok7 = icmp eq i32 %have7, {needs[1]}
  %ok8 = icmp eq i32 %have8, {needs[2]}
  %ok9 = icmp eq i32 %saved, {needs[3]}
  %both = and i1 %ok7, %ok8
  %all = and i1 %both, %ok9
  br i1 %all, label %remember, label %lacking
lacking:
  ret i32 {unsupported}
remember:
  store i64 {mark}, i64* %place
  br label %pass"""
CPUID = 'asm sideeffect "cpuid", "={ax},={bx},={cx},={dx},{ax},{cx}"'
GUARDED = """
define i32 @{name}({parameters}) #0 {{
  %admitted = call i32 @admit(i8* %workspace)
  %good = icmp eq i32 %admitted, 1
  br i1 %good, label %run, label %stop
stop:
  ret i32 %admitted
run:
  {body}
  ret i32 %status
}}
"""
ON_STACK = """
define i32 @{name}_self_test() #0 {{
  %room = alloca i8, i64 {size}, align 64
  %cell = getelementptr i8, i8* %room, i64 {position}
  %place = bitcast i8* %cell to i64*
  store volatile i64 0, i64* %place
  %status = call i32 @{name}_self_test_in(i8* %room)
  ret i32 %status
}}
"""


class Object:
    """The sizes that the header states, and the machine code."""

    def __init__(self, test: SelfTest, real: np.dtype, name: str, target: Target) -> None:
        self.name, self.target, self.tables = name, target, Constants(test, real)
        self.workspace_bytes = self.tables.workspace_bytes
        self.self_test_bytes = self.workspace_bytes + -(-test.expected.nbytes // ALIGNMENT) * ALIGNMENT
        self._test, self._context = self.tables.method(SelfTest, "run"), self.tables.place(test.pipeline)
        self._estimate, self.tables.functions[self._estimate] = portable_module(
            entry.with_gains, entry.c_signature(entry.with_gains, real)
        )

    def _entry_points(self) -> str:
        """They are compiled for the oldest CPU of the architecture."""
        needs, position = self.target.needs, HEADER_BYTES - 8
        mark = 0x66617374 << 32 | zlib.crc32(self.target.name.encode())
        test = (
            X86_TEST.format(mark=mark, cpuid=CPUID, needs=needs, unsupported=UNSUPPORTED_CPU)
            if needs
            else "br label %pass"
        )
        arguments = "i8* %r, i32 %layout, double %noise, i8* %gain, i8* %h, i8* %err_var, i8* %workspace"
        checking = (
            f"%h = getelementptr i8, i8* %workspace, i64 {self.workspace_bytes}\n"
            f"  %wide = call i64 @{self._test}({self.tables.address}, i8* %h, i8* %workspace) noinline\n"
            "  %status = trunc i64 %wide to i32"
        )
        estimating = f"%status = call i32 @{self._estimate}({self._context}, {arguments}) noinline"
        plain = '"target-cpu"="x86-64" "target-features"="+sse2" "probe-stack"="inline-asm"' if needs else ""
        return "".join(
            [
                ADMIT.format(bad_argument=BAD_ARGUMENT, position=position, test=test),
                GUARDED.format(name=f"{self.name}_estimate", parameters=arguments, body=estimating),
                GUARDED.format(name=f"{self.name}_self_test_in", parameters="i8* %workspace", body=checking),
                ON_STACK.format(name=self.name, size=self.self_test_bytes, position=position),
                f"attributes #0 = {{ nounwind {plain} }}\n",
            ]
        )

    def code(self) -> bytes:
        """Link, optimise and assemble."""
        typed = {
            self._estimate: "i32 @{}(i8*, i8*, i32, double, i8*, i8*, i8*, i8*)",
            self._test: "i64 @{}(i8*, i8*, i8*)",
        }
        declared = [f"declare {typed.get(symbol, 'void @{}()').format(symbol)}" for symbol in self.tables.functions]
        tables = "\n".join(self.tables.lines).replace(f"void ()* @{self._test}", "i64 (i8*, i8*, i8*)* @" + self._test)
        texts = ["\n".join([*declared, tables, self._entry_points()]), *self.tables.functions.values()]
        with LOCK:
            target = machine.target_machine(self.target.triple, self.target.cpu, "")
            module = machine.linked(texts, [f"{self.name}_{name}" for name in ENTRIES], target)
            return bytes(target.emit_object(machine.optimised(module, target)))
