"""The state file. docs/formats.md gives its layout, which later versions must keep reading."""

import itertools
import math
import os
import struct
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._checks import MAX_CHANNELS, MAX_SOURCES, MAX_TRACKS
from .._core.kernels import ALIGN, padded
from .._core.onsets import MAX_PLACES
from .._core.speakers import EMBEDDING_SIZE
from .._errors import FileError, InputError
from .._platform import reason_for
from ..bss._model import Model
from ._sizes import MAX_RATE, MAX_WINDOW, MIN_RATE, MIN_WINDOW, Sizes
from .blind._proposals import proposals_of
from .features._signature import BINS
from .frontend._wpe import wpe_layout
from .model._array_model import ArrayModel
from .model._close_mic_model import CloseMicModel
from .model._covariance import SpatialCovariance, with_bins
from .model._spatial_model import SavedState, SpatialModel

MAGIC = b"STREAMSEP-STATE\n"
VERSION = 3
# Magic, version, rate, channels, sources, window size, microphone mask, bins, and a last count:
# bases a source for a blind model, or entries for the source bank.
HEADER = struct.Struct("<16s8I")
# Flags on the sources. Version 2 adds the first five, and version 3 the last. A state is written
# in the earliest version that can hold it.
TALKERS, AUTO, WPE, CLOSE, FREE, EMBEDDINGS = (1 << bit for bit in range(16, 22))
FLAGS = {1: 0, 2: EMBEDDINGS - TALKERS, 3: 2 * EMBEDDINGS - TALKERS}
MAX_BYTES = 1 << 29


class _BlindState(NamedTuple):
    """A FastMNMF model, as earlier releases saved it. It loads as proposals."""

    microphones: tuple[int, ...]
    model: Model
    free: np.ndarray | None


@dataclass(frozen=True)
class StateFile:
    name: str
    rate: int
    channels: int
    sources: int
    auto: bool
    size: int
    learned: SpatialModel | _BlindState
    wpe: np.ndarray | None

    @property
    def close(self) -> bool:
        return isinstance(self.learned, CloseMicModel)

    @property
    def window(self) -> float:
        """A setting that gives `size`, which may have been rounded up past the longest allowed."""
        return min(max(self.size / self.rate, MIN_WINDOW), MAX_WINDOW)

    def checked_for(self, sizes: Sizes) -> SavedState:
        learned, sources = self.learned, "auto" if sizes.auto else sizes.sources
        # The sources need only their outputs.
        needed = max(learned.owners) + 1 if isinstance(learned, SpatialModel) else self.sources
        fits = needed <= sizes.sources
        counts = (needed, needed if fits else f"{sources} (at most {sizes.sources})")
        if isinstance(learned, SpatialModel):
            whole = sizes.bank_bins <= learned.bins <= max(sizes.bins, sizes.bank_bins)
            whole &= learned.bins == sizes.bank_bins or bool(learned.sources.proposed)
        else:
            whole = len(learned.model.q) <= padded(sizes.bins)
            whole &= learned.free is None or learned.free.shape[3] <= sizes.bank_bins
        for what, saved, wanted in (
            ("sample rate", self.rate, sizes.rate),
            ("channel count", self.channels, sizes.channels),
            ("close-microphones setting", self.close, sizes.close),
            ("source count", *counts),
            ("window length in samples", self.size, sizes.size),
        ):
            if saved != wanted:
                raise InputError(
                    f"{self.name} was learned with a {what} of {saved}, not {wanted};"
                    " use the same, or learn a new state"
                )
        if not whole:
            raise _damaged(self.name)
        if isinstance(learned, _BlindState):
            own = replace(sizes, sources=self.sources)
            found = proposals_of(learned.model, learned.free, own, sizes.capacity)
            learned = ArrayModel.of_proposals(learned.microphones, found, sizes)
        model = replace(learned, noise=with_bins(learned.noise, sizes.bank_bins))
        return SavedState(model, self.wpe if sizes.dereverberate else None)


def _damaged(name: str) -> InputError:
    return InputError(f"the state file {name} is damaged; restore it, or learn a new one")


