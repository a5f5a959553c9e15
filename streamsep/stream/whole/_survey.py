"""Measures a whole recording's channels, and how they relate to one another."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...bss._model import power
from ...bss._stft import hann
from ...learn._config import MusicConfig, SurveyConfig
from ...learn.features._music import partials_of
from .._history import sanitized

STRETCHES_AT_ONCE = 4
SAMPLE = 500  # of the loudest cells, which is plenty for a median
SILENT_DB = -300
RANGE_DB = 70  # under a channel's loudest cells, where all silences are alike


class Survey(NamedTuple):
    """Arrays are (channels,) or (channels, channels).

    A pair's swing is how far the ratio of their levels moves, as one source or another is loud.
    It does not depend on the gains, and is twice the lead of a close microphone's own talker.
    """

    seconds: float
    powers: np.ndarray
    steady: np.ndarray  # those that hold only silence, noise or timecode
    tonal: np.ndarray  # those that hold music
    alike: np.ndarray  # the pairs that hold the same sound, at any gain
    swings: np.ndarray  # in dB
    isolations: (
        np.ndarray
    )  # in dB, how far the column's is under its loudest while the row's is loud
    coherences: np.ndarray  # of each column's channel with the row's, while that one is loud
    least_coherences: np.ndarray  # the same where it is low, as for another of that one's talkers

    def of(self, channels: Sequence[int]) -> "Survey":
        """For only those."""
        arrays = (each[np.ix_(*[channels] * each.ndim)] for each in self[1:])
        return Survey(self.seconds, *arrays)


class _Meter:
    """Takes whole stretches of audio. It keeps some 40 bytes for each channel and frame."""

    def __init__(self, config: SurveyConfig, rate: int, channels: int) -> None:
        self._config, music = config, MusicConfig()
        self._size = fft.next_fast_len(round(config.frame_seconds * rate), real=True)
        self._frames = config.cell_frames * config.stretch_cells
        self.stretch = self._frames * self._size
        first = round(config.octaves_hz[0] * config.frame_seconds)
        cell_hz = config.cell_bins / config.frame_seconds
        self.octaves = [round((hz - config.octaves_hz[0]) / cell_hz) for hz in config.octaves_hz]
        last = min(self.octaves[-1], (self._size // 2 - first) // config.cell_bins)
        self._band = slice(first, first + last * config.cell_bins)
        self._lag = round(music.lag_seconds / config.frame_seconds)
        self._width = 2 * round(music.partial_hz * config.frame_seconds) - 1
        self.levels: list[np.ndarray] = []  # (cells in time, channels, cells in frequency), in dB
        self.coherences: list[np.ndarray] = []  # (stretches, channels, channels)
        self.gram = np.zeros((channels, channels))
        self._partials = np.zeros((3, channels, last * config.cell_bins))
        self._count = 0

    def add(self, audio: np.ndarray) -> None:
        config, channels = self._config, audio.shape[1]
        frames = np.ascontiguousarray(audio.T).reshape(channels, -1, self._size)
        spectra = fft.rfft(frames * hann(self._size))[:, :, self._band]
        powers = power(spectra)
        bins = powers.shape[2]
        shape = channels, -1, config.cell_frames, bins // config.cell_bins, config.cell_bins
        cells = np.einsum("mtfib->tmi", powers.reshape(shape))
        self.levels.append((10 * np.log10(cells + 10 ** (SILENT_DB / 10))).astype(np.float16))

        partials = partials_of(powers.reshape(-1, bins), self._width).reshape(powers.shape)
        early, late = partials[:, : -self._lag], partials[:, self._lag :]
        self._partials += [each.sum(axis=1) for each in (late, late * late, early * late)]
        self._count += late.shape[1]

        # The highs count for more, since in the bass an array's microphones are alike too.
        rows = (spectra * np.arange(1, bins + 1, dtype=np.float32)).view(np.float32)
        rows = rows.reshape(channels, -1).astype(float)
        self.gram += rows @ rows.T

        # Each frame is brought to one level, which undoes a compressor.
        even = spectra / (np.sqrt(powers).mean(axis=2, keepdims=True) + 1e-15)
        even = np.ascontiguousarray(
            even.reshape(channels, -1, self._frames, bins).transpose(1, 3, 0, 2)
        )
        cross = even @ even.conj().swapaxes(2, 3)
        own = np.einsum("simm->sim", cross).real + np.float32(1e-9)
        weights = np.sqrt(own) / np.sqrt(own).sum(axis=1, keepdims=True)
        shared = power(cross) / own[:, :, None]
        self.coherences.append(np.einsum("simn,sim->smn", shared, weights / own).astype(np.float16))

    def tonal(self) -> np.ndarray:
        """Which channels hold their partials, and not only those that never change, as hum's."""
        sums, squares, products = self._partials
        whole, hum = products.sum(axis=1), (sums**2).sum(axis=1) / self._count
        least, least_changing = np.outer(self._config.music_correlations, squares.sum(axis=1))
        return np.asarray((whole > least) & (whole - hum > least_changing))


