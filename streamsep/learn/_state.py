"""The state file. docs/formats.md gives its layout, which later versions must keep reading."""

import math
import os
import struct
import zlib
from dataclasses import dataclass

import numpy as np

from .._atomic import write_atomically
from .._checks import MAX_CHANNELS, MAX_SOURCES
from .._core.kernels import ALIGN, padded
from .._errors import FileError, InputError
from ..bss._model import Model
from ._sizes import MAX_RATE, MAX_WINDOW, MIN_RATE, MIN_WINDOW, Sizes
from ._snapshot import Snapshot

MAGIC = b"STREAMSEP-STATE\n"
VERSION = 1
# Magic, version, rate, channels, sources, window size, microphone mask, bins, bases a source.
HEADER = struct.Struct("<16s8I")
MAX_BYTES = 1 << 26


@dataclass(frozen=True)
class State:
    name: str
    rate: int
    channels: int
    sources: int
    size: int
    learned: Snapshot

    @property
    def window(self) -> float:
        """A setting that gives `size`, which may have been rounded up past the longest allowed."""
        return min(max(self.size / self.rate, MIN_WINDOW), MAX_WINDOW)

    def learned_for(self, sizes: Sizes) -> Snapshot:
        for what, saved, wanted in (
            ("sample rate", self.rate, sizes.rate),
            ("channel count", self.channels, sizes.channels),
            ("source count", self.sources, sizes.sources),
            ("window length in samples", self.size, sizes.size),
        ):
            if saved != wanted:
                raise InputError(
                    f"{self.name} was learned with a {what} of {saved}, not {wanted};"
                    " use the same, or learn a new state"
                )
        if len(self.learned.bin_power) > padded(sizes.bins):
            raise _damaged(self.name)
        return self.learned


def _damaged(name: str) -> InputError:
    return InputError(f"the state file {name} is damaged; restore it, or learn a new one")


def save(path: str | os.PathLike[str], learned: Snapshot, sizes: Sizes) -> None:
    model = learned.model
    header = HEADER.pack(
        MAGIC,
        VERSION,
        sizes.rate,
        sizes.channels,
        sizes.sources,
        sizes.size,
        sum(1 << m for m in learned.microphones),
        len(model.q),
        len(model.t) // model.sources,
    )
    arrays = (model.q.view(np.float32), model.t, model.v, model.g, learned.bin_power)
    content = header + b"".join(np.asarray(array, "<f4").tobytes() for array in arrays)
    write_atomically(path, content + struct.pack("<I", zlib.crc32(content)))


def load(path: str | os.PathLike[str]) -> State:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"state is {path!r}; give the path of a file from save_state")
    try:
        with open(path, "rb") as file:
            return parse(file.read(MAX_BYTES), str(path))
    except OSError as error:
        raise FileError(
            f"cannot read the state {path}: {error.strerror}; check the path"
        ) from error


def parse(content: bytes, name: str) -> State:
    if not content.startswith(MAGIC):
        raise InputError(f"{name} is not a streamsep state file; give one that streamsep saved")
    if len(content) < HEADER.size + 4:
        raise _damaged(name)
    _, version, rate, channels, sources, size, mask, bins, bases = HEADER.unpack_from(content)
    if version > VERSION:
        raise InputError(f"{name} has format version {version}; upgrade streamsep to read it")
    microphones = tuple(m for m in range(MAX_CHANNELS) if mask >> m & 1)
    used = len(microphones)
    modelled = sources + (sources < used)
    shapes = [(bins, used, used, 2), (modelled * bases, bins), (modelled * bases, 1)]
    shapes += [(modelled, used, bins), (bins,)]
    ends = [sum(map(math.prod, shapes[: count + 1])) for count in range(len(shapes))]
    if not (
        zlib.crc32(content[:-4]) == int.from_bytes(content[-4:], "little")
        and version == VERSION
        and MIN_RATE <= rate <= MAX_RATE
        and 2 <= used <= channels <= MAX_CHANNELS
        and mask < 1 << channels
        and 1 <= sources <= MAX_SOURCES
        and 1 <= bases <= 256
        and bins > 0
        and bins % ALIGN == 0
        and len(content) == HEADER.size + 4 * ends[-1] + 4
    ):
        raise _damaged(name)
    values = np.frombuffer(content, "<f4", ends[-1], HEADER.size).astype(np.float32)
    if not np.isfinite(values).all() or values[ends[0] :].min() < 0:
        raise _damaged(name)
    q, t, v, g, bin_power = map(np.reshape, np.split(values, ends[:-1]), shapes)
    if np.abs(q).max() > 2 or max(v.max(), g.max()) > 1e6 or values.max() > 1e13:
        raise _damaged(name)
    if bin_power.min() <= 0:
        raise _damaged(name)
    model = Model(modelled, q.view(np.complex64)[..., 0], t, v, None, g)
    return State(name, rate, channels, sources, size, Snapshot(microphones, model, bin_power))
