"""Made-up talkers in a made-up room, so that there is something to separate on any machine."""

import itertools

import numpy as np
from scipy import optimize, signal

SPEED_OF_SOUND = 343.0
FORMANT_RANGES_HZ = ((300, 850), (900, 2300), (2400, 3200), (3400, 4500))


def _syllable(rng: np.random.Generator, rate: int, pitch: float) -> np.ndarray:
    length = int(rng.uniform(0.1, 0.32) * rate)
    glide = pitch * np.geomspace(rng.uniform(0.8, 1.3), rng.uniform(0.8, 1.3), length)
    pulses = np.diff(np.floor(np.cumsum(glide / rate)), prepend=0) * np.sqrt(rate / pitch)
    excitation = pulses - pulses.mean() + 0.15 * rng.standard_normal(length)
    sound = np.zeros(length)
    for number, (low, high) in enumerate(FORMANT_RANGES_HZ):
        centre = min(rng.uniform(low, high), 0.45 * rate)
        resonance = signal.iirpeak(centre, centre / (90 + 50 * number), rate)
        sound += 0.55**number * signal.lfilter(*resonance, excitation)
    sound *= signal.windows.tukey(length, 0.5) * rng.uniform(0.4, 1) / sound.std()
    hiss = np.diff(rng.standard_normal(int(rng.uniform(0.02, 0.09) * rate)))
    return np.concatenate([hiss * np.hanning(len(hiss)) * rng.uniform(0, 0.2), sound])


def voice(rng: np.random.Generator, rate: int, frames: int, pitch: float) -> np.ndarray:
    """Babble of unit power: words of a few syllables, with short gaps."""
    parts: list[np.ndarray] = []
    while sum(map(len, parts)) < frames:
        parts += [_syllable(rng, rate, pitch) for _ in range(rng.integers(1, 5))]
        parts.append(np.zeros(int(rng.uniform(0.03, 0.3) * rate)))
    sound = np.concatenate(parts)[:frames]
    return sound / sound.std()


def room_response(
    rate: int, room: np.ndarray, source: np.ndarray, microphone: np.ndarray, t60: float
) -> np.ndarray:
    """The image method, in a shoebox whose walls absorb what Sabine's formula asks."""
    surface = 2 * (room * np.roll(room, 1)).sum()
    reflection = np.sqrt(1 - min(0.99, 0.161 * room.prod() / (surface * t60)))
    cells = np.array(list(itertools.product(range(-12, 13), repeat=3)))
    mirrored = cells * room + np.where(cells % 2, room - source, source)
    distance = np.linalg.norm(mirrored - microphone, axis=1)
    gain = reflection ** np.abs(cells).sum(axis=1) / distance
    oversampling = 16
    arrival = np.rint(distance / SPEED_OF_SOUND * rate * oversampling).astype(int)
    response = signal.resample_poly(np.bincount(arrival, gain), 1, oversampling)
    return signal.sosfilt(signal.butter(2, 60, "high", fs=rate, output="sos"), response)


def seat_images(
    rate: int, dry: np.ndarray, degrees: float, channels: int = 2, t60: float = 0.2
) -> np.ndarray:
    """(frames, channels): `dry` from 1.2 m away, at a line of microphones 8 cm apart."""
    room, centre = np.array([5.0, 4.2, 2.7]), np.array([2.3, 1.7, 1.2])
    angle = np.radians(degrees)
    seat = centre + 1.2 * np.array([np.cos(angle), np.sin(angle), 0.1])
    responses = [
        room_response(rate, room, seat, centre + np.array([0.08 * m, 0, 0]), t60)
        for m in range(channels)
    ]
    return np.stack([signal.oaconvolve(dry, h)[: len(dry)] for h in responses], axis=1)


def _leaning(rate: int, dry: np.ndarray, degrees: float, channels: int, t60: float) -> np.ndarray:
    """As `seat_images`, from a head that sways by 10 cm either way."""
    postures = np.linspace(-5, 5, 7)
    place = 3 + 3 * np.sin(np.arange(len(dry)) / rate / 2 + degrees)
    parts = (dry * np.maximum(0, 1 - np.abs(place - n)) for n in range(len(postures)))
    return np.sum(
        [
            seat_images(rate, part, degrees + lean, channels, t60)
            for part, lean in zip(parts, postures, strict=True)
        ],
        axis=0,
    )


def conversation(
    rate: int, seconds: float, talkers: int = 2, channels: int = 2, seed: int = 0
) -> np.ndarray:
    """(talkers, frames, channels): each talker as heard at each microphone."""
    rng = np.random.default_rng(seed)
    seats = zip(np.linspace(45, 135, talkers), np.geomspace(115, 210, talkers), strict=True)
    images = np.array(
        [
            seat_images(rate, voice(rng, rate, int(seconds * rate), pitch), degrees, channels)
            for degrees, pitch in seats
        ]
    )
    return images * 0.5 / np.abs(images.sum(axis=0)).max()


def meeting(
    rate: int,
    seconds: float,
    talkers: int = 3,
    channels: int = 4,
    seed: int = 0,
    t60: float = 0.3,
    lively: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """People who take turns, and cut into every third. Returns their images, as `conversation`
    does, and when each speaks: (talkers, frames). If `lively`, their heads move, and the first
    makes a short remark while another speaks."""
    rng, frames = np.random.default_rng(seed), int(seconds * rate)
    speaking, now = np.zeros((talkers, frames), bool), 0.3
    for turn in itertools.count():
        if now >= seconds:
            break
        end = now + rng.uniform(2.2, 3.2)
        speaking[turn % talkers, int(now * rate) : int(end * rate)] = True
        now = end + (-rng.uniform(0.6, 1) if turn % 3 == 2 and talkers > 1 else 0.4)
    if lively:
        last = np.flatnonzero(speaking[1:].any(axis=0) & ~speaking[0])[-2 * rate]
        speaking[0, last : last + rate // 2] = True
    heard = _leaning if lively else seat_images
    seats = zip(np.linspace(30, 150, talkers), np.geomspace(105, 220, talkers), strict=True)
    images = np.array(
        [
            heard(rate, voice(rng, rate, frames, pitch) * on, degrees, channels, t60)
            for on, (degrees, pitch) in zip(speaking, seats, strict=True)
        ]
    )
    return images * 0.5 / np.abs(images.sum(axis=0)).max(), speaking


def improvement(sources: np.ndarray, outputs: np.ndarray, mixture: np.ndarray) -> float:
    """The mean gain in scale-invariant SDR over `mixture`, in dB, for the best order of outputs."""

    def decibels(signals: np.ndarray) -> np.ndarray:
        energies = np.outer((sources**2).sum(axis=0), (signals**2).sum(axis=0)) + 1e-30
        likeness = np.clip((sources.T @ signals) ** 2 / energies, 1e-12, 1 - 1e-12)
        return 10 * np.log10(likeness / (1 - likeness))

    table = decibels(outputs.astype(float))
    best = table[optimize.linear_sum_assignment(table, maximize=True)]
    return float(best.mean() - decibels(mixture[:, None]).mean())
