"""Describes the public surface. Run at a release, it prints that release's fixture."""

import argparse
import contextlib
import dataclasses
import inspect
import json
from unittest import mock

import streamsep
from streamsep import cli


def parameters(function):
    """Positional ones are numbered, since their order is promised too."""
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        default = "" if p.default is p.empty else f"={p.default!r}"
        yield f"({'*' if p.kind is p.KEYWORD_ONLY else place}, {p.name}{default})"


def python_names():
    for module in (streamsep, streamsep.bss):
        for name in module.__all__:
            thing, name = getattr(module, name), f"{module.__name__}.{name}"
            yield name
            if inspect.isclass(thing) and issubclass(thing, Exception):
                yield from (f"{name} is a {base.__name__}" for base in thing.__mro__)
            elif callable(thing):
                yield from (name + p for p in parameters(thing))
            if dataclasses.is_dataclass(thing):
                yield from (f"{name}.{field.name}" for field in dataclasses.fields(thing))
            for member, value in vars(thing).items() if inspect.isclass(thing) else ():
                if not member.startswith("_") or member in ("__enter__", "__exit__"):
                    yield f"{name}.{member}"
                    if inspect.isfunction(value):
                        yield from (f"{name}.{member}{p}" for p in parameters(value))


def flags():
    spy = mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True)
    with spy as parse, contextlib.suppress(SystemExit):
        parse.side_effect = SystemExit
        cli.main([])
    top = parse.call_args[0][0]
    for command, parser in {"": top, **top._subparsers._group_actions[0].choices}.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.metavar]:
                yield f"{command} {flag} {action.nargs} {action.default!r} {action.required}"
                yield from (f"{command} {flag} {choice}" for choice in action.choices or ())


def surface():
    return sorted({*python_names(), *flags()})


if __name__ == "__main__":
    print(json.dumps(surface(), indent=0))