def encode(saved_state: SavedState, sizes: Sizes) -> bytes:
    learned, wpe = saved_state
    flags = TALKERS + AUTO * sizes.auto + CLOSE * sizes.close + WPE * (wpe is not None)
    bins, count = learned.bins, len(learned.owners)
    entries = [covariance.below(bins) for covariance in learned.covariances]
    cues: tuple[ArrayLike, ...] = (), (), ()
    if isinstance(learned, ArrayModel):
        cues = learned.whitening, learned.signatures, learned.signature_weights
    arrays: list[ArrayLike] = [
        *(*cues[:2], with_bins(learned.noise, bins), [e.matrix for e in entries], cues[2]),
        [e.spectrum for e in entries],
        [(e.frames, e.lone_frames, e.all_frames) for e in entries],
        learned.owners,
        learned.has_crosstalk if isinstance(learned, CloseMicModel) else (),
    ]
    if isinstance(learned, ArrayModel) and learned.embeddings is not None:
        flags += EMBEDDINGS
        arrays.append(learned.embeddings)
    mask = sum(1 << m for m in learned.microphones)
    fields = sizes.rate, sizes.channels, sizes.sources + flags, sizes.size, mask, bins, count
    content = HEADER.pack(MAGIC, min(v for v in FLAGS if not flags & ~FLAGS[v]), *fields)
    content += b"".join(np.asarray(array, "<f4").tobytes() for array in arrays)
    content += b"" if wpe is None else wpe.astype("<f4").tobytes()
    return content + struct.pack("<I", zlib.crc32(content))


def load(path: str | os.PathLike[str]) -> StateFile:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"state is {path!r}; give the path of a file from save_state")
    try:
        with open(path, "rb") as file:
            # Asked for so many bytes at once, Python would allocate them all first.
            content = bytearray(file.read(len(MAGIC)))
            while content.startswith(MAGIC) and len(content) < MAX_BYTES:
                if not (piece := file.read(1 << 20)):
                    break
                content += piece
            return parse(bytes(content), str(path))
    except OSError as error:
        raise FileError(
            f"cannot read the state {path}: {reason_for(error, path)}; check the path"
        ) from error


def parse(content: bytes, name: str) -> StateFile:
    if not content.startswith(MAGIC):
        raise InputError(f"{name} is not a streamsep state file; give one that streamsep saved")
    if len(content) < HEADER.size + 4:
        raise _damaged(name)
    _, version, rate, channels, sources, size, mask, bins, count = HEADER.unpack_from(content)
    if version > VERSION:
        raise InputError(f"{name} has format version {version}; upgrade streamsep to read it")
    flags = sources & FLAGS.get(version, 0)
    sources, close = sources - flags, bool(flags & CLOSE)
    microphones = tuple(m for m in range(MAX_TRACKS) if mask >> m & 1)
    if not (
        zlib.crc32(content[:-4]) == int.from_bytes(content[-4:], "little")
        and version >= 1
        and not flags & (FREE if flags & TALKERS else AUTO | CLOSE | EMBEDDINGS)
        and not (close and flags & EMBEDDINGS)
        and MIN_RATE <= rate <= MAX_RATE
        and 2 <= len(microphones) <= channels <= (MAX_TRACKS if close else MAX_CHANNELS)
        and mask < 1 << channels
        and (
            sources == count == len(microphones) == channels
            if close
            else 1 <= sources <= MAX_SOURCES
        )
        and 1 <= count <= 256
        and bins > 0
        and bins % ALIGN == 0
    ):
        raise _damaged(name)
    body, wpe = content[HEADER.size : -4], None
    if flags & WPE:
        shape = (len(microphones), len(microphones), wpe_layout(rate, len(microphones))[2])
        body, tail = body[: -4 * math.prod(shape)], body[-4 * math.prod(shape) :]
        if not (arrays := _arrays(tail, [shape], 1)) or np.abs(wpe := arrays[0]).max() > 1e3:
            raise _damaged(name)
    read: Callable[..., SpatialModel | _BlindState | None]
    read = partial(_read_blind_model, has_free=bool(flags & FREE))
    if flags & TALKERS:
        read = partial(_read_bank, close=close, has_embeddings=bool(flags & EMBEDDINGS))
    if not (learned := read(body, microphones, sources, bins, count)):
        raise _damaged(name)
    return StateFile(name, rate, channels, sources, bool(flags & AUTO), size, learned, wpe)


