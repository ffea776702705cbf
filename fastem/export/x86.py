"""What an x86 object needs beside its kernels: the test of the CPU, the floating-point mode, and Windows' stack.

Instructions that LLVM has no name for are given as bytes, since llvmlite can assemble only for the host's architecture.
"""

from fastem.export.targets import Target

# Lanes that are discarded may overflow or divide by zero. So the host's traps, rounding and flags are set aside.
MXCSR = "declare void @llvm.x86.sse.stmxcsr(i8*)\ndeclare void @llvm.x86.sse.ldmxcsr(i8*)\n"
ENTER = """%word = bitcast i32* %control to i8*
  call void @llvm.x86.sse.stmxcsr(i8* %word)
  %hosts = load volatile i32, i32* %control
  store volatile i32 8064, i32* %control
  call void @llvm.x86.sse.ldmxcsr(i8* %word)"""
LEAVE = "store volatile i32 %hosts, i32* %control\n  call void @llvm.x86.sse.ldmxcsr(i8* %word)"
# CPUID takes tens of microseconds in a virtual machine, so a CPU that has passed is remembered.
CPU_TEST = """
@passed = private global i8 0
define private i1 @cpu_serves() #0 {{
  %mark = load atomic i8, i8* @passed monotonic, align 1
  %known = icmp ne i8 %mark, 0
  br i1 %known, label %pass, label %test0
{tests}
test4:
  store atomic i8 1, i8* @passed monotonic, align 1
  br label %pass
lacking:
  ret i1 false
pass:
  ret i1 true
}}
"""
ONE_TEST = """test{i}:
  %bits{i} = call i32 @features{i}()
  %have{i} = and i32 %bits{i}, {needed}
  %ok{i} = icmp eq i32 %have{i}, {needed}
  br i1 %ok{i}, label %test{after}, label %lacking"""
CPUID = "4989d8 b8{} 31c9 0fa2 {} 4c89c3 c3"  # r8 ← rbx; eax ← the leaf; ecx ← 0; cpuid; eax ← a result; rbx ← r8; ret
FEATURES = (  # in the order of `Target.needs`, whose first says that XGETBV exists
    CPUID.format("01000000", "89c8"),
    CPUID.format("07000000", "89d8"),
    CPUID.format("01000080", "89c8"),
    "31c9 0f01d0 c3",  # ecx ← 0; xgetbv; ret
)
# Windows grows a stack only page by page. Each compiler's library names the routine for that otherwise, so the object
# has its own: it touches the RAX bytes below the stack pointer, and keeps all registers.
PROBE = "___chkstk_ms"
PROBE_CODE = (
    "50 51 488d4c2418"  # push rax; push rcx; rcx ← the caller's stack pointer
    "483d00100000 7212 4881e900100000 488501 482d00100000 ebe6"  # while rax ≥ 4096: touch the next page
    "4829c1 488501 59 58 c3"  # touch the rest; pop rcx; pop rax; ret
)


def _function(head: str, code: str) -> str:
    escaped = "\\" + bytes.fromhex(code).hex("\\")
    prologue = f'[{len(escaped) // 3} x i8] c"{escaped}"'
    return f"define {head}() naked noinline optnone nounwind prologue {prologue} {{\n  unreachable\n}}\n"


def cpu_test(needs: tuple[int, ...]) -> str:
    """The IR of `cpu_serves`."""
    tests = "\n".join(ONE_TEST.format(i=i, after=i + 1, needed=needed) for i, needed in enumerate(needs))
    readers = "".join(_function(f"private i32 @features{i}", code) for i, code in enumerate(FEATURES))
    return readers + CPU_TEST.format(tests=tests)


def support(target: Target) -> str:
    """The declarations for ENTER and LEAVE, and on Windows the probe."""
    return MXCSR + _function(f"void @{PROBE}", PROBE_CODE) * (target.system == "windows")
