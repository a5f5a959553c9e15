"""Writes events as JSON Lines, each as soon as it is known."""

import contextlib
import json
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ..._errors import cannot_write

if TYPE_CHECKING:
    from ...stream._separator import Separator

STANDARD_OUTPUT = Path("-")


@contextlib.contextmanager
def event_lines(
    path: Path | None,
    separator: "Separator",
    names: Sequence[str],
    draft: Callable[[Path], Path] = lambda path: path,
) -> Iterator[Callable[[], None]]:
    """Gives a function that writes the new ones. The file's `draft` is opened at its first call.

    The separator is to be closed inside, so that all who speak get their `end`.
    """
    with contextlib.ExitStack() as cleanup:
        files = [sys.stdout] if path == STANDARD_OUTPUT else []

        def write() -> None:
            if not path:
                return
            try:
                if not files:
                    files.append(cleanup.enter_context(draft(path).open("w", encoding="utf-8")))
                for kind, time, talker, into in separator.events():
                    other = None if into is None else names[into]
                    line = {"kind": kind, "time": time, "talker": names[talker], "into": other}
                    print(json.dumps(line), file=files[0], flush=True)
            except OSError as error:
                with contextlib.suppress(OSError):
                    cleanup.close()
                if path == STANDARD_OUTPUT:
                    raise
                raise cannot_write(path, error.strerror) from error

        try:
            yield write
        finally:
            if files and not files[0].closed:
                write()
