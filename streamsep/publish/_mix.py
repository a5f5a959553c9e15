"""One levelled track, from the talkers' own."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from ..learn._config import RoomToneConfig
from ..render._room_tone import Toner, damped
from ..stream._turns import Turn
from ._config import MixConfig
from ._loudness import ABSOLUTE_GATE_LUFS, LoudnessMeter, true_peaks
from ._spool import Spool

RAW_FLOOR_LUFS = -130  # a faint recording is still measured
LEVELLED_LUFS = -23  # any level would do, at which the standard's gate does not bite


@dataclass(frozen=True)
class Mixer:
    """`noise` is each track's background (tracks, bins), of whose power the mix keeps a share.

    Tracks of `music` have a weight each, and keep their level against the talk.
    """

    tracks: Spool
    turns: Sequence[Turn]
    music: Mapping[int, float]
    left_out: Set[int]
    rate: int
    noise: np.ndarray
    kept_share: float
    warn: Callable[[str], None]
    config: MixConfig = MixConfig()  # noqa: RUF009
    tone: RoomToneConfig = RoomToneConfig()  # noqa: RUF009

    @property
    def _chunk(self) -> int:
        return self.config.chunk_seconds * self.rate

    def blocks(
        self, lufs: float, target: Path, progress: Callable[[float], None]
    ) -> Iterator[np.ndarray]:
        """Of the mix, as (frames, 1). `progress` is told the seconds that have been summed."""
        factor, margin = max(2, -(-self.config.peak_rate_hz // self.rate)), self.rate // 100
        with contextlib.closing(Spool(target)) as mix, contextlib.closing(Spool(target)) as peaks:
            for block in self._summed():
                mix.append(block)
                progress(mix.frames / self.rate)
            for start, end in mix.chunks(self._chunk):
                around = true_peaks(mix.read(start - margin, end + margin), factor)
                peaks.append(around[margin:-margin, None])
            gain = self._gain_for(lufs, mix, peaks)
            yield from (block[:, None] for block in self._limited(mix, peaks, gain))

    def _speech_lufs(self, track: int) -> float:
        """Over the talker's turns alone, since the pauses may hold the others' bleed."""
        meter = LoudnessMeter(self.rate, RAW_FLOOR_LUFS)
        own = [(start, end) for start, end, talker in self.turns if talker == track]
        if sum(end - start for start, end in own) >= self.config.least_speech_seconds:
            for first, last in (np.array(own) * self.rate).astype(int).tolist():
                for at in range(first, last, self._chunk):
                    meter.add(self.tracks.read(at, min(last, at + self._chunk), track))
        return meter.lufs

    def _summed(self) -> Iterator[np.ndarray]:
        used = sorted(self.tracks.sounding - self.left_out) or [0]
        levels = np.array([self._speech_lufs(track) for track in used])
        loudest = levels.max() if (speaks := np.isfinite(levels)).any() else LEVELLED_LUFS
        boosts = np.where(speaks, loudest - levels, 0)
        if boosts.max() > self.config.most_boost_db:
            self.warn("a talker is too faint to be levelled in the mix; raise their track by hand")
        boosts, music = boosts.clip(0, self.config.most_boost_db), np.isin(used, list(self.music))
        boosts[music] = boosts[speaks].mean() if speaks.any() else 0
        weights = np.array([self.music.get(track, 1) for track in used])
        gains = (weights * 10 ** ((LEVELLED_LUFS - loudest + boosts) / 20)).astype(np.float32)
        # One background serves for all, or it would step with each change of talker.
        noise = self.noise[used] * (gains * ~music)[:, None] ** 2
        heard = noise[noise.any(axis=1)] if noise.any() else noise
        tone = self.kept_share * np.exp(np.log(heard + 1e-30).mean(axis=0)) * noise.any()
        least = self.kept_share * 10 ** (-self.config.most_damping_db / 10)
        kept = np.maximum(tone / (noise + 1e-30), least)

        def summed(spectra: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return damped(self.tone, spectra, noise, kept).sum(axis=1, keepdims=True), tone

        toner = Toner(self.tone, self.rate, (len(used), 1), summed)
        for start, end in self.tracks.chunks(self.rate):
            yield toner.process(
                np.transpose([self.tracks.read(start, end, n) for n in used]) * gains
            )
        yield toner.flush()

    def _measured(
        self, blocks: Iterator[np.ndarray], floor_lufs: float = ABSOLUTE_GATE_LUFS
    ) -> float:
        meter = LoudnessMeter(self.rate, floor_lufs)
        for block in blocks:
            meter.add(block)
        return meter.lufs

    def _gain_for(self, lufs: float, mix: Spool, peaks: Spool) -> float:
        """In dB, by the secant method, since the limiter takes back part of each step."""
        config, plain = self.config, (mix.read(*span) for span in mix.chunks(self._chunk))
        if not self.tracks.sounding:
            return 0
        if math.isinf(gain := lufs - self._measured(plain, RAW_FLOOR_LUFS)):
            self.warn("the mix is too short or too faint to have a loudness, so it was not set")
            return 0
        most, slope = gain + config.most_limiting_db, 1.0
        short = lufs - self._measured(self._limited(mix, peaks, gain))
        for _ in range(config.tries):
            if abs(short) < config.tolerance_lu or not (step := min(short / slope, most - gain)):
                break
            gain += step
            before, short = short, lufs - self._measured(self._limited(mix, peaks, gain))
            slope = max((before - short) / step, config.tolerance_lu)
        if abs(short) > config.warning_lu:
            self.warn(
                f"the mix reaches only {lufs - short:.1f} LUFS with its peaks under -1 dBTP;"
                " ask for a lower --loudness"
            )
        return gain

    def _limited(self, mix: Spool, peaks: Spool, decibels: float) -> Iterator[np.ndarray]:
        """The gain that each peak allows is held for as far as the smoothing reaches."""
        gain, ceiling = 10 ** (decibels / 20), 10 ** (self.config.ceiling_dbtp / 20)
        width = int(self.config.ramp_seconds * self.rate / 2) | 1
        for start, end in mix.chunks(self._chunk):
            around = peaks.read(start - 3 * width, end + 3 * width).astype(float)
            gains = ceiling / ndimage.maximum_filter1d(around, 2 * width + 3).clip(ceiling / gain)
            gains = ndimage.uniform_filter1d(ndimage.uniform_filter1d(gains, width), width)
            yield (mix.read(start, end) * gains[3 * width : -3 * width]).astype(np.float32)
