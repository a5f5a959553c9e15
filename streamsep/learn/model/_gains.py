"""How loud each close track is set, which a knob, a fade or automatic gain may change at any time.

Three witnesses say whose a sound is: the track that it reaches first, the louder one after the
gains, and the one that is further above its noise. A wireless link's delay misleads the first, a
change of gain the second, and a mute or a gate the third. So they vote, and the loser learns.
"""

import numpy as np
from scipy import fft

LAGS, CLEAR_ARRIVAL = 1024, 0.3  # the height of a peak that chance does not reach
KEPT = 0.8  # of the phases, a moment later, while the same track is the loudest
HEAD_START, USUAL_HEAD_START, LATENCY_RATE = 0.0003, 0.002, 0.2  # seconds, and a share a moment
# In dB. Steps are for one moment. Unequal ones settle on a low quantile, which overlaps leave be.
FIRST_BLEED, BLEEDS = -12, (-40, -5)
GAIN_SHARE, GAIN_STEPS, BLEED_SHARE = 0.3, (-1.0, 0.5), 0.15
GROSS = 12  # a track that is so much quieter than expected is followed at once
CLEAR_LEAD = 4
SHUT = 40  # a track this far under the loudest is muted or gated, and says nothing


class GainTracker:
    """`gains` and `bleed`, [from, to] after those, are in dB."""

    def __init__(self, tracks: int, spacing: float) -> None:
        self.gains, self.bleed = np.zeros(tracks), np.full((tracks, tracks), float(FIRST_BLEED))
        self._latencies = np.zeros((tracks, tracks))  # [of, against]
        self._leader, self._chance = 0, 0.0
        self._cross: np.ndarray | float = 0.0
        self._seconds = fft.fftfreq(LAGS, spacing)

    def update(self, units: np.ndarray, levels: np.ndarray, above: np.ndarray) -> None:
        """A moment's phases (tracks, bins), and its levels, as they are and above the noise."""
        leader = int((levels - self.gains).argmax())
        kept, self._leader = KEPT * (leader == self._leader), leader
        self._cross = kept * self._cross + units * units[leader].conj()
        self._chance = kept**2 * self._chance + 1
        match = np.abs(fft.ifft(self._cross, LAGS)) * (LAGS / units.shape[1] / self._chance**0.5)
        for track in np.flatnonzero(match.max(axis=1) > CLEAR_ARRIVAL).tolist():
            if track != leader:
                self._weigh(leader, track, self._seconds[match[track].argmax()], levels, above)

    def _weigh(
        self, one: int, other: int, later: float, levels: np.ndarray, above: np.ndarray
    ) -> None:
        later -= self._latencies[other, one]
        lead = levels[one] - self.gains[one] - levels[other] + self.gains[other]
        votes = np.clip(
            [later / HEAD_START, lead / CLEAR_LEAD, (above[one] - above[other]) / CLEAR_LEAD], -1, 1
        )
        if abs(total := votes.sum()) < 0.9 or lead > SHUT:
            return
        if total < 0:
            one, other, later, lead = other, one, -later, -lead
        if later < HEAD_START:
            self._latencies[other, one] += LATENCY_RATE * (later - USUAL_HEAD_START)
            self._latencies[one, other] = -self._latencies[other, one]
        error = -lead - self.bleed[one, other]
        step = np.clip(GAIN_SHARE * error, *GAIN_STEPS)
        self.gains[other] += step + GAIN_SHARE * min(0, error + GROSS)
        self.gains -= self.gains.mean()
        self.bleed[one, other] = np.clip(self.bleed[one, other] + BLEED_SHARE * step, *BLEEDS)
