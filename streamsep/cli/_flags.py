"""Flags that several commands share."""

import argparse
import csv
import logging
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import FileError, InputError, NothingLearned
from ..files.write._events import STANDARD_OUTPUT
from ..files.write._turns import NamedTurn, check_turns_format, write_turns
from ..stream._keywords import AllKeywords, Setting, table

if TYPE_CHECKING:
    from ..files._options import RunOptions
    from ..stream._separator import Separator

SAMPLE_TYPES = ("int16", "int24", "int32", "float32")
FOLDER_SUFFIX = "_tracks"


def count(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,6}", text.strip()) or not int(text):
        raise argparse.ArgumentTypeError(f"give a whole number from 1, not {text!r}")
    return int(text)


def _sources(text: str) -> int | str:
    if text.strip().lower() == "auto":
        return "auto"
    try:
        return count(text)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(
            f"give a whole number from 1, or auto, not {text!r}"
        ) from None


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
    if len(set(channels)) < len(channels):
        raise argparse.ArgumentTypeError(f"give different channels, not {text!r}")
    return channels


def _names(text: str) -> list[str] | str:
    """A name that holds a comma stands in double quotes."""
    if text.strip().lower() == "auto":
        return "auto"
    return next(csv.reader([" ".join(text.split())], skipinitialspace=True), [])


def _room_tone(text: str) -> float:
    """The background is never to be raised, so the sign does not matter."""
    if not re.fullmatch(r"[-+]?[0-9]{1,2}(\.[0-9]*)?", text.strip()):
        raise argparse.ArgumentTypeError(f"give dB under the recording's, like -6, not {text!r}")
    return -abs(float(text)) + 0.0


def _add_setting(parser: argparse.ArgumentParser, name: str, setting: Setting) -> None:
    manner: dict[str, Any] = {"action": "store_true"}
    if setting.default is None:
        manner = {"action": argparse.BooleanOptionalAction}
    if setting.kind:
        kinds: dict[type, object] = {int: count, list: channel_list, tuple: _names}
        manner = {
            "type": kinds.get(setting.kind, setting.kind),
            "metavar": setting.metavar,
        }
    flag = setting.flag or f"--{name.replace('_', '-')}"
    parser.add_argument(flag, dest=name, default=setting.default, help=setting.help, **manner)


def add_separator_flags(
    parser: argparse.ArgumentParser, modes: tuple[str, ...], keywords: type
) -> None:
    add = parser.add_argument
    add(
        "--sources",
        type=_sources,
        metavar="N|auto",
        help="how many there are (default: they are counted)",
    )
    add("--mode", choices=modes, default=modes[0], help="default: %(default)s")
    add("--channels", type=channel_list, metavar="LIST", help="the microphones, e.g. 2-5 or 1,3")
    add("--reference-channel", type=index, metavar="N", help="where the sources are heard")
    for name, setting in table(keywords).items():
        _add_setting(parser, name, setting)
    add("--force", action="store_true", help="replace files that exist")


def separator_keywords(flags: argparse.Namespace) -> dict[str, Any]:
    """Paths become absolute, since a batch's workers may be anywhere."""
    names = ("sources", "mode", *table(AllKeywords))
    given = {name: value for name, value in vars(flags).items() if name in names}
    if Path(given["geometry"] or "").is_file():
        given["geometry"] = Path(given["geometry"])
    return given | {name: path.absolute() for name, path in given.items() if isinstance(path, Path)}


def add_file_flags(parser: argparse.ArgumentParser) -> None:
    add_separator_flags(parser, ("file", "block", "live"), AllKeywords)
    add = parser.add_argument
    add("--format", type=str.lower, choices=("wav", "flac", "w64", "caf", "raw"), default="wav")
    add("--sample-type", choices=SAMPLE_TYPES, help="default: float32, or int24 for FLAC")
    add("--room-tone", type=_room_tone, metavar="DB", help="keep a steady background; 0 is all")
    add("--all-tracks", action="store_true", help="also take tracks marked as alternatives")
    add("--no-hindsight", action="store_true", help="read the input only once, as a pipe is")


def file_options(flags: argparse.Namespace) -> "RunOptions":
    from ..files._options import RunOptions

    return RunOptions(
        separator=separator_keywords(flags),
        channels=flags.channels,
        reference=flags.reference_channel,
        format=flags.format,
        sample_type=flags.sample_type,
        force=flags.force,
        hindsight=not flags.no_hindsight,
        all_tracks=flags.all_tracks,
        room_tone=flags.room_tone,
    )


def add_extra_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--turns", type=Path, metavar="FILE", help="who spoke when: .rttm, .txt or .json")
    add("--events", type=Path, metavar="FILE|-", help="a JSON line as each talker starts or stops")
    add("--save-state", type=Path, metavar="FILE", help="save what was learned, at the end")
    add("--export-filters", type=Path, metavar="WAV", help="save the FIR filters, at the end")


def beside(path: Path) -> Path:
    """The folder for an input's outputs, where none is given."""
    if not path.is_dir():
        return path.parent / f"{path.stem}{FOLDER_SUFFIX}"
    named = path if path.name not in ("", "..") else path.resolve()
    return named.parent / f"{named.name}{FOLDER_SUFFIX}"


def check_extras(
    flags: argparse.Namespace, inputs: list[str], audio: list[Path], more: Sequence[Path] = ()
) -> None:
    """Files that are written last are checked first, so that no work is done in vain."""
    from ..files.write._writing import check_targets

    extras = [*filter(None, (flags.turns, flags.save_state, flags.export_filters)), *more]
    # Standard output, or a named pipe, holds nothing that could be lost.
    if flags.events not in (None, STANDARD_OUTPUT) and not flags.events.is_fifo():
        extras.append(flags.events)
    if flags.turns:
        check_turns_format(flags.turns)
    check_targets(extras, inputs, flags.force)
    if len({path.resolve() for path in extras + audio}) < len(extras + audio):
        raise InputError("two outputs have the same path; give each its own")
    folders = {folder for path in audio for folder in path.resolve().parents}
    for path in extras:
        if not path.parent.is_dir() and path.resolve().parent not in folders:
            raise FileError(f"the folder of {path} does not exist; create it first")


def save_extras(
    flags: argparse.Namespace,
    separator: "Separator",
    turns: list[NamedTurn],
    recording: str,
    draft: Callable[[Path], Path] = lambda path: path,
) -> None:
    """A take in which nobody speaks has empty turns, and no model to save."""
    if flags.turns:
        write_turns(draft(flags.turns), turns, recording)
    for path, save in (
        (flags.save_state, separator.save_state),
        (flags.export_filters, separator.export_filters),
    ):
        try:
            if path:
                save(draft(path))
        except NothingLearned as error:
            logging.getLogger("streamsep").warning(f"{path} was not written, since {error}")
