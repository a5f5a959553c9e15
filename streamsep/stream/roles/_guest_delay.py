"""Finds a remote guest whose clean track comes before its sound in the room's microphones."""

import numpy as np
from scipy import fft

from ...learn._config import GuestConfig
from ...learn.frontend._framing import Reader


class GuestDelayEstimator:
    """`delays` are as in `ChannelRoles`."""

    def __init__(self, config: GuestConfig, rate: int, read: Reader) -> None:
        self._config, self._rate, self._read = config, rate, read
        self._found: dict[int, int] = {}
        self._due = config.every_seconds * rate

    @property
    def delays(self) -> tuple[tuple[int, int], ...]:
        return tuple(sorted(self._found.items()))

    def update(self, end: int, tracks: tuple[int, ...]) -> None:
        config, rate = self._config, self._rate
        if end < self._due or len(tracks) < 2:
            return
        self._due = end + config.every_seconds * rate
        size = fft.next_fast_len((config.window_seconds + 1) * rate, True)
        rows = np.ascontiguousarray(
            self._read(end - config.window_seconds * rate, end).T[list(tracks)]
        )
        # An edge that the tracks share would look like a sound with no delay.
        rows *= np.hanning(rows.shape[1]).astype(np.float32) ** 0.5
        spectra = fft.rfft(rows, size)[
            :, : fft.next_fast_len(config.highest_hz * size // rate) // 2 * 2
        ]
        units = spectra / (np.abs(spectra) + 1e-30)
        seconds = fft.fftfreq(units.shape[1], rate / size)
        early: dict[int, float] = {}
        for place, track in enumerate(tracks[:-1]):
            matches = np.abs(fft.ifft(units[place + 1 :] * units[place].conj()))
            for other, match in zip(tracks[place + 1 :], matches, strict=True):
                lag = seconds[match.argmax()]
                if (
                    match.max() > config.peak_over_rms * np.sqrt(np.mean(match**2))
                    and config.lag_seconds[0] < abs(lag) < config.lag_seconds[1]
                ):
                    guest = track if lag > 0 else other
                    early[guest] = min(abs(lag), early.get(guest, np.inf))
        for guest, lag in early.items():
            # A track that picks up a guest is in the room, whatever echo the call sends back.
            unknown = guest in self._found or not self._found
            if unknown and abs(lag - self._found.get(guest, 0) / rate) > config.tolerance_seconds:
                self._found[guest] = round((lag - config.head_start_seconds) * rate)