def _arrays(body: bytes, shapes: list[tuple[int, ...]], signed: int) -> list[np.ndarray] | None:
    """Only the first `signed` of them may hold negative values."""
    ends = list(itertools.accumulate(map(math.prod, shapes)))
    if len(body) != 4 * ends[-1]:
        return None
    values = np.frombuffer(body, "<f4").astype(np.float32)
    if not np.isfinite(values).all() or values[ends[signed - 1] :].min(initial=0) < 0:
        return None
    return list(map(np.reshape, np.split(values, ends[:-1]), shapes))


def _read_blind_model(
    body: bytes, microphones: tuple[int, ...], sources: int, bins: int, bases: int, has_free: bool
) -> _BlindState | None:
    used = len(microphones)
    modelled = sources + (sources < used)
    shapes = [(bins, used, used, 2), (modelled * bases, bins), (modelled * bases, 1)]
    shapes += [(modelled, used, bins), (bins,)]
    end, free = 4 * sum(map(math.prod, shapes)) if has_free else len(body), None
    if has_free and (free := _read_free(body[end:], modelled, used, bins)) is None:
        return None
    if not (arrays := _arrays(body[:end], shapes, 1)):
        return None
    q, t, v, g, bin_power = arrays
    if np.abs(q).max() > 2 or max(v.max(), g.max()) > 1e6 or max(t.max(), bin_power.max()) > 1e13:
        return None
    model = Model(modelled, q.view(np.complex64)[..., 0], t, v, None, g)
    return _BlindState(microphones, model, free) if bin_power.min() > 0 else None


def _read_free(body: bytes, sources: int, channels: int, most_bins: int) -> np.ndarray | None:
    bins = len(body) // (4 * sources * channels**2)
    if not 0 < bins <= most_bins or bins % ALIGN:
        return None
    if not (arrays := _arrays(body, [(sources, channels, channels, bins)], 1)):
        return None
    sound = (
        np.abs(free := arrays[0]).max() <= 2 * channels and np.einsum("nmmi->nmi", free).min() > 0
    )
    return free if sound else None


def _read_bank(
    body: bytes,
    microphones: tuple[int, ...],
    sources: int,
    bins: int,
    count: int,
    close: bool,
    has_embeddings: bool,
) -> SpatialModel | None:
    embeddings = None
    if has_embeddings:
        body, tail = body[: -4 * count * EMBEDDING_SIZE], body[-4 * count * EMBEDDING_SIZE :]
        if not (found := _arrays(tail, [(count, EMBEDDING_SIZE)], 1)):
            return None
        if np.abs(embeddings := found[0]).max() > 1e9 or embeddings[:, [-3, -1]].min() < 0:
            return None
    square, cues = (len(microphones), len(microphones)), 0 if close else BINS
    shapes: list[tuple[int, ...]] = [(cues, *square), (count, cues, math.prod(square))]
    shapes += [(*square, bins), (count, *square, bins), (count, cues), (count, bins)]
    shapes += [(count, 3), (count,), (count * close,)]
    if (count >= MAX_PLACES and not close) or not (arrays := _arrays(body, shapes, 4)):
        return None
    whitening, signatures, noise, covariances, weights, spectra, counts, owners, crosstalk = arrays
    limits = (1e8, 2, 1e22, 2 * square[0], 1e6, 1e22, 1e9, sources - 1, 1)
    if any(np.abs(array).max(initial=0) > most for array, most in zip(arrays, limits, strict=True)):
        return None
    outputs = tuple(map(int, owners))
    if (
        np.einsum("mmi->mi", noise).min() < 0
        or np.einsum("pmmi->pmi", covariances).min() <= 0
        or np.triu(whitening, 1).any()
        or np.einsum("imm->im", whitening).min(initial=1) < 0.1
        or (close and outputs != microphones)
    ):
        return None
    remembered, lone, every = counts.T
    proposed = (lone == 0) & (remembered == every) & (every > 0) & (not close)
    entries = tuple(map(SpatialCovariance, covariances, spectra, *counts.T.tolist(), proposed))
    if close:
        return CloseMicModel(microphones, outputs, entries, noise, crosstalk > 0)
    return ArrayModel(
        microphones, outputs, entries, noise, whitening, signatures, weights, embeddings
    )
