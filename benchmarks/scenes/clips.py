"""Short clips in which everybody talks at once, as in the field's test sets."""

from typing import NamedTuple

import numpy as np
from scipy import signal

from .acoustics import Room, diffuse_noise, toward
from .material import RATE, Material


class Clip(NamedTuple):
    name: str
    mix: np.ndarray  # (samples, microphones)
    sources: np.ndarray  # (samples, sources), at the first microphone
    rate: int


def ring(rng: np.random.Generator, room: Room, channels: int) -> np.ndarray:
    radius = rng.uniform(0.03, 0.12)
    return room.table + radius * toward(
        rng.uniform(0, 7) + 2 * np.pi * np.arange(channels) / channels
    )


def seat_image(
    room: Room, dry: np.ndarray, radians: float, metres: float, microphones: np.ndarray
) -> np.ndarray:
    """(samples, microphones) of unit power, from somebody who faces the table."""
    place = room.table + toward(radians) * metres + [0, 0, 0.4]
    image = room.image(dry, place, -toward(radians), microphones)[: len(dry)]
    return image / image.std()


def clip(number: int, material: Material, seed: int, seconds: float = 0, rate: int = 0) -> Clip:
    """The number sets the talkers and microphones. All else is drawn, unless it is given."""
    rng = np.random.default_rng([seed, number])
    room, count = Room(rng), (2, 2, 2, 3)[number % 4]
    channels = max(count, (2, 2, 3, 4, 6, 8)[number // 4 % 6])
    rate = rate or int(rng.choice([8000, 8000, 16000, 16000, 16000, 48000]))
    samples, microphones = int((seconds or rng.uniform(5, 15)) * RATE), ring(rng, room, channels)
    axis = np.arctan2(*(microphones[1] - microphones[0])[1::-1])
    apart = np.radians(rng.uniform(25, 110)) * (np.arange(count) - (count - 1) / 2)
    # Two microphones cannot tell front from back, so there the talkers sit on one side.
    angles = (
        axis + apart + (np.pi / 2 + rng.uniform(-0.5, 0.5) if channels == 2 else rng.uniform(0, 7))
    )
    images = []
    for angle, voice in zip(angles, material.voices(rng, count), strict=True):
        dry = np.pad(voice.excerpt(rng, samples), (rng.integers(RATE), 0))[:samples]
        image = seat_image(room, dry, angle, rng.uniform(0.8, 1.8), microphones)
        images.append(image * 10 ** (rng.uniform(-4, 4) / 20))
    noise = diffuse_noise(rng, microphones, samples) + 0.3 * rng.standard_normal(
        (samples, channels)
    )
    mix = sum(images) + noise * 10 ** (-rng.uniform(25, 40) / 20)
    mix, sources = (
        signal.resample_poly(x, rate, RATE, axis=0) for x in (mix, np.stack(images, 2)[:, 0])
    )
    gain = 0.7 / abs(mix).max()
    name = f"{number:02}-talk{count}-mic{channels}-{rate // 1000}k-{samples // RATE}s"
    return Clip(name, mix * gain, sources * gain, rate)
