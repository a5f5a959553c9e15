"""Hours of audio with pauses and faults: memory must stay flat and quality must hold."""

import argparse
from pathlib import Path

import common  # noqa: F401

import numpy as np
from measures import scorer

from streamsep import Separator
from streamsep._simulation import conversation

RATE = 8000
MINUTE = 60 * RATE
HUM = 0.3 * np.sin(2 * np.pi * 50 / RATE * np.arange(MINUTE))[:, None]
FAULTS = [
    lambda x: x * [1, 0],
    lambda x: x * [0, 1],
    lambda x: x[:, [0, 0]],
    lambda x: x + 0.3,
    lambda x: x + HUM,
    lambda x: np.clip(x, -0.05, 0.05),
    lambda x: 100 * x,
    lambda x: x * [1, 0.1],
    lambda x: np.fft.irfft(np.fft.rfft(x, axis=0)[: MINUTE // 8], MINUTE, axis=0),
    lambda x: np.where(x > 0.2, np.nan, x),
    lambda x: np.where(x > 0.2, np.inf, np.where(x < -0.2, 1e30, x)),
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=240)
    minutes = parser.parse_args().minutes
    images, rng = conversation(RATE, 60), np.random.default_rng(0)
    noise = 3e-4 * rng.standard_normal((MINUTE, 2))
    both, sources = images.sum(axis=0) + noise, images[:, :, 0].T
    # Every six minutes: talk, a fault, one talker alone, room tone, and two of digital silence.
    cycle = [both, both, images[0] + noise, noise, 0 * noise, 0 * noise]
    separator, score = Separator(RATE, 2, 2, mode="live"), scorer(sources[:-RATE], both[:-RATE])
    for minute in range(minutes):
        plain = minute < 2 or minute >= minutes - 2
        audio = both.copy() if plain else cycle[minute % 6].copy()
        if minute % 6 == 1 and not plain:
            fault = slice(10 * RATE, (10 + rng.choice([1, 5, 40])) * RATE)
            audio[fault] = FAULTS[minute // 6 % len(FAULTS)](audio)[fault]
        output = separator.process(audio)
        assert np.abs(output).max() < 200
        if minute in (1, minutes - 1) or (minute and minute % 30 == 0):
            gain = score(output[separator.latency :][: MINUTE - RATE])
            megabytes = int(Path("/proc/self/statm").read_text().split()[1]) / 256
            print(f"minute {minute + 1}: {gain:.1f} dB, {megabytes:.0f} MB resident", flush=True)
