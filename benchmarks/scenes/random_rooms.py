"""Scenes in pyroomacoustics' rooms, with any spacing and rate, late talkers and walking ones."""

import numpy as np
import pyroomacoustics as pra
from scipy import signal

from streamsep._simulation import voice

from .clips import Clip
from .material import RATE, Material

KINDS = ("steady", "steady", "late", "steady", "walk")
WALK_STEPS = 12


def dry_sources(
    rng: np.random.Generator, material: Material, count: int, rate: int, frames: int
) -> tuple[str, list[np.ndarray]]:
    """The material's voices or, now and then, synthetic ones, which fill the whole band."""
    if rng.random() < 0.15:
        return "full-band", [voice(rng, rate, frames, rng.uniform(90, 240)) for _ in range(count)]
    sounds = (each.excerpt(rng, frames * RATE // rate + 1) for each in material.voices(rng, count))
    return "voices", [signal.resample_poly(sound, rate, RATE)[:frames] for sound in sounds]


class Room:
    """A shoebox with a line or a circle of microphones near its middle."""

    def __init__(
        self, rng: np.random.Generator, rate: int, channels: int, t60: float, spacing: float
    ) -> None:
        self.rate, self.t60 = rate, t60
        self.size = rng.uniform([5, 4.6, 2.5], [7, 5.5, 3])
        self.centre = self.size * [0.5, 0.5, 0] + rng.uniform([-0.3, -0.3, 1], [0.3, 0.1, 1.4])
        self.circle = channels > 2 and rng.random() < 0.5
        steps = np.arange(channels)
        if self.circle:
            plane = spacing / (2 * np.sin(np.pi / channels)) * np.exp(2j * np.pi * steps / channels)
        else:
            plane = spacing * (steps - steps.mean()) + 0j
        self.microphones = self.centre[:, None] + [plane.real, plane.imag, 0 * steps]

    def image(self, dry: np.ndarray, degrees: float, distance: float) -> np.ndarray:
        """(frames, microphones)."""
        absorption, order = pra.inverse_sabine(self.t60, self.size)
        room = pra.ShoeBox(
            self.size, fs=self.rate, materials=pra.Material(absorption), max_order=min(order, 40)
        )
        angle = np.radians(degrees)
        room.add_source(self.centre + distance * np.array([np.cos(angle), np.sin(angle), 0.15]))
        room.add_microphone_array(self.microphones)
        room.compute_rir()
        return np.stack([signal.oaconvolve(dry, h[0])[: len(dry)] for h in room.rir], axis=1)

    def walking_image(self, dry: np.ndarray, start: float, end: float, far: float) -> np.ndarray:
        place = np.linspace(0, WALK_STEPS - 1, len(dry))
        steps = enumerate(np.linspace(start, end, WALK_STEPS))
        return sum(self.image(dry * np.maximum(0, 1 - abs(place - s)), a, far) for s, a in steps)

    def diffuse_noise(self, rng: np.random.Generator, frames: int) -> np.ndarray:
        """Low-pass noise from five sides, over a little sensor noise; of unit power."""
        sides = signal.lfilter([1], [1, -0.9], rng.standard_normal((5, frames)))
        noise = sum(self.image(side, 72 * index + 10, 1.9) for index, side in enumerate(sides))
        return noise / noise.std() + 0.05 * rng.standard_normal(noise.shape)


def generate(seed: int, material: Material) -> Clip:
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    rate = int(rng.choice([8000, 16000, 22050, 44100, 48000], p=[0.15, 0.55, 0.1, 0.1, 0.1]))
    channels, count = rng.choice([(2, 2), (3, 2), (4, 2), (3, 3), (4, 3)], p=[0.6] + [0.1] * 4)
    seconds = np.exp(rng.uniform(np.log(5 if kind == "steady" else 12), np.log(60)))
    t60, snr = rng.uniform(0.15, 0.6), rng.uniform(15, 45)
    spacing = np.exp(rng.uniform(np.log(0.02), np.log(1)))
    room = Room(rng, rate, channels, t60, spacing)
    frames = int(seconds * rate)
    sound_kind, dry = dry_sources(rng, material, count, rate, frames)
    sector = (360 if room.circle else 160) / count
    angles = 10 + sector * (rng.permutation(count) + rng.uniform(0.25, 0.75, count))
    if kind == "late":
        dry[-1] = dry[-1] * (np.arange(frames) > frames // 3)
    images = []
    for n, (sound, angle) in enumerate(zip(dry, angles, strict=True)):
        distance = rng.uniform(0.8, 1.8)
        if kind == "walk" and n == 0:
            image = room.walking_image(sound, angle - 15, angle + 15, distance)
        else:
            image = room.image(sound, angle, distance)
        # Any two sources lie within 10 dB of each other, either way.
        images.append(image / image[:, 0].std() * 10 ** (rng.uniform(-5, 5) / 20))
    mix = sum(images)
    mix = mix + room.diffuse_noise(rng, frames) * mix.std() * 10 ** (-snr / 20)
    gain = 0.5 / np.abs(mix).max()
    name = (
        f"{seed} {kind} {sound_kind} {count}on{channels} {rate // 1000}k {seconds:.0f}s"
        f" T{t60:.2f} {100 * spacing:.0f}cm {snr:.0f}dB"
    )
    return Clip(name, gain * mix, gain * np.stack([image[:, 0] for image in images], axis=1), rate)
