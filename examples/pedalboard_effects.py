"""Remixes two sources, each through its own effects: python pedalboard_effects.py IN OUT.wav"""

import sys

import numpy as np
import soundfile as sf
from pedalboard import Compressor, HighpassFilter, Pedalboard, Reverb

import streamsep

boards = [
    Pedalboard([HighpassFilter(100), Compressor(threshold_db=-25, ratio=3)]),
    Pedalboard([Reverb(room_size=0.7)]),
]

with (
    sf.SoundFile(sys.argv[1]) as source,
    streamsep.Separator(source.samplerate, source.channels, 2, mode="live") as separator,
    sf.SoundFile(sys.argv[2], "x", source.samplerate, 2, "FLOAT") as target,
):

    def remix(sources: np.ndarray) -> None:
        pairs = zip(boards, sources.T.copy(), strict=True)
        wet = [board(track, source.samplerate, reset=False) for board, track in pairs]
        target.write(np.column_stack(wet))

    for chunk in source.blocks(1024, dtype="float32"):
        remix(separator.process(chunk))
    remix(separator.flush())
