"""Refuse a slice that would differ from Python's: a compiled array is a bare pointer, with no end."""

import dis
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

CONSTANTS = ("LOAD_CONST", "LOAD_COMMON_CONSTANT")  # the second from Python 3.15
Function = TypeVar("Function", bound=Callable[..., Any])


def checked(function: Function) -> Function:
    """Return a function all of whose slices are `[start:]`. Bytecode is read, as source may be missing."""
    _check(function)
    return function


@cache
def _check(function: Callable[..., Any]) -> None:
    code = [step for step in dis.get_instructions(function) if step.opname != "EXTENDED_ARG"]
    for (start, stop), (_, step) in pairwise(pairwise(code)):
        if isinstance(step.argval, slice):  # folded into a constant, from Python 3.14
            valid = step.argval.stop is None and step.argval.step is None and (step.argval.start or 0) >= 0
        elif step.opname in ("BUILD_SLICE", "BINARY_SLICE", "STORE_SLICE"):
            negative = start.opname == "UNARY_NEGATIVE" or (isinstance(start.argval, int) and start.argval < 0)
            valid = stop.opname in CONSTANTS and stop.argrepr == "None" and step.arg != 3 and not negative
        else:
            continue
        if not valid:
            raise TypeError(
                f"{function.__qualname__} has a slice with an end, a step or a negative start; expected [i:]"
            )
