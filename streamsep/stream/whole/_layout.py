"""Decides from a survey what a recording's channels are."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...learn._config import Config, SurveyConfig
from ._survey import Survey


class Layout(NamedTuple):
    """Channels are counted as in the survey. Those that are no person's are `aside`."""

    close: bool = False
    music: tuple[int, ...] = ()  # that is heard apart from the people
    mixes: tuple[int, ...] = ()
    copies: tuple[int, ...] = ()
    idle: tuple[int, ...] = ()  # that hold silence, noise or timecode
    # People's tracks that hear nobody else, and so pass unchanged: those that no other hears
    # either, and those that another repeats beside its own talker, as a call's backup does.
    feeds: tuple[int, ...] = ()
    isolation_db: float = 0  # the least between two people's close microphones

    @property
    def aside(self) -> tuple[int, ...]:
        return tuple(sorted({*self.music, *self.mixes, *self.copies, *self.idle}))

    def describe(self, channels: int, named: Callable[[Sequence[int]], str]) -> str:
        """One line for the user."""
        people = [m for m in range(channels) if m not in self.aside]
        parts = {
            "a close microphone" + " each" * (len(people) > 1)
            if self.close
            else "the room": people,
            "music": self.music,
            "a mix of the others": self.mixes,
            "a copy": self.copies,
            "nobody": self.idle,
        }
        return "; ".join(f"{named(own)}: {role}" for role, own in parts.items() if own)


def _copies(survey: Survey, channels: Sequence[int]) -> list[int]:
    """Of those that are alike, the loudest is the original, or at about one level the first."""
    ranked = sorted(channels, key=lambda m: -round(np.log(survey.powers[m] + 1e-30)))
    return sorted(m for n, m in enumerate(ranked) if survey.alike[m, ranked[:n]].any())


def not_in_use(survey: Survey, channels: Sequence[int], config: Config) -> list[int]:
    """Those that hold only noise, far under the loudest of them."""
    faint = config.faults.weak_share * survey.powers[list(channels)].max()
    return [m for m in channels if survey.steady[m] and survey.powers[m] < faint]


def sole_channel(survey: Survey, channels: Sequence[int], config: Config) -> int | None:
    """The one that holds all their sound, if the others only repeat it or were not in use."""
    used = [m for m in channels if m not in not_in_use(survey, channels, config)]
    originals = [m for m in used if m not in _copies(survey, used)]
    return originals[0] if len(originals) == 1 else None


def _is_mix(config: SurveyConfig, survey: Survey, m: int, others: Sequence[int]) -> bool:
    """A mix has no talker of its own: its level lies between those of two of its parts. So does
    a spare microphone's, but that hears them through the room."""
    swings = survey.swings
    return any(
        config.close_swing_db < swings[a, b] < np.inf
        and swings[a, m] + swings[m, b] < (1 + config.mix_detour_share) * swings[a, b]
        and min(swings[a, m], swings[m, b]) > config.mix_detour_share * config.close_swing_db
        and survey.coherences[[a, b], m].max() > config.mix_coherence
        and survey.coherences[[a, b], m].min() > 2 * config.chance_coherence
        for a, b in itertools.combinations(others, 2)
    )


def layout_of(
    survey: Survey, origins: Sequence[int], config: SurveyConfig, close: bool | None
) -> Layout:
    """With `close` None, they are if no two of the people's channels hear much the same.

    `origins` are the channels' files.
    """
    every = range(len(survey.powers))
    if survey.steady.all():
        return Layout(bool(close))
    idle = [m for m in every if survey.steady[m]]
    copies = _copies(survey, [m for m in every if m not in idle])
    left = [m for m in every if m not in idle + copies]
    # Beside other files, a stereo one is music if either side holds notes.
    pairs = {
        origins[m]
        for m in left
        if survey.tonal[m] and origins.count(origins[m]) == 2 < len(origins)
    }
    tonal = [m for m in left if survey.tonal[m] or origins[m] in pairs]
    speech = [m for m in left if m not in tonal]
    apart = survey.coherences[speech].max(axis=0, initial=0) < config.chance_coherence
    music = [m for m in tonal if speech and apart[m]]
    left = [m for m in left if m not in music]
    # Held notes are coherent through any room, so only speech can show a mix.
    mixes = [m for m in left if _is_mix(config, survey, m, [n for n in speech if n != m])]
    people = [m for m in left if m not in mixes]
    if close is None:
        swings = [survey.swings[pair] for pair in itertools.combinations(people, 2)]
        # One person has a microphone of their own if the rest is music, or files of nobody.
        alone = bool(music or (idle and len(set(origins)) > 1))
        close = bool(min(swings) > config.close_swing_db) if swings else alone
    if not close:  # an array's own checks find its copies and its faults
        return Layout(music=tuple(music))
    ordered = list(itertools.permutations(people, 2))
    related = {
        m for pair in ordered if survey.coherences[pair] > config.chance_coherence for m in pair
    }
    repeated = {
        a
        for a, b in ordered
        if a in speech
        and survey.coherences[a, b] > config.mix_coherence
        and survey.least_coherences[b, a] < config.chance_coherence < survey.least_coherences[a, b]
    }
    return Layout(
        True,
        tuple(music),
        tuple(mixes),
        tuple(copies),
        tuple(idle),
        feeds=tuple(m for m in people if m in repeated or (related and m not in related)),
        isolation_db=float(min((survey.isolations[pair] for pair in ordered), default=0)),
    )
