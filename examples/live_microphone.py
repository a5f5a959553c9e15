"""Prints the level of each source: python live_microphone.py DEVICE SECONDS"""

import sys

import streamsep

with streamsep.LiveSession(sys.argv[1], channels=[0, 1]) as session:
    while session.seconds < float(sys.argv[2]):
        session.wait(0.5)
        print(*(f"{level:.4f}" for level in session.status().output_levels))
    print(session.status().updates, "updates")
