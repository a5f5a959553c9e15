"""The state file. docs/formats.md gives its layout, which later versions must keep reading."""

import math
import os
import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._checks import MAX_CHANNELS, MAX_SOURCES, MAX_TRACKS
from .._core.kernels import ALIGN, padded
from .._core.scene import normalized
from .._core.speakers import CEPSTRA, EMBEDDING_SIZE
from .._errors import FileError, InputError
from .._names import MAX_BYTES as NAME_BYTES
from .._names import checked_names
from .._platform import reason_for
from ..bss._model import Model
from ._sizes import MAX_RATE, MAX_WINDOW, MIN_RATE, MIN_WINDOW, Sizes
from .blind._proposals import proposals_of
from .features._signature import BINS
from .frontend._wpe import wpe_layout
from .model._array_model import ArrayModel
from .model._close_mic_model import CloseMicModel
from .model._covariance import SpatialCovariance, with_bins
from .model._roster import Roster, Voice
from .model._spatial_model import SavedState, SpatialModel

MAGIC = b"STREAMSEP-STATE\n"
VERSION = 4
# Magic, version, rate, channels, sources, window size, microphone mask, bins, and a last count:
# bases a source for a blind model, or entries for the source bank.
HEADER = struct.Struct("<16s8I")
# Flags on the sources. Version 2 adds the first five, and versions 3 and 4 one each.
TALKERS, AUTO, WPE, CLOSE, FREE, EMBEDDINGS, ROSTER = (1 << bit for bit in range(16, 23))
FLAGS = {1: 0, 2: EMBEDDINGS - TALKERS, 3: ROSTER - TALKERS, 4: 2 * ROSTER - TALKERS}
# The roster's length in bytes. Each person's output, whether a voice follows, and their name.
ROSTER_SIZE, PERSON = struct.Struct("<I"), struct.Struct(f"<2I{NAME_BYTES}s")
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
    roster: Roster
    content: bytes

    @property
    def close(self) -> bool:
        return isinstance(self.learned, CloseMicModel)

    @property
    def default_sources(self) -> Literal["auto"] | int | None:
        """The `sources` that it was learned with. None has one output a microphone."""
        if not self.auto:
            return self.sources
        return None if self.sources == self.channels else "auto"

    @property
    def window(self) -> float:
        """A setting that gives `size`, which may have been rounded up past the longest allowed."""
        return min(max(self.size / self.rate, MIN_WINDOW), MAX_WINDOW)

    @property
    def placed(self) -> Sequence[int]:
        """The outputs that it has a place for."""
        learned = self.learned
        return learned.owners if isinstance(learned, SpatialModel) else range(self.sources)

    @property
    def lacks_voices(self) -> bool:
        """Whether it has people who were heard alone, but none of their voices, as in version 2."""
        learned = self.learned
        people = isinstance(learned, ArrayModel) and not learned.sources.proposed
        return people and not self.roster.voices

    def renamed(self, names: Sequence[str]) -> bytes:
        """The same file with other names. Its arrays are kept as they are, whatever the version."""
        fields, body = list(HEADER.unpack_from(self.content)), self.content[HEADER.size : -4]
        if fields[4] & ROSTER:
            body = body[ROSTER_SIZE.size + ROSTER_SIZE.unpack_from(body)[0] :]
        fields[1], fields[4] = VERSION, fields[4] | ROSTER
        return _sealed(HEADER.pack(*fields) + _encode_roster(self.roster.with_names(names)) + body)

    def checked_for(self, sizes: Sizes) -> SavedState:
        learned, sources = self.learned, "auto" if sizes.auto else sizes.sources
        # The sources need only their outputs.
        needed = max(self.placed) + 1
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
        return SavedState(model, self.wpe if sizes.dereverberate else None, self.roster)


def _damaged(name: str) -> InputError:
    return InputError(f"the state file {name} is damaged; restore it, or learn a new one")


def encode(saved_state: SavedState, sizes: Sizes) -> bytes:
    learned, wpe, roster = saved_state
    flags = TALKERS + ROSTER + AUTO * sizes.auto + CLOSE * sizes.close + WPE * (wpe is not None)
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
    mask = sum(1 << m for m in learned.microphones)
    fields = sizes.rate, sizes.channels, sizes.sources + flags, sizes.size, mask, bins, count
    content = HEADER.pack(MAGIC, VERSION, *fields) + _encode_roster(roster)
    content += b"".join(np.asarray(array, "<f4").tobytes() for array in arrays)
    content += b"" if wpe is None else wpe.astype("<f4").tobytes()
    return _sealed(content)


def _encode_roster(roster: Roster) -> bytes:
    body = b""
    for output in roster.outputs:
        voice = roster.voices.get(output)
        body += PERSON.pack(output, bool(voice), roster.name_of(output).encode())
        if voice:
            moments = np.broadcast_to(voice.moments, (CEPSTRA, CEPSTRA))
            body += np.append(voice.embedding, moments).astype("<f4").tobytes()
    return ROSTER_SIZE.pack(len(body)) + body


def _sealed(content: bytes) -> bytes:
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
    body, used, wpe = _Body(content[HEADER.size : -4], name), len(microphones), None
    roster = _read_roster(body) if flags & ROSTER else Roster()
    if flags & WPE:
        wpe = body.take(used, used, wpe_layout(rate, used)[2], most=1e3, signed=True, last=True)
    read = _read_bank if flags & TALKERS else _read_blind_model
    learned = read(body, microphones, sources, bins, count, flags)
    if flags & EMBEDDINGS and isinstance(learned, ArrayModel):
        voices = {output: Voice(_read_embedding(body)) for output in learned.owners}
        roster = replace(roster, voices=voices)
    body.require(not body.rest)
    auto = bool(flags & AUTO)
    return StateFile(name, rate, channels, sources, auto, size, learned, wpe, roster, content)


