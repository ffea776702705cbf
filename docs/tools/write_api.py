"""Print the API reference from the docstrings: `python docs/tools/write_api.py > docs/api.md`."""

import ast
import dataclasses
import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import docstring_parser

import fastem
from fastem.priors.base import Description

INTRODUCTION = """# API reference

These are all the public names. Import them from `fastem`; submodules, `fastem_kernels` and attributes that are not
listed here may change. This page is printed by `python docs/tools/write_api.py`.
"""
MADE_BY_OTHERS = (
    "GaussianMixture",
    "VaePrior",
    "WidebandPrior",
    "NativeEstimator",
    "SweepResult",
    "Prior",
    "MemoryLimitError",
)
RECORDS = ("BlockCost", "Cost", "FitReport", "Result", "Simulation", "SlotResult")


def call(name: str, function: Any) -> str:
    """A signature without its annotations."""
    declared = inspect.signature(function)
    plain = [p.replace(annotation=p.empty) for p in declared.parameters.values() if p.name != "self"]
    text = str(declared.replace(parameters=plain, return_annotation=declared.empty))
    return name + re.sub(r"<class 'numpy\.(\w+)'>", r"np.\1", text).replace("<factory>", "{}")


def prose(item: Any, indent: str = "") -> str:
    """A docstring, with its arguments as a list."""
    parsed = docstring_parser.parse(inspect.getdoc(item) or "", docstring_parser.Style.GOOGLE)
    arguments = [f"- `{p.arg_name}`: {' '.join((p.description or '').split())}" for p in parsed.params]
    parts = [parsed.short_description, parsed.long_description, "\n".join(arguments)]
    return textwrap.indent("\n\n".join(filter(None, parts)), indent).lstrip()


def members(cls: type) -> Iterator[str]:
    """Fields, properties and methods."""
    if dataclasses.is_dataclass(cls):
        tree: Any = ast.parse(textwrap.dedent(inspect.getsource(cls)))
        for node, after in pairwise([*tree.body[0].body, None]):
            if isinstance(node, ast.AnnAssign) and not (name := ast.unparse(node.target)).startswith("_"):
                yield f"- `{name}`" + (f": {ast.literal_eval(after.value)}" if isinstance(after, ast.Expr) else "")
    for name, member in vars(cls).items():
        if issubclass(cls, Description) and name in vars(Description):
            continue
        member = getattr(member, "__wrapped__", member) if name == "__call__" else member
        if isinstance(member, property | cached_property):
            yield f"- `{name}`: {prose(member, '  ')}"
        elif inspect.isroutine(member) and (not name.startswith("_") or name in ("__call__", "__getitem__")):
            yield f"- `{call(name, getattr(cls, name))}`: {prose(getattr(cls, name), '  ')}"


def main() -> None:
    """Print the page."""
    print(INTRODUCTION)
    for name in sorted(fastem.__all__, key=str.lower):
        item = getattr(fastem, name)
        print(f"## {name}\n")
        if name not in MADE_BY_OTHERS + RECORDS:
            print(f"`{call(name, item)}`\n")
        print(prose(item), end="\n\n")
        if inspect.isclass(item) and (lines := list(members(item))):
            print(*lines, sep="\n", end="\n\n")


if __name__ == "__main__":
    main()