def survey(
    blocks: Iterable[np.ndarray], rate: int, channels: int, config: SurveyConfig
) -> Survey | None:
    """Of the first so many `channels`. None if the recording is too short to tell anything."""
    meter, frames = _Meter(config, rate, channels), 0
    held, length = list[np.ndarray](), STRETCHES_AT_ONCE * meter.stretch
    for block in blocks:
        held.append(sanitized(block[:, :channels]))
        if (frames % length) + len(block) >= length:
            *pieces, rest = np.split(
                audio := np.concatenate(held), range(length, len(audio) + 1, length)
            )
            for piece in pieces:
                meter.add(piece)
            held = [rest]
        frames += len(block)
    if frames < meter.stretch:
        return None
    if len(rest := np.concatenate(held)):
        meter.add(np.pad(rest, ((0, -len(rest) % meter.stretch), (0, 0))))

    levels = np.concatenate(meter.levels)
    loudness = levels.mean(axis=2, dtype=np.float32)
    sounding = loudness > SILENT_DB + 1
    # Before its start and after its end, a recorder says nothing of who is near it.
    running = np.maximum.accumulate(sounding) & np.maximum.accumulate(sounding[::-1])[::-1]
    powers, tonal = meter.gram.diagonal(), meter.tonal()
    steady = [_is_steady(config, own[on]) for own, on in zip(loudness.T, running.T, strict=True)]
    return Survey(
        frames / rate,
        powers,
        np.array(steady) & ~tonal,
        tonal,
        meter.gram**2 > (1 - config.copy_residue_share) * np.outer(powers, powers),
        *_swings(config, levels, running, meter.octaves),
        *_coherences(config, np.concatenate(meter.coherences), loudness),
    )


def _is_steady(config: SurveyConfig, loudness: np.ndarray) -> bool:
    """The first and last cells may be partly silent."""
    if len(inner := loudness[1:-1]) == 0:
        return len(loudness) == 0
    return bool(np.ptp(np.quantile(inner, (0.05, 0.999))) < config.steady_db)


def _swings(
    config: SurveyConfig, levels: np.ndarray, running: np.ndarray, octaves: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """And the isolations. Each channel's loudest cells stand for one source. A pair that never ran
    together in those has nothing in common, and swings without limit."""
    channels = levels.shape[1]
    ratios = np.ma.masked_all((len(octaves) - 1, channels, channels, channels))  # source, a over b
    usual = np.ma.masked_all(ratios.shape[:3])
    for octave, (low, high) in enumerate(itertools.pairwise(octaves)):
        cells = levels[:, :, low:high].swapaxes(0, 1).reshape(channels, -1)
        width, floors = len(cells[0]) // len(levels), cells.max(axis=1, keepdims=True) - RANGE_DB
        count = max(config.least_cells, int(config.loudest_share * len(cells[0])))
        for source, own in enumerate(cells):
            loudest = np.sort(np.argsort(own, kind="stable")[-count:])[:: count // SAMPLE + 1]
            heard = np.maximum(cells[:, loudest], floors).astype(np.float32)
            heard = np.ma.masked_where(~running[loudest // width].T, heard)
            ratios[octave, source] = np.ma.median(heard[:, None] - heard, axis=2)
            usual[octave, source] = np.ma.median(heard, axis=1)
    # Medians, since wind fills only some octaves, and a microphone fails only for a while.
    typical = np.ma.median(ratios, axis=0)
    unknown = np.einsum("aab->ab", np.ma.getmaskarray(typical))
    swings = np.where(unknown | unknown.T, np.inf, np.ma.ptp(typical, axis=0).filled(np.inf))
    return swings, np.ma.median(usual.diagonal(axis1=1, axis2=2)[:, None] - usual, axis=0).filled(
        np.inf
    )


def _coherences(
    config: SurveyConfig, coherences: np.ndarray, loudness: np.ndarray
) -> list[np.ndarray]:
    """The high ones are of the loudest stretches, where a channel's talker is often alone."""
    peaks = loudness.reshape(len(coherences), config.stretch_cells, -1).max(axis=1)
    found = []
    for loud_quantile, quantile in config.coherence_quantiles:
        loud = peaks >= np.quantile(peaks, loud_quantile, axis=0)
        rows = (coherences[loud[:, m], m].astype(np.float32) for m in range(loud.shape[1]))
        found.append(np.array([np.quantile(row, quantile, axis=0) for row in rows]))
    return found
