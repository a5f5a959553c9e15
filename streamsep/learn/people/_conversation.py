"""Follows a conversation: who is there, who speaks when, and how the microphones hear them."""

from collections import deque

import numpy as np

from ..._core import onsets
from ..._core.scene import packed
from .._sizes import Sizes
from ._follower import Follower
from ._moments import Listener, Reader
from ._places import RECENT, Newcomer, Places, covariances_of
from ._talkers import Talkers
from ._timeline import CONTEXT
from ._voices import YOUNG_FRAMES, Voice, unit

AT_ONCE = 16  # moments
# The smoothness that shows a walk to begin, and to go on. To join two people is the worse error.
SETTING_OUT, WALKING_ON, WALK_MOMENTS = 0.84, 0.45, 100
# In a bin, about a second of clear speech. With less, an output may hold just a stray remark, or
# an overlap that was taken for a talker, and is as good as free.
STRAY_WEIGHT = 6


class Conversation(Follower):
    """Learns from one set of microphones. `talkers` is its latest result."""

    def __init__(self, sizes: Sizes, microphones: tuple[int, ...], known: Talkers | None) -> None:
        super().__init__(sizes, microphones, known, onsets.MAX_PLACES)
        channels = len(microphones)
        self._listener, self._places = Listener(sizes.rate, channels), Places(channels)
        # Moments that file mode renders so late that they are worth judging again by then.
        self._unrendered: deque[tuple[int, np.ndarray, np.ndarray]] = deque()
        self._last_heard: list[int] = []
        self._walker = (-1, 0)  # the output of who last walked, and the moment of that
        if known:
            self._places.restore(known.whitening, known.signatures, known.heard)
            self._last_heard = [0] * len(known.owners)
        self.talkers = self._snapshot()

    @property
    def expectant(self) -> bool:
        """Whether somebody new may be about to be found, or has just been."""
        heard = zip(self._voices.voices, self._last_heard, strict=True)
        latest = self.timeline.count - CONTEXT
        young = any(voice.alone < YOUNG_FRAMES and at > latest for voice, at in heard)
        return young or self._places.strangeness > 0.25

    @property
    def soloists(self) -> int:
        """The places that have spoken alone for a while."""
        return sum(voice.alone > YOUNG_FRAMES for voice in self._voices.voices)

    def purity(self) -> float:
        return self._places.purity()

    def _listen(self, read: Reader, positions: np.ndarray, fit: np.ndarray) -> None:
        listener = self._listener
        listener.count = max(listener.count, self._first_moment(positions))
        while (count := min(AT_ONCE, listener.ready(int(positions[-1])))) > 0:
            ends = (listener.count + 1 + np.arange(count)) * self.step
            self._follow(read, fit[np.searchsorted(positions, ends)])

    def distrust(self, since: int) -> None:
        super().distrust(since)
        self._places.distrust(since // self.step)

    def _follow(self, read: Reader, teaching: np.ndarray) -> None:
        places, survey = self._places, not self._places.settled
        moments = self._listener.hear(read, len(teaching), survey)
        if survey:
            places.whiten(self._listener.whitening())
        features, weights = places.add(moments, teaching)
        if self._revises:
            self._unrendered.append((moments.first, features, weights))
        index, support = places.review()
        if weights.any() and (newcomer := places.discover()):
            self._seat(newcomer)
            index, support = places.review()
        new = (moments.first + np.arange(len(teaching))) % RECENT
        self.timeline.extend(moments.first, moments.sounding, support[new])
        self.timeline.revise(index, support)
        for place in np.flatnonzero(support[new, :-1].sum(axis=0) > 3):
            self._last_heard[place] = self.timeline.count

    def _owner_for(self, newcomer: Newcomer) -> int:
        """Whoever has walked there; or a free output; or whoever has likeliest changed seat."""
        if newcomer.smoothness:
            owner, now = self.owners[newcomer.origin], self.timeline.count
            afoot = owner == self._walker[0] and now < self._walker[1] + WALK_MOMENTS
            if newcomer.smoothness > (WALKING_ON if afoot else SETTING_OUT):
                self._walker = owner, now
                return owner
        if free := set(range(self._sizes.sources)) - set(self.owners):
            return min(free)
        heard = self._places.heard
        used = heard[:-1].mean(axis=1) @ self.ownership()
        if used.min() < min(STRAY_WEIGHT, used.mean() / 2):
            return int(used.argmin())
        # Where a voice has its onsets in frequency tells a little of whose it is.
        profile = np.sqrt(heard / heard.sum(axis=1, keepdims=True))
        merit = newcomer.likeness - 10 * ((profile[:-1] - profile[-1]) ** 2).sum(axis=1)
        busy = self.audible_now() @ self.ownership()
        return self.owners[int((merit - 2 * busy[self.owners]).argmax())]

    def _seat(self, newcomer: Newcomer) -> None:
        """Gives the newest place a voice and an output."""
        places, sizes, owner = self._places, self._sizes, self._owner_for(newcomer)
        hertz = np.arange(sizes.voice_bins) * sizes.rate / sizes.size
        nearest = np.searchsorted(onsets.HERTZ[:-1] + 31.25, hertz)
        direct = covariances_of(places.signatures[-1], places.whitening)[nearest]
        direct[hertz > onsets.HERTZ[-1] + 100] *= np.eye(len(self._microphones))
        spectrum = np.zeros(sizes.voice_bins, np.float32)
        guess = packed(direct.transpose(1, 2, 0))
        self._voices.add(Voice(unit(guess), spectrum))
        self.owners.append(owner)
        self._last_heard.append(self.timeline.count)
        if len(self.owners) == onsets.MAX_PLACES:
            spare = [p for p, n in enumerate(self.owners) if self.owners.count(n) > 1]
            self._remove(min(spare, key=self._last_heard.__getitem__))

    def _remove(self, place: int) -> None:
        for holder in (self._places, self._voices, self.timeline):
            holder.remove(place)
        del self.owners[place], self._last_heard[place]

    def adopt(self, covariances: np.ndarray) -> None:
        """Takes (outputs, channels, channels, bins) for those who were only heard with others."""
        for place, owner in enumerate(self.owners):
            known = self._voices.voices[place].covariance.copy()
            known[:, :, : covariances.shape[3]] = packed(covariances[owner])
            self._voices.adopt(place, known)
        self.talkers = self._snapshot()

    def reseat(self, owners: list[int]) -> None:
        self.owners = owners
        self.talkers = self._snapshot()

    def audible_now(self) -> np.ndarray:
        now = self.timeline.count
        return self.timeline.audible(now - 1, now)[0, : len(self.owners)]

    def revise(self, until: int) -> None:
        while self._unrendered and self._unrendered[0][0] < until // self.step + 2 * CONTEXT:
            first, features, weights = self._unrendered.popleft()
            support = self._places.support(features, weights)
            self.timeline.revise(first + np.arange(len(support)), support)

    def _snapshot(self) -> Talkers:
        places, voices = self._places, self._voices
        return Talkers(
            self._microphones,
            tuple(self.owners),
            places.whitening,
            places.signatures,
            places.heard,
            tuple(voices.voices),
            voices.noise.covariance,
        )
