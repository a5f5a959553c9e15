"""Finds the channels that are no microphones in one room, from all that has been heard of them."""

from typing import NamedTuple

import numpy as np

from ...bss._model import power
from .._settings import Settings


def _correlations(gram: np.ndarray) -> np.ndarray:
    scale = np.sqrt(gram.diagonal() + 1e-30)
    return np.asarray(gram / np.outer(scale, scale))


def _products(spectra: np.ndarray) -> np.ndarray:
    """(frames, channels, bins) to the real inner products (frames, channels, channels)."""
    rows = spectra.view(np.float32).astype(float)
    return np.asarray(rows @ rows.swapaxes(1, 2))


class KnownChannels(NamedTuple):
    """What a first pass has found, and what therefore holds from the start."""

    foreign: tuple[int, ...] = ()
    leaders: tuple[int, ...] = ()  # see `ChannelAnalyzer`
    feeds: tuple[tuple[int, int], ...] = ()  # see `ChannelRoles`
    microphones: tuple[int, ...] = ()  # at which it knows the speakers
    aside: tuple[int, ...] = ()  # that are no person's: nothing is learned from them


class ChannelAnalyzer:
    """`copies`, `mixes` and `foreign_channels` are masks. `feeds` are the direct feeds."""

    def __init__(self, settings: Settings, known: KnownChannels) -> None:
        self._config, self.known = settings.config.channels, known
        feeds = tuple(dict(known.feeds).values())
        self._settings, self.feeds, self._feeds_known = settings, feeds, bool(feeds)
        count, bins = settings.channels, settings.size / settings.rate
        top = min(round(settings.config.stream.speech_hz * bins), settings.bins)
        self._band = slice(settings.lowest_bin, top, max(1, top // self._config.points))
        self._low = slice(
            round(self._config.low_hz[0] * bins), round(self._config.low_hz[1] * bins) + 1
        )
        # Of the whole band; and of the low band while a row's channel sounds, products and powers.
        self._grams, self._swings = np.zeros((3, count, count)), np.zeros((3, count))
        self._floors, self._sounded = np.full(count, np.inf), np.zeros(count, bool)
        self._solo_seconds = np.zeros((2, count))  # that each is loud, and loud alone
        self._cross: np.ndarray | float = 0.0
        self._leads: dict[int, np.ndarray] = {}  # the seconds by which each has had either lead
        self._heard = self._due = self._frames = 0.0
        self.copies, self.mixes = np.zeros((2, count), bool)
        self.foreign_channels = np.isin(range(count), known.foreign)

    @property
    def leaders(self) -> tuple[int, ...]:
        """Channels that take turns in being far the loudest. Each is near a talker, and is faint
        only while that talker is silent."""
        led = [m for m, seconds in self._leads.items() if seconds[0] > self._config.feed_seconds]
        return self.known.leaders or tuple(led) * (len(led) > 1)

    def update(self, spectra: np.ndarray, scale: np.ndarray, energy: np.ndarray) -> None:
        """Frames that sound, with their `energy` (frames, channels) once divided by `scale`."""
        settings, seconds = self._settings, len(spectra) * self._settings.hop / self._settings.rate
        self._heard += seconds
        if self.known.aside:
            heard = ~np.isin(range(settings.channels), self.known.aside)
            spectra, energy = spectra * heard[:, None], energy * heard
        ranked = np.sort(energy, axis=1)
        leads = ranked[:, -1:] > ranked[:, -2:-1] * self._config.feed_over_others
        for j in np.flatnonzero(leads[:, 0]):
            leader = int(energy[j].argmax())
            self._leads[leader] = self._leads.get(leader, 0) + leads[j] * seconds / len(leads)
        sounding = energy > self._config.sounding_share * np.median(energy, axis=1, keepdims=True)
        if (sounding.any(axis=0) & ~self._sounded).any():
            self._sounded, self._due = self._sounded | sounding.any(axis=0), self._heard
        attentive = self._heard < self._config.attentive_seconds
        if attentive or self._heard >= self._due:
            some = slice(None, None, 1 if attentive else self._config.later_stride_frames)
            self._gather(spectra[some], scale[some], energy[some], sounding[some])
        if not (settings.close or self._feeds_known):
            if self._heard - seconds > self._config.fade_in_seconds:
                self._count_solos(energy * scale[:, 0].astype(float) ** 2)
            self.feeds = self._parties_of_call() or self._feeds_beside_array()
        if self._heard >= self._due:
            wait = np.clip(self._heard / self._config.check_age_ratio, *self._config.check_seconds)
            self._due = self._heard + min(self._heard / self._config.first_check_ratio, float(wait))
            self._find_sums()
            self._find_foreign_channels()

    def _gather(
        self, spectra: np.ndarray, scale: np.ndarray, energy: np.ndarray, sounding: np.ndarray
    ) -> None:
        settings, typical = self._settings, np.median(energy, axis=1, keepdims=True) + 1e-9
        seconds = len(spectra) * settings.hop / settings.rate
        points = spectra[:, :, self._band] / scale
        levels = power(points)
        white = points / np.sqrt(levels.mean(axis=1, keepdims=True) + 1e-4 * levels.mean() + 1e-20)
        low = spectra[:, :, self._low] / (scale * np.sqrt(typical[:, :, None]).astype(np.float32))
        self._grams *= 1 - seconds / self._config.memory_seconds
        self._grams[0] += _products(white).sum(axis=0)
        self._grams[1] += np.einsum("tm,tmn->mn", sounding, _products(low))
        self._grams[2] += sounding.T @ power(low).sum(axis=2)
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
        _, products, powers = self._grams
        alike = products**2 / (powers * powers.diagonal()[:, None] + 1e-30)
        np.fill_diagonal(alike, 0)
        apart, (count, first, second) = 1 - alike.max(axis=1), self._swings
        swing = np.sqrt(np.maximum(second / count - (first / count) ** 2, 0))
        config = self._config
        in_array = (apart < config.array_share) & ~self.copies & ~self.mixes
        self.foreign_channels &= apart > config.foreign_share
        needed = max(config.array_channels, config.array_channels_share * len(in_array))
        if not self._settings.close and in_array.sum() > 1:
            usual = config.foreign_over_median * np.median(apart[in_array])
            odd = (apart > max(config.foreign_share, usual)) & (swing > config.swing_db)
            plain = in_array.sum() >= needed or swing > config.gated_swing_db
            self.foreign_channels |= (odd | (apart > config.unrelated_share)) & plain
        self.foreign_channels[list(self.known.foreign)] = True

    def _coherences(self) -> np.ndarray:
        """(channels,): the most that each has with another, beyond chance."""
        coherence = power(np.asarray(self._cross) / self._frames).mean(axis=0)
        np.fill_diagonal(coherence, 0)
        return np.asarray(coherence.max(axis=1) - self._config.chance_frames / self._frames)

    def _parties_of_call(self) -> tuple[int, ...]:
        """All the channels, in the order of their outputs, if no two share any sound that could be
        heard."""
        settings, config, parties = self._settings, self._config, self.leaders
        if not parties or settings.sources < settings.channels:
            return ()
        known = len(self.feeds) == settings.channels
        seconds = np.array([self._leads.get(m, np.zeros(2)) for m in range(settings.channels)])
        isolated = (seconds[:, 1] > config.isolated_share / (1 + known) * seconds[:, 0]).all()
        if not isolated and self._coherences().max() > config.feed_coherence * (1 + known):
            return ()
        # Whoever spoke first has already been played on the first output.
        first = 0 if settings.mode == "file" else parties[0]
        others = (m for m in range(settings.channels) if m != first)
        return self.feeds if known else (first, *others)

    def _count_solos(self, energy: np.ndarray) -> None:
        """A channel is loud alone while all the others lie near their own noise."""
        config, step = self._config, self._settings.hop / self._settings.rate
        risen = self._floors * config.floor_rise ** (step * len(energy))
        self._floors = np.minimum(risen, energy.min(axis=0)) + 1e-9 * energy.max()
        loud = energy > config.solo_over_floor[1] * self._floors
        others = energy > config.solo_over_floor[0] * self._floors
        alone = loud & (others.sum(axis=1, keepdims=True) == 1)
        self._solo_seconds += step * np.sum([loud, alone], axis=1)

    def _feeds_beside_array(self) -> tuple[int, ...]:
        """Those whose sound the room does not have, at once or later through a loudspeaker."""
        settings, config, (loud, alone) = self._settings, self._config, self._solo_seconds
        found = alone > np.maximum(config.solo_seconds, config.solo_share * loud)
        if len(self.feeds) < settings.channels:
            found[list(self.feeds)] = True
        if not found.any():
            return ()
        known = np.isin(range(settings.channels), self.feeds)
        apart = self._coherences() < config.feed_coherence * (1 + known)
        feeds = np.flatnonzero(found & apart)[: settings.sources - 1]
        return () if apart.all() else tuple(feeds.tolist())
