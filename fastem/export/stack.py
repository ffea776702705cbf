"""A bound on the stack of an export, from its assembly. No kernel is recursive, so the sum of all frames is one."""

import re

SLACK = 8 + 64  # of a frame: the return address, and alignment
RED_ZONE = 128  # what a function that calls no other may use below the stack pointer
GROWTH = (  # each instruction that lowers the stack pointer, and the unit of its number
    (r"subq\s+\$(\d+), %r(?:sp|11)\b", 1),
    (r"addq\s+\$-(\d+), %r(?:sp|11)\b", 1),
    (r"movl\s+\$(\d+), %eax\n\s*callq\s+___chkstk_ms", 1),
    (r"sub\s+(?:sp|x9), (?:sp|x9), #(\d+)\s*(?:$|//|;)", 1),
    (r"sub\s+(?:sp|x9), (?:sp|x9), #(\d+), lsl #12", 4096),
    (r"\[sp, #-(\d+)\]!", 1),
)


def stack_bytes(assembly: str, left_out: str) -> int:
    """Of all functions but the one of this name."""
    total = RED_ZONE
    for function in re.split(r"\.cfi_endproc|\.seh_endproc", assembly):
        if not re.search(rf"(?m)^_?{left_out}:", function):
            total += SLACK + 8 * function.count("pushq")
            total += sum(unit * int(n) for pattern, unit in GROWTH for n in re.findall(pattern, function, re.M))
    return total
