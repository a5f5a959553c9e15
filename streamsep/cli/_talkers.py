"""List the people of a saved state, and name them."""

import argparse
from pathlib import Path

from .._atomic import write_atomically
from .._errors import InputError
from .._names import checked_names, output_names
from . import _flags


def _naming(text: str) -> tuple[int, str]:
    number, equals, name = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"give an output and a name, like 2=Guest, not {text!r}")
    return _flags.index(number), name


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("state", type=Path, metavar="STATE", help="a file from --save-state")
    add(
        "--name",
        type=_naming,
        action="append",
        default=[],
        metavar="N=NAME",
        help="name the talker at output N; with no NAME, forget it",
    )


def run(flags: argparse.Namespace) -> None:
    from ..learn import _state
    from ..learn.frontend._framing import STEP_SECONDS

    saved = _state.load(flags.state)
    outputs = sorted({*saved.placed, *saved.roster.outputs})
    names = list(checked_names(None, max(outputs) + 1, saved.roster.names))
    for output, name in flags.name:
        if output not in outputs:
            listed = ", ".join(str(n + 1) for n in outputs)
            raise InputError(
                f"{flags.state} has nobody at output {output + 1}; choose from {listed}"
            )
        names[output] = name
    if flags.name:
        write_atomically(flags.state, saved.renamed(checked_names(names, len(names))))
    for output in outputs:
        voice = saved.roster.voices.get(output)
        known = "known by their track" if saved.close else "known by their place"
        if voice and voice.steps:
            known = f"known by {voice.steps * STEP_SECONDS:.0f} s of their voice"
        print(f"{output + 1}\t{output_names(names)[output]}\t{known}")
