"""Watches the channels for faults, so that the learner is not taught by a broken microphone."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..bss._stft import OVERLAP
from ._channels import Channels
from ._settings import CEILING, Settings

MESSAGES = {
    "dead": "is silent, so it is left out; check its cable and gain",
    "copied": "is a copy of another channel, so it is left out; use separate microphones",
    "mixed": "is a mix of other channels, so it is left out",
    "alien": "does not sound like one of the array's microphones, so it is left out; it may be a"
    " processed or a playback channel",
    "clipped": "is clipping, which spoils the separation; lower its gain",
    "corrupt": "has NaN, infinite or huge samples, which are taken as zero; check its source",
    "offset": "has a DC offset, which stays in the outputs; high-pass filter it",
    "hum": "has mains hum, which stays in the outputs; check its grounding",
    "weak": "is far quieter than another channel; match the gains if you can",
}
DEAD, COPIED, MIXED, ALIEN, CLIPPED, CORRUPT, OFFSET, HUM, WEAK = range(len(MESSAGES))
LEFT_OUT = slice(DEAD, ALIEN + 1)
HARMFUL = slice(DEAD, CORRUPT + 1)  # to learning; the model copes with the others

DEAD_POWER, WEAK_POWER = 1e-5, 0.02  # against the loudest channel
COPY_RESIDUE = 1e-4
LASTING_SECONDS = 1.5
SILENCE_WARNING_SECONDS = 60


class Health:
    """`usable` holds the channels that have no lasting fault of a kind that rules them out."""

    def __init__(
        self,
        settings: Settings,
        warn: Callable[[str], None],
        names: Sequence[int],
        routes: tuple[int, ...] = (),
        aliens: tuple[int, ...] = (),
    ) -> None:
        self._settings, self._warn, self._names = settings, warn, names
        self._evidence = np.zeros((len(MESSAGES), settings.channels))
        self._channels = Channels(settings, routes, aliens)
        self._lasting = np.zeros(self._evidence.shape, bool)
        self._frames_since_fault = OVERLAP
        self._heard_seconds = self._silent_seconds = 0.0
        self._evidence[ALIEN, list(aliens)], self._lasting[ALIEN, list(aliens)] = (
            LASTING_SECONDS,
            True,
        )
        self.usable = tuple(m for m in range(settings.channels) if m not in aliens)

    @property
    def aliens(self) -> tuple[int, ...]:
        """But for those that are simply dead."""
        return tuple(np.flatnonzero(self._lasting[ALIEN] & ~self._lasting[DEAD]).tolist())

    @property
    def routes(self) -> tuple[int, ...]:
        return self._channels.routes

    @property
    def settled(self) -> bool:
        """Whether enough has been heard to overrule the channels of a loaded model."""
        return self._heard_seconds >= LASTING_SECONDS

    def inspect(self, raw: np.ndarray, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Takes the next frames, and the samples that they cover.

        Returns which frames are fit to learn from, and in which a fault first shows.
        """
        faults = self._find_faults(raw, spectra)
        sounding = np.logical_or(spectra.any(axis=(1, 2)), faults[:, CORRUPT].any(axis=1))
        step = self._settings.hop / self._settings.rate
        fit, onsets = np.ones(len(spectra), bool), np.zeros(len(spectra), bool)
        if (
            sounding.all()
            and not (faults.any() or self._evidence.any())
            and self._frames_since_fault >= OVERLAP
        ):
            self._heard_seconds, self._silent_seconds = self._heard_seconds + step * len(fit), 0
            self._frames_since_fault += len(fit)
            return fit, onsets
        for j, (found, sounds) in enumerate(zip(faults, np.atleast_1d(sounding), strict=True)):
            self._silent_seconds = 0 if sounds else self._silent_seconds + step
            if not sounds:
                continue
            self._weigh(found, step)
            for channel in np.flatnonzero(found[CORRUPT]).tolist():  # however few
                self._warn(f"channel {self._names[channel]} {MESSAGES['corrupt']}")
            passing = found & ~self._lasting
            self._frames_since_fault += 1
            if passing[[DEAD, COPIED]].any():
                onsets[j], self._frames_since_fault = self._frames_since_fault > OVERLAP, 0
            fit[j] = self._frames_since_fault >= OVERLAP and not passing[HARMFUL].any()
        self.usable = tuple(map(int, np.flatnonzero(~self._lasting[LEFT_OUT].any(axis=0))))
        self._report()
        return fit, onsets

    def _find_faults(self, raw: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        """(frames, kinds, channels)."""
        settings = self._settings
        faults = np.zeros((len(spectra), *self._evidence.shape), bool)
        hops = np.abs(raw.T, order="C").reshape(settings.channels, -1, settings.hop)
        peak = hops.max(axis=2, keepdims=True)
        at_peak = hops == peak
        # Very quiet integer audio has flat tops too, from its coarse steps.
        flat = (twice := at_peak[:, :, 1:] & at_peak[:, :, :-1]).any(axis=2) & (
            peak[:, :, 0] > 4e-3
        )
        flat[flat] = (twice[flat].sum(axis=1) > 3) & ~at_peak[flat].all(axis=1)
        for kind, in_hop in ((CLIPPED, flat), (CORRUPT, ~(peak[:, :, 0] <= CEILING))):
            faults[:, kind] = sliding_window_view(in_hop, OVERLAP, axis=1).any(axis=2).T

        band = spectra[:, :, settings.lowest_bin : settings.core_bins]
        pairs = band.view(np.float32)
        scale = np.maximum(pairs.max(axis=(1, 2)), -pairs.min(axis=(1, 2)))[:, None, None] + 1e-20
        pairs = pairs * (1 / scale)
        gram = np.einsum("jai,jbi->jab", pairs, pairs).astype(float)
        energy = np.einsum("jaa->ja", gram)
        loudest = energy.max(axis=1, keepdims=True)
        faults[:, DEAD] = dead = energy < DEAD_POWER * loudest
        faults[:, WEAK] = (energy < WEAK_POWER * loudest) & ~dead
        alike = gram**2 > (1 - COPY_RESIDUE) * energy[:, :, None] * energy[:, None]
        faults[:, COPIED] = (np.tril(alike, -1) & ~dead[:, None]).any(axis=2) & ~dead

        channels, sounding = self._channels, loudest[:, 0] > 0
        if sounding.any():
            channels.hear(spectra[sounding], scale[sounding], energy[sounding])
        if (
            settings.close or self.routes
        ):  # a track is silent, or far quieter, whenever its talker is
            faults[:, [DEAD, WEAK]], faults[:, COPIED] = False, channels.copies
        else:
            faults[:, ALIEN] = channels.aliens & ~faults[:, COPIED]
            faults[:, WEAK] &= ~channels.aliens
        faults[:, MIXED] = channels.mixes

        mains = [round(hz * settings.size / settings.rate) for hz in (50, 60)]
        lines = np.abs(spectra[:, :, [0, *mains]]).astype(float) ** 2 / scale.astype(float) ** 2
        faults[:, OFFSET] = (lines[:, :, 0] > 0.2 * energy) & ~dead
        # Rumble fills those bins too, but unlike hum it also fills the ones beside them.
        beside = np.abs(spectra[:, :, mains[1] + 3 : mains[1] + 7] / scale).astype(float) ** 2
        least = np.maximum(0.1 * energy, 20 * np.median(beside, axis=2))
        faults[:, HUM] = (lines[:, :, 1:].max(axis=2) > least) & ~dead
        return faults

    def _weigh(self, found: np.ndarray, step: float) -> None:
        self._heard_seconds += step
        change = np.where(found, step, -step)
        # Clipping and bad samples come and go, so the time between them counts for less.
        change[[CLIPPED, CORRUPT]] = np.where(found, step, -step / 4)[[CLIPPED, CORRUPT]]
        change[OFFSET:] /= 2
        self._evidence = np.clip(self._evidence + change, 0, LASTING_SECONDS)
        # A fault that is there from the start need not be waited out.
        needed = min(LASTING_SECONDS, max(0.4, 0.8 * self._heard_seconds))
        self._lasting = (self._evidence >= needed) | (self._lasting & (self._evidence > 0))

    def _report(self) -> None:
        texts = list(MESSAGES.values())
        for kind, channel in np.argwhere(self._lasting):
            if (kind == DEAD and self._lasting[CORRUPT, channel]) or (
                kind == ALIEN and self._lasting[[DEAD, CORRUPT], channel].any()
            ):
                continue
            message = f"channel {self._names[channel]} {texts[kind]}"
            if kind == COPIED and len(self.usable) == 1:
                message += " (the audio is really mono, and cannot be separated)"
            self._warn(message)
        if self._silent_seconds > SILENCE_WARNING_SECONDS:
            self._warn("every channel has been digitally silent for a minute; check for a mute")
