"""What a command writes: files that replace nothing by accident, and its report."""

import contextlib
import functools
import itertools
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from fastem.cli.options import FILE, OUTPUT, group


def _files_behind(source: object) -> list[Path]:
    """Those that reading a path may open: a folder's or a glob's, that of FILE:VARIABLE, and SigMF's other half."""
    from fastem.files.channels import find_files

    for name in (str(source), str(source).rpartition(":")[0]):
        with contextlib.suppress(FileNotFoundError):
            found = find_files(name, any_suffix=Path(name).suffix != "") if name else []
            return found + [twin for path in found if ".sigmf" in path.name for twin in path.parent.glob("*.sigmf*")]
    return []


def _refuse_shared_files(context: click.Context) -> None:
    written: dict[Path, str] = {}
    for parameter in context.command.params:
        path = context.params[parameter.name or ""] if parameter.type is OUTPUT else None
        if path and (other := written.setdefault(path.resolve(), parameter.opts[0])) != parameter.opts[0]:
            raise click.UsageError(f"{parameter.opts[0]} and {other} name the same file; expected two")
    existing = [path for path in written if path.exists()]
    for parameter in context.command.params if existing else ():
        value = context.params.get(parameter.name or "")
        if value and (parameter.type is FILE or isinstance(parameter, click.Argument)):
            files = [
                file for source in (value if isinstance(value, tuple) else [value]) for file in _files_behind(source)
            ]
            for file, path in itertools.product(files, existing):
                if file.samefile(path):
                    raise ValueError(f"{written[path]} is {file}, which is also an input; expected another file")


def overwrite(command: Callable[..., Any]) -> Any:
    """The flag, and the rule that it does not lift: no output is an input, or another output."""

    @functools.wraps(command)
    def guarded(**options: Any) -> Any:
        _refuse_shared_files(click.get_current_context())
        return command(**options)

    return click.option("--overwrite", is_flag=True, help="Replace an existing output.")(guarded)


output = group(
    click.option("--json", "as_json", is_flag=True, help="Print the result as JSON."),
    click.option("--quiet", "-q", is_flag=True, help="Show no progress."),
)


def _plain(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def report(options: dict[str, Any], facts: dict[str, Any], text: str | None = None) -> None:
    """Print a command's result: as JSON, as the given text, or as one line for each fact."""
    if options["as_json"]:
        text = json.dumps(_plain(facts), default=str)
    elif text is None:
        text = "\n".join(
            f"{name}: {value:.6g}" if isinstance(value, float) else f"{name}: {value}" for name, value in facts.items()
        )
    click.echo(text)
