"""Finds a channel whose sound comes later in the microphones, as a loudspeaker's playback does."""

import numpy as np
from scipy import fft

from ..._checks import MAX_PLAYBACK
from ...learn.frontend._framing import Reader
from .._settings import Settings


class PlaybackDetector:
    """`found` are those channels. It is `urgent` where their echo can still be cancelled."""

    def __init__(self, settings: Settings, read: Reader, urgent: bool) -> None:
        self._settings, self._config, self._read = settings, settings.config.playback, read
        self.found: tuple[int, ...] = ()
        self._hearers: set[int] = set()
        self._lags: dict[tuple[int, int], float] = {}  # the last that each pair has shown
        self._urgent, self._due = urgent, self._config.every_seconds[0] * settings.rate

    def update(self, end: int) -> None:
        settings, config, rate = self._settings, self._config, self._settings.rate
        if end < self._due or settings.channels < 2 or len(self.found) == MAX_PLAYBACK:
            return
        wait = 0 if self._urgent else config.age_share * end / rate
        self._due = end + np.clip(wait, *config.every_seconds) * rate
        audio = self._read(end - config.window_seconds * rate, end)
        for lag, source, hearer in self._echoes(audio):
            # Chance gives a peak now and then, but not twice at one lag.
            before, self._lags[source, hearer] = self._lags.get((source, hearer), np.inf), lag
            if abs(lag - before) > config.tolerance_seconds:
                continue
            # A track that picks up a guest is in the room, whatever echo the call sends back.
            if source not in {*self._hearers, *self.found} and hearer not in self.found:
                self.found = (*self.found, source)[:MAX_PLAYBACK]
            if source in self.found:
                self._hearers.add(hearer)

    def _echoes(self, audio: np.ndarray) -> list[tuple[float, int, int]]:
        """Each lag, with a channel and one that has its sound so much later, the clearest first."""
        settings, config, rate = self._settings, self._config, self._settings.rate
        size = fft.next_fast_len(len(audio) + rate, True)
        # An edge that the channels share would look like a sound with no delay.
        rows = np.ascontiguousarray(audio.T) * np.hanning(len(audio)).astype(np.float32) ** 0.5
        top = fft.next_fast_len(config.highest_hz * size // rate) // 2 * 2
        spectra = fft.rfft(rows, size)[:, :top]
        units = spectra / (np.abs(spectra) + 1e-30)
        seconds, found = fft.fftfreq(units.shape[1], rate / size), []
        for one in range(len(rows) - 1):
            # All of an array's microphones hear a loudspeaker, so two neighbours will do.
            others = units[one + 1 : None if settings.close else one + 3]
            for other, match in enumerate(np.abs(fft.ifft(others * units[one].conj())), one + 1):
                lag, height = seconds[match.argmax()], match.max() / (match @ match + 1e-30) ** 0.5
                late = config.lag_seconds[settings.close] < abs(lag) < config.lag_seconds[2]
                if late and height * len(match) ** 0.5 > config.peak_over_rms:
                    found.append((height, (lag, one, other) if lag > 0 else (-lag, other, one)))
        return [echo for _, echo in sorted(found, reverse=True)]
