"""Plays each source on one ear: python in_a_callback.py DEVICE SECONDS. Use headphones."""

import sys
import time

import numpy as np
import sounddevice as sd

import streamsep

RATE = 16000

with streamsep.Separator(RATE, channels=2, mode="live", background=True) as separator:

    def callback(microphones: np.ndarray, speakers: np.ndarray, *_: object) -> None:
        separator.process(microphones, out=speakers)

    with sd.Stream(RATE, device=sys.argv[1], channels=2, dtype="float32", callback=callback):
        time.sleep(float(sys.argv[2]))
    print(separator.status().updates, "updates")
