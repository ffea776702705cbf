"""The public interface. At a release, add what this prints to tests/data/released.txt."""

import inspect

import fastem


def _parameters(name, function):
    """Each one's name, place and default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return
    for place, p in enumerate(p for p in parameters if p.name != "self"):
        if p.name.startswith("_"):
            continue
        if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD):
            yield f"{name} takes {p.name} at {place}"
        if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD) or f"{name}.{p.name}" == "save_arrays.path":
            yield f"{name} takes {p.name}="
        if p.default is not p.empty:
            yield f"{name} needs no {p.name}"


def interface():
    from fastem.cli import cli

    for name in fastem.__all__:
        yield name
        yield from _parameters(name, value := getattr(fastem, name))
        members = {*dir(value), *getattr(value, "__dataclass_fields__", ())} if inspect.isclass(value) else ()
        for member in (m for m in members if not m.startswith("_") or m == "__call__"):
            if not hasattr(Exception, member) and not (member == "__call__" and "__call__" not in vars(value)):
                yield f"{name}.{member}"
                if inspect.isroutine(method := getattr(value, member, None)):
                    yield from _parameters(f"{name}.{member}", method)
    for name, command in cli.commands.items():
        for option in command.params:
            flags = [flag for flag in option.opts + option.secondary_opts if flag.startswith("-")]
            yield from (f"fastem {name} {flag}" for flag in flags)
            yield from (f"fastem {name} {flags[0]} {choice}" for choice in getattr(option.type, "choices", ()))


if __name__ == "__main__":
    print(*sorted(set(interface())), sep="\n")
