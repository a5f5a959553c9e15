"""The one table of the settings that classes, functions and commands all share.

It loads no numerical library, so that the commands can build their flags from it at once.
"""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, TypedDict, TypeVar, cast, get_args, get_type_hints

Sources = int | Literal["auto"] | None


@dataclass(frozen=True)
class Setting:
    """Its flag is `flag`, or the keyword's own name. One with no `kind` is a switch, which
    also has a --no- form if its default is None."""

    default: object
    help: str
    kind: type | None = None
    metavar: str | None = None
    flag: str | None = None


class Keywords(TypedDict, total=False):
    max_sources: Annotated[int, Setting(8, "the most talkers that auto finds", int, "N")]
    dereverberate: Annotated[bool, Setting(False, "move late reverberation to the residual")]
    close_microphones: Annotated[
        bool | None, Setting(None, "each talker has a microphone (default: a file decides)")
    ]
    residual: Annotated[bool, Setting(False, "add an output for the noise")]
    window: Annotated[float | None, Setting(None, "length of an STFT frame", float, "SECONDS")]
    memory: Annotated[
        float | None, Setting(None, "how much sound the learner holds", float, "SECONDS")
    ]
    threads: Annotated[int, Setting(1, "cores for the learner", int, "N")]
    state: Annotated[
        str | os.PathLike[str] | None,
        Setting(None, "start from what was learned before", Path, "FILE", "--load-state"),
    ]
    playback: Annotated[
        Sequence[int] | None,
        Setting(None, "channels that loudspeakers play; their echo is cancelled", list, "LIST"),
    ]
    geometry: Annotated[
        Any,  # (microphones, 3), or a text as the flag's
        Setting(None, "the microphones' places, for directions", str, "FILE|ring:M|line:M"),
    ]
    names: Annotated[
        Sequence[str | None] | None,
        Setting(None, "the talkers' names, by output; auto takes the tracks'", tuple, "LIST|auto"),
    ]


class AllKeywords(Keywords, total=False):
    """With those that a sound card has no use for."""

    all_microphones: Annotated[bool, Setting(False, "each source at every microphone")]


def table(keywords: type) -> dict[str, Setting]:
    hints = get_type_hints(keywords, include_extras=True)
    return {name: get_args(hint)[1] for name, hint in hints.items()}


def with_defaults(given: Mapping[str, object], keywords: type, caller: str) -> AllKeywords:
    """Refuses a misspelt keyword, as Python would."""
    for name in given.keys() - table(keywords):
        raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}")
    defaults = {name: setting.default for name, setting in table(AllKeywords).items()}
    return cast(AllKeywords, defaults | dict(given))


Function = TypeVar("Function", bound=Callable[..., Any])


def spelled_out(keywords: type) -> Callable[[Function], Function]:
    """Shows `help` and `inspect` the table's keywords in place of a function's `**`."""

    def decorate(function: Function) -> Function:
        signature, hints = inspect.signature(function), get_type_hints(keywords)
        parameters = [*signature.parameters.values()][:-1]
        kind = inspect.Parameter.KEYWORD_ONLY
        for name, setting in table(keywords).items():
            parameters.append(
                inspect.Parameter(name, kind, default=setting.default, annotation=hints[name])
            )
        vars(function)["__signature__"] = signature.replace(parameters=parameters)
        return function

    return decorate
