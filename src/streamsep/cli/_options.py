"""Flags that several commands share."""

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import FileError, InputError

if TYPE_CHECKING:
    from .._separator import Separator
    from ..audio._options import Options

SAMPLE_TYPES = ("int16", "int24", "int32", "float32")


def count(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,6}", text.strip()) or not int(text):
        raise argparse.ArgumentTypeError(f"give a whole number from 1, not {text!r}")
    return int(text)


def index(text: str) -> int:
    """People count from 1, and the library from 0."""
    return count(text) - 1


def channel_list(text: str) -> list[int]:
    channels: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*([0-9]{1,4})\s*(?:-\s*([0-9]{1,4})\s*)?", part)
        if not match or not 1 <= int(match[1]) <= int(match[2] or match[1]):
            raise argparse.ArgumentTypeError(f"give channels from 1, like 2-5 or 1,3, not {text!r}")
        channels += range(int(match[1]) - 1, int(match[2] or match[1]))
    if len(set(channels)) < max(2, len(channels)):
        raise argparse.ArgumentTypeError(f"give two or more different channels, not {text!r}")
    return channels


def add_separator_flags(parser: argparse.ArgumentParser, modes: tuple[str, ...]) -> None:
    add = parser.add_argument
    add("--sources", type=count, metavar="N", help="how many to find (default: one a channel)")
    add("--mode", choices=modes, default=modes[0], help="default: %(default)s")
    add("--channels", type=channel_list, metavar="LIST", help="the microphones, e.g. 2-5 or 1,3")
    add("--reference-channel", type=index, metavar="N", help="where the sources are heard")
    add("--residual", action="store_true", help="add an output for the noise")
    add("--window", type=float, metavar="SECONDS", help="length of an STFT frame")
    add("--memory", type=float, metavar="SECONDS", help="how much sound the learner holds")
    add("--threads", type=count, default=1, metavar="N", help="cores for the learner")
    add("--load-state", type=Path, metavar="FILE", help="start from what was learned before")
    add("--force", action="store_true", help="replace files that exist")


def separator_keywords(flags: argparse.Namespace) -> dict[str, Any]:
    names = ("sources", "mode", "residual", "window", "memory", "threads")
    state = flags.load_state and flags.load_state.absolute()
    return {name: getattr(flags, name) for name in names} | {"state": state}


def add_file_flags(parser: argparse.ArgumentParser) -> None:
    add_separator_flags(parser, ("file", "block", "live"))
    add = parser.add_argument
    add("--all-microphones", action="store_true", help="each source at every microphone")
    add("--format", type=str.lower, choices=("wav", "flac", "w64", "caf", "raw"), default="wav")
    add("--sample-type", choices=SAMPLE_TYPES, help="default: float32, or int24 for FLAC")


def file_options(flags: argparse.Namespace) -> "Options":
    from ..audio._options import Options

    return Options(
        separator=separator_keywords(flags) | {"all_microphones": flags.all_microphones},
        channels=flags.channels,
        reference=flags.reference_channel,
        format=flags.format,
        sample_type=flags.sample_type,
        force=flags.force,
    )


def add_keepsake_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--save-state", type=Path, metavar="FILE", help="save what was learned, at the end")
    add("--export-filters", type=Path, metavar="WAV", help="save the FIR filters, at the end")


def check_extras(
    flags: argparse.Namespace, inputs: list[str], audio: list[Path], report: Path | None = None
) -> None:
    """Files that are written last are checked first, so that no work is done in vain."""
    from ..audio._writing import check_targets

    extras = [path for path in (flags.save_state, flags.export_filters, report) if path]
    check_targets(extras, inputs, flags.force)
    if len({path.resolve() for path in extras + audio}) < len(extras + audio):
        raise InputError("two outputs have the same path; give each its own")
    folders = {path.resolve().parent for path in audio}
    for path in extras:
        if not path.parent.is_dir() and path.resolve().parent not in folders:
            raise FileError(f"the folder of {path} does not exist; create it first")


def save_keepsakes(flags: argparse.Namespace, separator: "Separator") -> None:
    if flags.save_state:
        separator.save_state(flags.save_state)
    if flags.export_filters:
        separator.export_filters(flags.export_filters)
