"""The `streamsep` command. Commands import the engine only when they run, so --help is quick."""

import argparse
import logging
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from .._errors import StreamsepError
from .._platform import STOP_SIGNALS, prepare_terminal
from ..files.write._staging import Abandoned
from . import _batch, _demo, _devices, _live, _plugin, _separate, _talkers
from ._terminal import WarningHandler, say


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _interrupt(number: int, frame: object) -> None:
    raise KeyboardInterrupt(number)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _Parser(
        prog="streamsep",
        description="Separates talkers or instruments heard by two or more microphones.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"streamsep {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (_separate, _live, _batch, _talkers, _devices, _plugin, _demo):
        name, summary = module.__name__.rpartition("_")[2], module.__doc__
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    prepare_terminal()
    options = parser.parse_args(arguments)

    # The engine hardly uses BLAS, and starting its threads takes time from the other jobs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    logger, handler = logging.getLogger("streamsep"), WarningHandler()
    logger.addHandler(handler)
    previous = {number: signal.signal(number, _interrupt) for number in STOP_SIGNALS}
    try:
        status = options.run(options)
        sys.stdout.flush()
        return status or 0
    except BrokenPipeError:
        # The reader has all it wants. Python must not try the pipe again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (StreamsepError, OSError, MemoryError) as error:
        say(f"streamsep: error: {str(error) or 'out of memory; use fewer channels'}")
        return 1
    except KeyboardInterrupt as interrupt:
        left = "what was written so far is playable"
        if isinstance(interrupt, Abandoned):
            left = "the earlier outputs are unchanged"
        say(f"streamsep: interrupted; {left}")
        return 128 + (interrupt.args[0] if interrupt.args else signal.SIGINT)
    finally:
        for number, action in previous.items():
            signal.signal(number, action)
        logger.removeHandler(handler)
