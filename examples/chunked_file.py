"""Streams a file through a separator in chunks: python chunked_file.py IN OUT.wav"""

import sys

import soundfile as sf

import streamsep

with (
    sf.SoundFile(sys.argv[1]) as source,
    streamsep.Separator(source.samplerate, source.channels, mode="block") as separator,
    sf.SoundFile(sys.argv[2], "x", source.samplerate, separator.sources, "FLOAT") as target,
):
    # The output trails the input. Dropping that much lines the two up.
    to_skip = separator.latency
    for chunk in source.blocks(4096, dtype="float32"):
        target.write(separator.process(chunk)[to_skip:])
        to_skip = max(0, to_skip - len(chunk))
    target.write(separator.flush()[to_skip:])
