"""What the commands show. It goes to standard error, and progress only to a terminal."""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterator
from typing import Any


def say(message: str) -> None:
    """One line, above any progress bar."""
    clear = "\r\x1b[K" if sys.stderr.isatty() else ""
    print(clear + message.replace("\n", "\\n"), file=sys.stderr, flush=True)


class WarningHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(f"streamsep: {record.levelname.lower()}: {record.getMessage()}")


def progress(total: float | None, unit: str) -> Any:
    from tqdm import tqdm

    layout = (
        "{l_bar}{bar}| {n:.0f}/{total:.0f} {unit} [{remaining}]"
        if total
        else "{desc}{n:.0f} {unit}"
    )
    return tqdm(total=total, unit=unit, bar_format=layout, disable=None, leave=False)


@contextlib.contextmanager
def seconds_done(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    with progress(total, "s") as bar:
        bar.set_description_str(label)
        yield lambda done: bar.update(min(done, total or done) - bar.n)
