"""The talkers' names. Each is plain text, and must stay apart from the others wherever it goes."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from ._errors import InputError

RESIDUAL = "residual"
MAX_BYTES = 120  # of UTF-8, which leaves room for the recording's name in a file's
WINDOWS_DEVICES = r"(?i)^(con|prn|aux|nul|com\d|lpt\d)(?=$|\.)"


def cleaned(name: str) -> str:
    """On one line, and without what XML cannot hold."""
    if re.search("[\ud800-\udfff]", name):  # as which Python keeps bytes that it cannot decode
        raise InputError(
            f"the name {name!r} is not UTF-8; type it again, or save its script or file name as"
            " UTF-8"
        )
    return " ".join(re.sub("[\0-\x1f\x7f-\x9f\ufffe\uffff]", " ", name).split())


def for_file(name: str) -> str:
    """It cannot lead into another folder, hide a file, or be refused by a file system."""
    return re.sub(WINDOWS_DEVICES, r"\1_", re.sub(r'[<>:"/\\|?*]|^\.', "_", name))


def as_word(name: str) -> str:
    """For RTTM. White space parts its fields, and readers take quotes for the start of one."""
    return re.sub(r"""[\s"']""", "_", name)


def output_names(names: Sequence[str], residual: bool = False) -> list[str]:
    """From the given names, of which an empty one stands for none."""
    return [name or f"source{n + 1}" for n, name in enumerate(names)] + [RESIDUAL] * residual


def checked_names(given: object, outputs: int, saved: Sequence[str] = ()) -> tuple[str, ...]:
    """One for each output. Where none is given, the `saved` one stands."""
    if isinstance(given, str) or not isinstance(given, Iterable | None):
        raise InputError(f"names is {given!r}; list them by output, e.g. ['Host', 'Guest']")
    listed = [] if given is None else list(given)
    if not all(isinstance(name, str | None) for name in listed):
        raise InputError(f"names is {listed!r}; give each as text")
    if len(listed) > outputs:
        raise InputError(
            f"there are {len(listed)} names for {outputs} outputs; give fewer, or raise --sources"
        )
    names = [*saved, *[""] * outputs][:outputs]
    for output, name in enumerate(listed):
        names[output] = cleaned(name or "") or names[output]
    seen: dict[str, str] = {}
    for name in output_names(names, residual=True):
        if len(name.encode()) > MAX_BYTES:
            raise InputError(f"the name {name!r} is too long for a file; shorten it")
        key = unicodedata.normalize("NFKC", as_word(for_file(name))).casefold()
        if key in seen:
            raise InputError(
                f"the names {seen[key]!r} and {name!r} are alike; give each output its own"
            )
        seen[key] = name
    return tuple(names)