class _Body:
    """The float32 arrays of a state file. Anything implausible in them is damage."""

    def __init__(self, content: bytes, name: str) -> None:
        self.rest, self.damage = memoryview(content), _damaged(name)

    def require(self, *sound: object) -> None:
        if not all(sound):
            raise self.damage

    def unpack(self, layout: struct.Struct) -> tuple[Any, ...]:
        self.require(layout.size <= len(rest := self.rest))
        self.rest = rest[layout.size :]
        return layout.unpack_from(rest)

    def take(
        self, *shape: int, most: float, signed: bool = False, last: bool = False
    ) -> np.ndarray:
        """The next array, or the `last`."""
        self.require((size := 4 * math.prod(shape)) <= len(rest := self.rest))
        taken, self.rest = (rest[-size:], rest[:-size]) if last else (rest[:size], rest[size:])
        values = np.frombuffer(taken, "<f4").astype(np.float32).reshape(shape)
        self.require(((values >= -most * signed) & (values <= most)).all())
        return values


def _read_embedding(body: _Body) -> np.ndarray:
    embedding = body.take(EMBEDDING_SIZE, most=1e9, signed=True)
    body.require(embedding[[-3, -1]].min() >= 0)
    return embedding.astype(float)


def _read_roster(body: _Body) -> Roster:
    (size,), voices, names = body.unpack(ROSTER_SIZE), {}, [""] * MAX_TRACKS
    left = len(body.rest) - size
    while len(body.rest) > left:
        output, has_voice, name = body.unpack(PERSON)
        body.require(output < MAX_TRACKS)
        names[output] = name.rstrip(b"\0").decode(errors="replace")
        if has_voice:
            embedding = _read_embedding(body)
            moments = body.take(CEPSTRA, CEPSTRA, most=1e12, signed=True)
            voices[output] = Voice(embedding, moments.astype(float))
    body.require(len(body.rest) == left)
    try:
        return Roster(voices, checked_names(names, MAX_TRACKS))
    except InputError:
        raise body.damage from None


def _read_blind_model(
    body: _Body, microphones: tuple[int, ...], sources: int, bins: int, bases: int, flags: int
) -> _BlindState:
    used, free = len(microphones), None
    modelled = sources + (sources < used)
    q = body.take(bins, used, used, 2, most=2, signed=True).view(np.complex64)[..., 0]
    t, v = body.take(modelled * bases, bins, most=1e13), body.take(modelled * bases, 1, most=1e6)
    g = body.take(modelled, used, bins, most=1e6)
    body.require(body.take(bins, most=1e13).min() > 0)  # each bin's power
    if flags & FREE:
        free_bins = len(body.rest) // (4 * modelled * used**2)
        body.require(0 < free_bins <= bins, free_bins % ALIGN == 0)
        free = body.take(modelled, used, used, free_bins, most=2 * used, signed=True)
        body.require(np.einsum("nmmi->nmi", free).min() > 0)
    return _BlindState(microphones, Model(modelled, q, t, v, None, g), free)


def _read_bank(
    body: _Body, microphones: tuple[int, ...], sources: int, bins: int, count: int, flags: int
) -> SpatialModel:
    used, cues = len(microphones), 0 if flags & CLOSE else BINS
    whitening = body.take(cues, used, used, most=1e8, signed=True)
    signatures = body.take(count, cues, used**2, most=2, signed=True)
    noise = body.take(used, used, bins, most=1e22, signed=True)
    matrices = body.take(count, used, used, bins, most=2 * used, signed=True)
    weights, spectra = body.take(count, cues, most=1e6), body.take(count, bins, most=1e22)
    remembered, lone, every = counts = body.take(count, 3, most=1e9).T
    owners = tuple(map(int, body.take(count, most=sources - 1)))
    body.require(np.einsum("mmi->mi", noise).min() >= 0, np.einsum("pmmi->pmi", matrices).min() > 0)
    proposed = (lone == 0) & (remembered == every) & (every > 0) & (not flags & CLOSE)
    entries = tuple(map(SpatialCovariance, matrices, spectra, *counts.tolist(), proposed))
    if flags & CLOSE:
        body.require(owners == microphones)
        return CloseMicModel(microphones, owners, entries, noise, body.take(count, most=1) > 0)
    body.require(not np.triu(whitening, 1).any())
    body.require(np.einsum("imm->im", whitening).min() >= 0.1)
    # Version 2 kept an entry for each seat that a speaker had used. Theirs become one, which is
    # known by the signature of the seat that was heard the most.
    seats = {n: np.flatnonzero(np.equal(owners, n)) for n in sorted(set(owners))}
    entries = tuple(_joined([entries[row] for row in rows]) for rows in seats.values())
    main = [rows[every[rows].argmax()] for rows in seats.values()]
    places = whitening, signatures[main], weights[main]
    return ArrayModel(microphones, tuple(seats), entries, noise, *places, {})


def _joined(entries: Sequence[SpatialCovariance]) -> SpatialCovariance:
    if len(entries) == 1:
        return entries[0]
    counts = np.array([(e.frames, e.lone_frames, e.all_frames) for e in entries])
    shares = counts[:, 0] + 1e-9
    matrix = np.average([e.matrix for e in entries], 0, shares).astype(np.float32)
    spectrum = np.average([e.spectrum for e in entries], 0, shares).astype(np.float32)
    return SpatialCovariance(normalized(matrix), spectrum, *counts.sum(axis=0).tolist())
