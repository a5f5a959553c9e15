"""Finds the channels that are no microphones in one room, from all that has been heard of them."""

import numpy as np

from ..bss._model import power
from ._settings import Settings


def _correlations(gram: np.ndarray) -> np.ndarray:
    scale = np.sqrt(gram.diagonal() + 1e-30)
    return np.asarray(gram / np.outer(scale, scale))


class ChannelAnalyzer:
    """`copies`, `mixes` and `foreign_channels` are masks. `routes` are as in `ChannelRoles`."""

    def __init__(
        self, settings: Settings, routes: tuple[int, ...], foreign_channels: tuple[int, ...]
    ) -> None:
        """The last two are known from a first pass."""
        self._config, self._known = settings.config.channels, foreign_channels
        self._settings, self.routes, self._routes_known = settings, routes, bool(routes)
        count, bins = settings.channels, settings.size / settings.rate
        top = min(round(settings.config.stream.speech_hz * bins), settings.bins)
        self._band = slice(settings.lowest_bin, top, max(1, top // self._config.points))
        self._low = slice(
            round(self._config.low_hz[0] * bins), round(self._config.low_hz[1] * bins) + 1
        )
        self._grams, self._swings = np.zeros((2, count, count)), np.zeros((3, count))
        self._cross: np.ndarray | float = 0.0
        self._leads: dict[int, float] = {}
        self._heard = self._due = self._frames = 0.0
        self.copies, self.mixes, self.foreign_channels = np.zeros((3, count), bool)

    def update(self, spectra: np.ndarray, scale: np.ndarray, energy: np.ndarray) -> None:
        """Frames that sound, with their `energy` (frames, channels) once divided by `scale`."""
        settings, seconds = self._settings, len(spectra) * self._settings.hop / self._settings.rate
        self._heard += seconds
        ranked = np.sort(energy, axis=1)
        alone = ranked[:, -1] > self._config.feed_over_others * ranked[:, -2]
        for leader in energy.argmax(axis=1)[alone].tolist():
            self._leads[leader] = self._leads.get(leader, 0) + settings.hop / settings.rate
        attentive = self._heard < self._config.attentive_seconds
        if attentive or self._heard >= self._due:
            some = slice(None, None, 1 if attentive else self._config.later_stride_frames)
            self._gather(spectra[some], scale[some], energy[some])
        if not (settings.close or self._routes_known) and settings.sources >= settings.channels:
            self._find_routes()
        if self._heard >= self._due:
            wait = np.clip(self._heard / self._config.check_age_ratio, *self._config.check_seconds)
            self._due = self._heard + min(self._heard / self._config.first_check_ratio, float(wait))
            self._find_sums()
            self._find_foreign_channels()

    def _gather(self, spectra: np.ndarray, scale: np.ndarray, energy: np.ndarray) -> None:
        settings, typical = self._settings, np.median(energy, axis=1, keepdims=True) + 1e-9
        seconds = len(spectra) * settings.hop / settings.rate
        points = spectra[:, :, self._band] / scale
        levels = power(points)
        white = points / np.sqrt(levels.mean(axis=1, keepdims=True) + 1e-4 * levels.mean() + 1e-20)
        low = spectra[:, :, self._low] / (scale * np.sqrt(typical[:, :, None]).astype(np.float32))
        self._grams *= 1 - seconds / self._config.memory_seconds
        for gram, part in zip(self._grams, (white, low), strict=True):
            rows = part.view(np.float32).swapaxes(0, 1).reshape(settings.channels, -1).astype(float)
            gram += rows @ rows.T
        decibels = 10 * np.log10(energy / typical + 1e-4)
        self._swings += [(decibels**exponent).sum(axis=0) for exponent in range(3)]
        units = points / np.sqrt(levels + 1e-30)
        self._cross += units.transpose(2, 1, 0) @ units.transpose(2, 0, 1).conj()
        self._frames += len(units)

    def _find_sums(self) -> None:
        """Of channels that depend on one another, the one that is most like the rest is the sum."""
        gram, close = self._grams[0], self._settings.close
        left = np.flatnonzero(gram.diagonal() > 1e-8 * gram.max())
        self.copies, self.mixes = np.zeros((2, len(gram)), bool)
        while len(left) > 1:
            alike = _correlations(gram[np.ix_(left, left)])
            inverse = np.linalg.inv(alike + 1e-7 * np.eye(len(left)))
            if not (bound := inverse.diagonal() > 1 / self._config.mix_residue_share).any():
                return
            copied = (alike**2 > 1 - self._config.mix_residue_share).sum(axis=1) > 1
            if copied.any():
                loudness = np.round(np.log(gram.diagonal()[left])) - 1e-3 * left
                self.copies[left[worst := np.where(copied, loudness, np.inf).argmin()]] = True
            else:
                worst = np.where(bound, (alike**2).sum(axis=1), 0).argmax()
                # Many microphones in a small array also follow from one another, with both signs.
                limit = self._config.subtracted_weight * inverse[worst, worst]
                if not close and (np.delete(inverse[worst], worst) > limit).any():
                    return
                self.mixes[left[worst]] = True
            left = np.delete(left, worst)

    def _find_foreign_channels(self) -> None:
        alike = _correlations(self._grams[1]) ** 2
        np.fill_diagonal(alike, 0)
        apart, (count, first, second) = 1 - alike.max(axis=1), self._swings
        swing = np.sqrt(np.maximum(second / count - (first / count) ** 2, 0))
        config = self._config
        in_array = (apart < config.array_share) & ~self.copies & ~self.mixes
        self.foreign_channels &= apart > config.foreign_share
        needed = max(config.array_channels, config.array_channels_share * len(in_array))
        if not self._settings.close and in_array.sum() >= needed:
            usual = config.foreign_over_median * np.median(apart[in_array])
            odd = (apart > max(config.foreign_share, usual)) & (swing > config.swing_db)
            self.foreign_channels |= odd | (apart > config.unrelated_share)
        self.foreign_channels[list(self._known)] = True

    def _find_routes(self) -> None:
        settings = self._settings
        parties = [
            channel
            for channel, seconds in self._leads.items()
            if seconds > self._config.feed_seconds
        ]
        if len(parties) < 2:
            return
        chance = self._config.chance_frames / self._frames
        coherence = power(np.asarray(self._cross) / self._frames).mean(axis=0) - chance
        if np.tril(coherence, -1).max() > self._config.feed_coherence * (1 + bool(self.routes)):
            self.routes = ()
        elif not self.routes:
            # Whoever spoke first has already been played on the first output.
            first = 0 if settings.mode == "file" else parties[0]
            self.routes = (first, *(m for m in range(settings.channels) if m != first))
