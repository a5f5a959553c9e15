"""Meetings at a table. Heads turn and lean, people type, cough and laugh, and a fan runs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import signal

from .acoustics import Room, diffuse_noise, toward
from .material import (
    DESK_SOUNDS,
    DOOR_SOUNDS,
    RATE,
    TICK,
    TYPING,
    VOCAL_SOUNDS,
    Material,
    MaterialError,
    Voice,
)
from .turns import at_once, long_turns, meeting_turns

RING_RADII = {"ring4": 0.032, "ring6": 0.046, "ring8": 0.1}
HALF = RATE // 2  # a head's pose is held for a second, and these overlap by half


@dataclass(frozen=True)
class Plan:
    device: str
    talkers: int = 4
    seconds: float = 180
    turns: Literal["meeting", "long", "at once"] = "meeting"
    overlap: float = 0  # the least share of a meeting's speech in which several speak
    calm: bool = False  # heads stay still, and only diffuse noise is added
    presenter: bool = False  # whoever says most spends the middle third pacing at the wall
    week: int = 0  # 1 and 2 are the same room and people, with other turns and words
    seat_shift: int = 0  # everybody moves on by so many seats
    stranger: bool = False  # takes the last person's place

    @property
    def close(self) -> bool:
        return self.device in ("lapels", "stands")


PLANS = {
    "table-ring4": Plan("ring4"),
    "table-ring8": Plan("ring8"),
    "table-spread4": Plan("spread4"),
    "table-laptop": Plan("laptop", 3),
    "table-xy": Plan("xy", 3),
    "presenter-ring6": Plan("ring6", presenter=True),
    "close-lapels": Plan("lapels"),
    "close-stands": Plan("stands", 3),
}
PLANS |= {
    name.replace("table", "calm"): replace(plan, seconds=60, turns="long", calm=True)
    for name, plan in PLANS.items()
    if name.startswith("table")
}


@dataclass(frozen=True)
class Layout:
    room: Room
    angles: np.ndarray  # of the seats, from the table's middle
    seats: np.ndarray  # (talkers, 3)
    microphones: np.ndarray  # (microphones, 3)
    axes: np.ndarray | None  # of cardioids

    @property
    def wall(self) -> np.ndarray:
        return np.array([self.room.size[0] - 0.7, self.room.size[1] / 2, 1.62])


@dataclass(frozen=True)
class Meeting:
    name: str
    mix: np.ndarray  # (samples, microphones)
    sources: np.ndarray  # (samples, talkers): at the first microphone or, if `close`, at their own
    speaking: np.ndarray  # (ticks, talkers) of bool
    vocal: np.ndarray  # the same for laughs and coughs, which belong on a track but need no turn
    close: bool
    layout: Layout


def _layout(rng: np.random.Generator, plan: Plan) -> Layout:
    room, count, device = Room(rng), plan.talkers, plan.device
    arc = np.pi if device in ("laptop", "xy") else 2 * np.pi
    angles = arc * (np.arange(count) + 0.5 + rng.uniform(-0.2, 0.2, count)) / count
    table, axes = room.table, None
    seats = table + toward(angles) * rng.uniform(0.8, 1.3, (count, 1)) + [0, 0, 0.42]
    turned, inward = rng.uniform(0, 2 * np.pi), -toward(angles)
    if device in RING_RADII:
        around = 2 * np.pi * np.arange(int(device[4:])) / int(device[4:])
        microphones = table + RING_RADII[device] * toward(turned + around)
    elif device == "spread4":
        microphones = table + rng.uniform(0.25, 0.5, (4, 1)) * toward(
            turned + np.arange(4) * np.pi / 2
        )
    elif device == "laptop":
        microphones = table + np.array([[0.04, -0.3, 0.2], [-0.04, -0.3, 0.2]])
    elif device == "xy":
        microphones = table + np.array([[0.005, -0.3, 0.1], [-0.005, -0.3, 0.1]])
        axes = toward(np.array([0.25, 0.75]) * np.pi)
    elif device == "lapels":
        microphones = seats + 0.12 * inward - [0, 0, 0.22]
    else:
        microphones, axes = seats + 0.4 * inward - [0, 0, 0.1], -inward
    return Layout(room, angles, seats, microphones, axes)


def _speech(
    rng: np.random.Generator, voices: list[Voice], turns: np.ndarray, samples: int
) -> tuple[np.ndarray, np.ndarray]:
    """The dry sound (talkers, samples and ten spare seconds), and who speaks in each tick."""
    dry = np.zeros((len(voices), samples + 10 * RATE), np.float32)
    speaking = np.zeros((samples // TICK, len(voices)), bool)
    for start, seconds, talker in turns:
        at, length, talker = int(start * RATE), int(seconds * RATE), int(talker)
        decibels = rng.uniform(-3, 3) - 3 * (seconds < 1)
        fade = np.minimum(1, np.minimum(np.arange(length), np.arange(length)[::-1]) / 300)
        said = voices[talker].excerpt(rng, length) * fade
        dry[talker, at : at + length] += said / said.std() * 10 ** (decibels / 20)
        speaking[at // TICK : (at + length) // TICK, talker] = True
    return dry, speaking


def _add_vocal_sounds(
    rng: np.random.Generator, material: Material, dry: np.ndarray, speaking: np.ndarray
) -> np.ndarray:
    """Adds a laugh or a cough to `dry` every half minute, and returns their ticks."""
    vocal, samples = np.zeros_like(speaking), len(speaking) * TICK
    for at in rng.integers(samples, size=samples // (30 * RATE)):
        sound, talker = material.sound(rng, VOCAL_SOUNDS), rng.integers(len(dry))
        ticks = slice(at // TICK, (at + len(sound)) // TICK)
        if not speaking[ticks, talker].any():
            dry[talker, at : at + len(sound)] += sound * rng.uniform(0.5, 1.5)
            vocal[ticks, talker] = True
    return vocal


def _talker_image(
    rng: np.random.Generator,
    plan: Plan,
    layout: Layout,
    talker: int,
    dry: np.ndarray,
    presents: bool,
) -> np.ndarray:
    """(samples, microphones). They take a new posture every 15 s or so, and glance every 4 s."""
    room, samples, padded = layout.room, len(dry), np.pad(dry, (HALF, RATE))
    image = np.zeros((samples + 2 * RATE, len(layout.microphones)), np.float32)
    sights = [*np.delete(layout.seats, talker, axis=0), layout.wall, room.table]
    reach = [0.08, 0.08, 0.03] if plan.close else [0.2, 0.2, 0.05]
    blend, pose = signal.windows.hann(RATE, sym=False).astype(np.float32), np.full(3, np.inf)
    lean, gaze = next_lean, next_gaze = np.zeros(3), room.table
    for at in range(0, samples, HALF):
        if not plan.calm:
            next_lean = rng.uniform(-1, 1, 3) * reach if rng.random() < 1 / 30 else next_lean
            next_gaze = sights[rng.integers(len(sights))] if rng.random() < 1 / 8 else next_gaze
            lean, gaze = (lean + next_lean) / 2, (gaze + 3 * next_gaze) / 4
        head = layout.seats[talker] + lean
        if presents and 1 / 3 < at / samples < 2 / 3:
            head = layout.wall + lean - [0.25, 0.8 * np.sin(at / RATE / 5), 0]
        if not (part := padded[at : at + RATE] * blend).any():
            continue
        facing = (gaze - head) / np.linalg.norm(gaze - head)
        if np.linalg.norm(head + 0.1 * facing - pose) > 0.005:
            pose, microphones = head + 0.1 * facing, layout.microphones.copy()
            if plan.device == "lapels":
                microphones[talker] += 0.7 * lean
            responses = room.responses(pose, facing, microphones, layout.axes)
        sound = signal.fftconvolve(part[:, None], responses, axes=0)[: len(image) - at]
        image[at : at + len(sound)] += sound
    return image[HALF : HALF + samples]


def _add_office_sounds(
    rng: np.random.Generator, material: Material, layout: Layout, mix: np.ndarray
) -> None:
    room, count = layout.room, len(layout.seats)
    desks, typist = room.table + (layout.seats - room.table) * [0.6, 0.6, 0], rng.integers(count)
    for at in rng.integers(len(mix), size=len(mix) // (8 * RATE)):
        classes, place, decibels = [
            (TYPING, desks[typist], -16),
            (DESK_SOUNDS, desks[rng.integers(count)], -14),
            (DOOR_SOUNDS, np.array([0.2, 1, 1]), 0),
        ][rng.choice(3, p=[0.5, 0.4, 0.1])]
        image = room.image(
            material.sound(rng, classes), place, None, layout.microphones, layout.axes
        )
        mix[at : at + len(image)] += image[: len(mix) - at] * 10 ** (decibels / 20)


def _add_steady_noise(rng: np.random.Generator, layout: Layout, fan: bool, mix: np.ndarray) -> None:
    """The fan is 24 dB under the speech at the table, and the diffuse noise 26 dB."""
    room, microphones = layout.room, layout.microphones
    level = np.linalg.norm(
        room.responses(layout.seats[0], -toward(layout.angles[0]), room.table[None])
    )
    if fan:
        dry = signal.lfilter([1], [1, -0.9], rng.standard_normal(len(mix))).astype(np.float32)
        place = room.table + np.array([0.8, 0.3, 1.5])
        image = room.image(dry, place, None, microphones, layout.axes)[: len(mix)]
        mix += image / image.std() * level * 10 ** (-24 / 20)
    noise = diffuse_noise(rng, microphones, len(mix)) + 0.1 * rng.standard_normal(
        mix.shape, np.float32
    )
    mix += noise * level * 10 ** (-26 / 20)


def render(name: str, plan: Plan, material: Material, seed: int) -> Meeting:
    """The name and the seed draw the room, the voices and the turns."""
    rng, moving, noisy = (np.random.default_rng([seed, part, *name.encode()]) for part in range(3))
    layout, samples, count = _layout(rng, plan), int(plan.seconds * RATE), plan.talkers
    voices = material.voices(rng, count + plan.stranger)
    levels = 10 ** (rng.uniform(-4, 4, count) / 20)
    gains = 10 ** (rng.uniform(-1, 1, len(layout.microphones)) * (5 if plan.close else 1.5) / 20)
    if plan.week:
        rng, moving, noisy = (
            np.random.default_rng([seed, part, plan.week, *name.encode()]) for part in range(3)
        )
        voices = [voice.half(plan.week - 1) for voice in (*voices[: count - 1], voices[-1])]
        seats, angles = (np.roll(a, plan.seat_shift, axis=0) for a in (layout.seats, layout.angles))
        layout = replace(layout, seats=seats, angles=angles)
    if plan.turns == "meeting":
        turns = meeting_turns(rng, material, count, plan.seconds, plan.overlap)
    elif plan.turns == "long":
        turns = long_turns(rng, count, plan.seconds)
    else:
        turns = at_once(count, plan.seconds)
    (dry, speaking) = _speech(rng, voices, turns, samples)
    busy = material.has_sounds and not plan.calm
    vocal = _add_vocal_sounds(noisy, material, dry, speaking) if busy else np.zeros_like(speaking)

    mix = np.zeros((samples, len(gains)), np.float32)
    sources = np.empty((samples, count), np.float32)
    for talker in range(count):
        presents = plan.presenter and talker == speaking.sum(axis=0).argmax()
        sound = dry[talker, :samples] * levels[talker]
        image = _talker_image(moving, plan, layout, talker, sound, presents)
        mix += image
        sources[:, talker] = image[:, talker if plan.close else 0]
    if busy:
        _add_office_sounds(noisy, material, layout, mix)
    _add_steady_noise(noisy, layout, not plan.calm, mix)
    gains *= 0.7 / abs(mix * gains).max()
    sources *= gains[:count] if plan.close else gains[0]
    return Meeting(
        name, (mix * gains).astype(np.float32), sources, speaking, vocal, plan.close, layout
    )


def meetings(
    names: str, material: Material, seed: int, seconds: float | None = None
) -> Iterator[Meeting]:
    """Those of `PLANS` whose names start with one of these, which commas separate."""
    if not (chosen := [name for name in PLANS if name.startswith(tuple(names.split(",")))]):
        raise MaterialError(f"no scene starts with {names}; choose from {', '.join(PLANS)}")
    for name in chosen:
        yield render(
            name, replace(PLANS[name], seconds=seconds or PLANS[name].seconds), material, seed
        )


def minutes(count: int, material: Material, seed: int, lively: bool) -> Iterator[Meeting]:
    """One-minute meetings, in which a bad start has no time to heal."""
    devices = ("ring4", "laptop", "spread4", "xy", "ring6")
    for number in range(count):
        device = devices[number % len(devices)]
        plan = Plan(device, 3 if device in ("laptop", "xy") else 4, 60, overlap=0.35 * lively)
        meeting = render(f"short{number}", plan, material, seed + number)
        yield replace(meeting, name=f"minute{number}-{device}")
