"""A recording: one file, one file a microphone, a take in parts, or a pipe."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from .._errors import FileError, InputError
from ._ixml import read_ixml
from ._options import RawFormat
from .read._opening import open_input, open_parts
from .read._reader import Reader, Warn
from .sync._matching import Clock
from .sync._retimed import Retimed

CHUNK_FRAMES = 4096


class Recording:
    """The chosen channels (counted from 0) of some files, laid side by side.

    `origins` holds the number of the input that each chosen channel is from, and `readers` its
    track. It has the highest of their rates, and undoes any `clocks`, of which each input has one.
    So many of the `channels` are `microphones`, and the `playback` follows them.
    """

    def __init__(
        self,
        paths: Sequence[str],
        channels: Sequence[int] | None,
        raw: RawFormat | None,
        warn: Warn,
        parts: bool = False,
        clocks: Sequence[Clock] = (),
        all_tracks: bool = False,
        playback: Sequence[int] = (),
    ) -> None:
        if list(paths).count("-") > 1:
            raise InputError("standard input can be read only once; give - only once")
        self._warn, self._retimed = warn, any(clock != Clock() for clock in clocks)
        with contextlib.ExitStack() as cleanup:
            self._readers: list[Reader] = []
            inputs, origins = [], []
            for number, path in enumerate(paths[:1] if parts else paths):
                how = raw, all_tracks, warn
                for reader in open_parts(paths, *how) if parts else open_input(path, *how):
                    cleanup.callback(reader.close)
                    inputs.append((reader, clocks[number] if clocks else Clock()))
                    origins += [number] * reader.channels
            self.name, self.first_rate = inputs[0][0].name, inputs[0][0].rate
            self.rate = max(reader.rate for reader, _ in inputs)
            for reader, clock in inputs:
                unchanged = (reader.rate, clock) == (self.rate, Clock())
                self._readers.append(reader if unchanged else Retimed(reader, clock, self.rate))
            chosen = range(len(origins)) if channels is None else channels
            self.channels = [*(m for m in chosen if m not in playback), *playback]
            self.microphones = len(self.channels) - len(playback)
            if (last := max(self.channels)) >= len(origins):
                raise InputError(
                    f"{self.name} has no channel {last + 1}; choose"
                    f" --{'playback' if last in playback else 'channels'} from 1 to {len(origins)}"
                )
            self.origins = [origins[channel] for channel in self.channels]
            self.stems = ["stdin" if paths[n] == "-" else Path(paths[n]).stem for n in self.origins]
            self._places = [
                (paths[origins[m]], m - origins.index(origins[m])) for m in self.channels
            ]
            owners = [reader for reader in self._readers for _ in range(reader.channels)]
            self.readers = [owners[channel] for channel in self.channels]
            self.frames = max(reader.frames or 0 for reader in self._readers) or None
            self.close = cleanup.pop_all().close

    def track_names(self) -> list[str]:
        """Those that a recorder gave the microphones in iXML. One that has none is empty."""
        places = self._places[: self.microphones]
        tracks = {path: read_ixml(path).tracks for path in dict(places)}
        return [tracks[path].get(channel, "") for path, channel in places]

    def blocks(self) -> Iterator[np.ndarray]:
        """float32 (frames, channels). A file that ends early is padded with silence."""
        held = [np.zeros((0, reader.channels), np.float32) for reader in self._readers]
        while True:
            try:
                held = [
                    block if len(block) else reader.read(CHUNK_FRAMES)
                    for block, reader in zip(held, self._readers, strict=True)
                ]
            except OSError as error:
                raise FileError(f"cannot read {self.name}: {error.strerror}") from error
            if not (count := min((len(block) for block in held if len(block)), default=0)):
                return
            for index, reader in enumerate(self._readers):
                if not len(held[index]):
                    if not self._retimed:
                        self._warn(f"{reader.name} is shorter than the others; padded with silence")
                    held[index] = np.zeros((count, reader.channels), np.float32)
            yield np.hstack([block[:count] for block in held])[:, self.channels]
            held = [block[count:] for block in held]
