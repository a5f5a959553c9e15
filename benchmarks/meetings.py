"""Separation and turns in rendered meetings. Read the worst rows before the mean."""

import argparse
from collections.abc import Iterable

import common  # noqa: F401

import numpy as np
from measures import MeetingScores, score_meeting
from runs import MODES, run
from scenes.material import RATE, parse
from scenes.meetings import Meeting, meetings, minutes

FAILED = {"live": 0, "block": 2, "file": 3}  # the tracks' SI-SDR in dB


def show(name: str, mode: str, scores: Iterable[float]) -> None:
    print(f"{name:20}{mode:6}", *(f"{score:7.1f}" for score in scores), flush=True)


def table(scenes: Iterable[Meeting], modes: list[str], told: bool) -> None:
    print(f"{'':26}", *(f"{name:>7}" for name in MeetingScores._fields))
    rows: dict[str, list[MeetingScores]] = {mode: [] for mode in modes}
    for scene in scenes:
        sources = scene.sources.shape[1] if told else "auto"
        for mode in modes:
            result = run(scene.mix, RATE, mode, sources, close_microphones=scene.close)
            rows[mode].append(score_meeting(scene, *result))
            show(scene.name, mode, rows[mode][-1])
    for mode, own in rows.items():
        show("mean", mode, np.mean(own, axis=0))
    for mode, own in rows.items():
        failed = sum(row.si_sdr < FAILED[mode] for row in own)
        right = sum(row.talkers == row.found for row in own)
        print(f"{mode}, of {len(own)}: {failed} under {FAILED[mode]} dB, {right} counted right")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--modes", nargs="+", choices=MODES, default=MODES)
    add("--only", default="table", help="starts of scene names: table, presenter, close, calm")
    add("--seeds", type=int, nargs="+", default=[20])
    add("--seconds", type=float, help="another length for those scenes")
    add("--minutes", type=int, metavar="COUNT", help="instead, so many one-minute meetings")
    add(
        "--lively", action="store_true", help="minutes in which over a third of the speech overlaps"
    )
    add("--told", action="store_true", help="give the number of talkers")
    flags, material = parse(parser)
    if flags.minutes:
        groups = (minutes(flags.minutes, material, seed, flags.lively) for seed in flags.seeds)
    else:
        groups = (meetings(flags.only, material, seed, flags.seconds) for seed in flags.seeds)
    table((scene for group in groups for scene in group), flags.modes, flags.told)
