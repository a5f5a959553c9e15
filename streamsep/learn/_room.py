"""All that is learned from one set of microphones, and which of its two models fits the sound.

Where people take turns, each is learned from speaking alone. Where all sound at once, there is no
such speech, and ILRMA and FastMNMF find the sources in the window. That needs their number.
"""

from typing import NamedTuple

import numpy as np

from .._core import kernels
from ._crowding import Crowding
from ._echo import Echo
from ._sizes import Sizes
from ._sustain import Sustain
from .people._conversation import Conversation
from .people._desk import Desk
from .people._moments import HERTZ
from .people._places import signatures_of
from .people._talkers import Talkers
from .sources._snapshot import Snapshot
from .sources._tracker import Tracker

Learned = Snapshot | Talkers

UNSETTLED_SECONDS = 6  # a chain that has started afresh may change its order for this long


class Lesson(NamedTuple):
    """All that a renderer or a saved state needs."""

    learned: Learned
    echo: np.ndarray | None = None  # see `Echo.filters`


class Room:
    """`dense` says whether the chain's model is the one in use."""

    def __init__(self, sizes: Sizes, microphones: tuple[int, ...], lesson: Lesson | None) -> None:
        known, echo = lesson or (None, None)
        self.echo = Echo(sizes, len(microphones), echo) if sizes.dereverberate else None
        self._sizes, self.microphones = sizes, microphones
        talkers = known if isinstance(known, Talkers) else None
        model = known if isinstance(known, Snapshot) else None
        self.sustain = Sustain(sizes)
        self.follower = (Desk if sizes.close else Conversation)(sizes, microphones, talkers)
        self.tracker = None if sizes.auto or sizes.close else Tracker(sizes, microphones, model)
        self.dense = bool(self.tracker and not talkers)
        self.crowding = Crowding(self.dense if known else None)
        self._order = np.arange(sizes.sources)  # the chain's source on each output
        self._talkers_lead = False

    @property
    def learned(self) -> Learned | None:
        if not self.dense:
            return self.follower.talkers
        model = self.tracker.learned if self.tracker else None
        return model.reordered(self._order) if model else None

    @property
    def echo_filters(self) -> np.ndarray | None:
        return self.echo.filters if self.echo else None

    @property
    def chain_runs(self) -> bool:
        return bool(self.tracker) and (self.dense or self.crowding.doubtful)

    def judge(self) -> bool:
        """Returns whether the other model has taken over."""
        if not (self.tracker and isinstance(self.follower, Conversation)):
            return False
        ran = self.chain_runs
        self.crowding.hear(self.follower, self.sustain.held)
        if self.crowding.is_dense(self.dense) == self.dense:
            return False
        self._talkers_lead = not ran
        if not ran:
            self.tracker.start_afresh()
        self.match()
        if isinstance(model := self.learned, Snapshot) and not self.crowding.doubtful:
            self.follower.adopt(model.covariances()[..., : self._sizes.voice_bins])
        self.dense = not self.dense
        return True

    def match(self) -> None:
        """Keeps each talker on one output under both models. The one that was in use leads."""
        conversation, tracker = self.follower, self.tracker
        if not (
            tracker
            and tracker.learned
            and isinstance(conversation, Conversation)
            and conversation.owners
        ):
            return
        sizes, talkers = self._sizes, conversation.talkers
        bins = np.rint(HERTZ * sizes.size / sizes.rate).astype(int)
        inside = bins < len(tracker.learned.model.q)
        covariances = np.moveaxis(
            tracker.learned.covariances()[: sizes.sources][..., bins[inside]], 3, 1
        )
        sources = signatures_of(covariances, talkers.whitening[inside])
        likeness = np.einsum("pif,nif->pn", talkers.signatures[:, inside], sources)
        self._talkers_lead &= tracker.age < UNSETTLED_SECONDS
        if self._talkers_lead:
            self._order = kernels.assign((conversation.ownership().T @ likeness)[None])[0]
            return
        likeness = likeness[:, self._order]
        owners = likeness.argmax(axis=1)
        first = min(len(owners), sizes.sources)
        owners[:first] = kernels.assign(likeness[None, :first])[0, :first]
        conversation.reseat(owners.tolist())
