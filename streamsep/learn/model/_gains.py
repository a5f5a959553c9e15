"""The gains of close microphones, which a knob, a fade or automatic gain may change at any time."""

import numpy as np
from scipy import fft

from ..._core.scene import mean_diagonal
from ...bss._model import power
from .._config import GainConfig

LAGS = 1024


class GainTracker:
    """Three cues say whose a sound is: the track that it reaches first, the louder one after the
    gains, and the one that is further above its noise.

    A wireless link's delay misleads the first, a change of gain the second, and a mute or a gate
    the third. So they vote, and the estimate behind the cue that is outvoted is corrected.
    """

    def __init__(self, config: GainConfig, tracks: int, spacing: float) -> None:
        """Its spectra have bins `spacing` Hz apart."""
        self._config, self.decibels = config, np.zeros(tracks)  # the gains, with a mean of zero
        # (from, to), in dB, once the gains have been taken out.
        self.crosstalk = np.full((tracks, tracks), float(config.first_crosstalk_db))
        self._latencies = np.zeros((tracks, tracks))  # seconds: (of, against)
        self._leader, self._chance = 0, 0.0
        self._cross: np.ndarray | float = 0.0
        self._lag_seconds = fft.fftfreq(LAGS, spacing)

    @property
    def equalizing(self) -> np.ndarray:
        """The factors that make the tracks' powers comparable."""
        return (10 ** (-self.decibels / 10)).astype(np.float32)

    def update(self, phases: np.ndarray, levels: np.ndarray, over_noise: np.ndarray) -> None:
        """Takes a short frame's unit spectra (tracks, bins), and each track's levels in dB."""
        config, leader = self._config, int((levels - self.decibels).argmax())
        kept, self._leader = config.phase_kept_share * (leader == self._leader), leader
        self._cross = kept * self._cross + phases * phases[leader].conj()
        self._chance = kept**2 * self._chance + 1
        scale = LAGS / phases.shape[1] / self._chance**0.5
        correlations = np.abs(fft.ifft(self._cross, LAGS)) * scale
        for track in np.flatnonzero(correlations.max(axis=1) > config.clear_peak).tolist():
            if track != leader:
                delay = self._lag_seconds[correlations[track].argmax()]
                self._vote(leader, track, delay, levels, over_noise)

    def _vote(
        self, one: int, other: int, delay: float, levels: np.ndarray, over_noise: np.ndarray
    ) -> None:
        """The sound reached the `other` track `delay` seconds later."""
        config, clear = self._config, self._config.clear_lead_db
        delay -= self._latencies[other, one]
        lead = levels[one] - self.decibels[one] - levels[other] + self.decibels[other]
        clearer = over_noise[one] - over_noise[other]
        votes = np.clip([delay / config.head_start_seconds, lead / clear, clearer / clear], -1, 1)
        muted = 10 ** (-lead / 10) < config.muted_share
        if abs(total := votes.sum()) < config.majority_votes or muted:
            return
        if total < 0:
            one, other, delay, lead = other, one, -delay, -lead
        if delay < config.head_start_seconds:
            excess = delay - config.usual_head_start_seconds
            self._latencies[other, one] += config.latency_rate * excess
            self._latencies[one, other] = -self._latencies[other, one]
        error = -lead - self.crosstalk[one, other]
        step = np.clip(config.gain_rate * error, *config.gain_step_db)
        self.decibels[other] += step + config.gain_rate * min(0, error + config.gross_db)
        self.decibels -= self.decibels.mean()
        crosstalk = self.crosstalk[one, other] + config.crosstalk_rate * step
        self.crosstalk[one, other] = np.clip(crosstalk, *config.crosstalk_db)


def muted_tracks(config: GainConfig, spectra: np.ndarray, equalizing: np.ndarray) -> np.ndarray:
    """(frames, tracks, bins) to a mask (frames, tracks)."""
    totals = power(spectra[:, :, 4::4]).sum(axis=2) * equalizing
    return np.asarray(totals < config.muted_share * totals.max(axis=1, keepdims=True))


def gain_change(
    config: GainConfig, track: int, spectra: np.ndarray, known: np.ndarray, noise: np.ndarray
) -> np.ndarray | None:
    """The factors (tracks, tracks, 1) for all covariances, if a gain has changed.

    `spectra` are frames of that track's speaker alone, and `known` is their covariance so far.
    """
    now, before = power(spectra).sum(axis=0), np.einsum("mmi->mi", known)
    weights = np.sqrt(now[track]) * (now[track] > config.knob_over_noise * mean_diagonal(noise))
    if not weights.any():
        return None
    # Where a track is empty, as above its own rate's band, its covariance is only the loading.
    now, before = (x / (x[track] + 1e-30) + config.knob_floor_share for x in (now, before))
    decibels = 10 * np.log10(now / before) @ weights / weights.sum()
    if not (changed := np.abs(decibels) > config.knob_db).any():
        return None
    amplitudes = 10 ** (decibels.clip(-config.most_knob_db, config.most_knob_db) * changed / 20)
    return np.outer(amplitudes, amplitudes).astype(np.float32)[:, :, None]
