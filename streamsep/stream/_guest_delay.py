"""Finds a remote guest whose clean track comes before its sound in the room's microphones."""

import numpy as np
from scipy import fft

from ..learn.frontend._framing import Reader

SECONDS, EVERY_SECONDS, HIGHEST_HZ = 4, 2, 4000
LAGS = 0.06, 0.7  # seconds: no room is as long as the first
CLEAR_PEAK = 12  # against the root mean square of all lags
HEAD_START, TOLERANCE = 0.003, 0.02  # seconds


class GuestDelayEstimator:
    """`delays` are as in `ChannelRoles`."""

    def __init__(self, rate: int, read: Reader) -> None:
        self._rate, self._read = rate, read
        self._found: dict[int, int] = {}
        self._due = EVERY_SECONDS * rate

    @property
    def delays(self) -> tuple[tuple[int, int], ...]:
        return tuple(sorted(self._found.items()))

    def update(self, end: int, tracks: tuple[int, ...]) -> None:
        rate = self._rate
        if end < self._due or len(tracks) < 2:
            return
        self._due, size = end + EVERY_SECONDS * rate, fft.next_fast_len((SECONDS + 1) * rate, True)
        rows = np.ascontiguousarray(self._read(end - SECONDS * rate, end).T[list(tracks)])
        # An edge that the tracks share would look like a sound with no delay.
        rows *= np.hanning(rows.shape[1]).astype(np.float32) ** 0.5
        spectra = fft.rfft(rows, size)[:, : fft.next_fast_len(HIGHEST_HZ * size // rate) // 2 * 2]
        units = spectra / (np.abs(spectra) + 1e-30)
        seconds = fft.fftfreq(units.shape[1], rate / size)
        early: dict[int, float] = {}
        for place, track in enumerate(tracks[:-1]):
            matches = np.abs(fft.ifft(units[place + 1 :] * units[place].conj()))
            for other, match in zip(tracks[place + 1 :], matches, strict=True):
                lag = seconds[match.argmax()]
                if (
                    match.max() > CLEAR_PEAK * np.sqrt(np.mean(match**2))
                    and LAGS[0] < abs(lag) < LAGS[1]
                ):
                    guest = track if lag > 0 else other
                    early[guest] = min(abs(lag), early.get(guest, np.inf))
        for guest, lag in early.items():
            # One who hears a guest is in the room, whatever echo the call sends back.
            unknown = guest in self._found or not self._found
            if unknown and abs(lag - self._found.get(guest, 0) / rate) > TOLERANCE:
                self._found[guest] = round((lag - HEAD_START) * rate)
