"""Separates a whole recording that is in memory."""

import logging
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks as check
from .._keywords import AllKeywords, Sources, spelled_out, with_defaults
from .._samples import checked_samples, convert
from .._settings import microphones_of
from ..roles._health import listed
from ._preparing import Whole, prepare

if TYPE_CHECKING:
    from typing_extensions import Unpack

CHUNK_FRAMES = 1 << 14


@spelled_out(AllKeywords)
def separate(
    audio: ArrayLike,
    sample_rate: float,
    sources: Sources = None,
    *,
    mode: str = "file",
    reference: int = 0,
    hindsight: bool = True,
    **keywords: "Unpack[AllKeywords]",
) -> np.ndarray:
    """Separates (frames, channels) into (frames, sources), of the same length and time-aligned.

    sources: by default, as many as are found.
    hindsight: first read it whole, to decide whether the microphones are close and, in file mode,
        to settle who is who.

    The other settings are those of `Separator`.
    """
    given = with_defaults(keywords, AllKeywords, "separate")
    close, playback = given["close_microphones"], check.playback(given["playback"])
    most = check.most_microphones(close or (close is None and hindsight))
    samples = checked_samples(audio, None, most + len(playback))
    microphones = microphones_of(samples.shape[1], playback)
    channels = [*microphones, *playback]
    reference = check.whole_number("reference", reference, 0, len(channels) - 1)

    def read(purpose: str) -> Iterator[np.ndarray]:
        for at in range(0, len(samples), CHUNK_FRAMES):
            part = samples[at : at + CHUNK_FRAMES, channels]
            yield convert(part, np.empty(part.shape, np.float32))

    whole = Whole(
        "the audio", sample_rate, channels, [0] * len(microphones), read if hindsight else None
    )
    settings = {"sources": sources, "mode": mode, "reference": reference or None, **keywords}
    separator, columns, layout, _, unused = prepare(whole, settings, fixed_width=bool(close))
    if layout.music or (layout.close and close is None):
        found = layout.describe(
            separator.settings.channels, lambda own: listed([channels[m] + 1 for m in own])
        )
        logging.getLogger("streamsep").info(found)
    with separator:
        blocks = [separator.process(block[:, columns]) for block in read("separating")]
        outputs = np.concatenate([*blocks, separator.flush()])[separator.latency :]
        used = separator.used_outputs(np.array([output.any() for output in outputs.swapaxes(0, 1)]))
        used = [output for output in used if output not in unused]
        return outputs if len(used) == outputs.shape[1] else outputs.take(used, axis=1)
