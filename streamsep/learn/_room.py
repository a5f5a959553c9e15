"""All that is learned from one set of microphones, and which of its two models fits the sound.

Where people take turns, each is learned from speaking alone. Where all sound at once, there is no
such speech, and ILRMA and FastMNMF find the sources in the window. That needs their number.
"""

import numpy as np

from .._core import kernels
from ._conversation import Conversation
from ._crowding import Crowding
from ._moments import HERTZ
from ._places import signatures_of
from ._sizes import Sizes
from ._snapshot import Snapshot
from ._talkers import Talkers
from ._tracker import Tracker

Learned = Snapshot | Talkers

DOUBTFUL_SECONDS = 6  # of sound at the start, in which the chain learns even if it is not in use
UNSETTLED_SECONDS = 6  # a chain that has started afresh may change its order for this long


class Room:
    """`dense` says whether the chain's model is the one in use."""

    def __init__(self, sizes: Sizes, microphones: tuple[int, ...], known: Learned | None) -> None:
        self._sizes, self.microphones = sizes, microphones
        talkers = known if isinstance(known, Talkers) else None
        model = known if isinstance(known, Snapshot) else None
        self.conversation = Conversation(sizes, microphones, talkers)
        self.tracker = None if sizes.auto else Tracker(sizes, microphones, model)
        self.dense = not (sizes.auto or talkers)
        self.crowding = Crowding(sizes, self.conversation, self.dense if known else None)
        self._order = np.arange(sizes.sources)  # the chain's source on each output
        self._talkers_lead = False

    @property
    def learned(self) -> Learned | None:
        if not self.dense:
            return self.conversation.talkers
        model = self.tracker.learned if self.tracker else None
        return model.reordered(self._order) if model else None

    @property
    def chain_runs(self) -> bool:
        return bool(self.tracker) and (self.dense or self.crowding.seconds < DOUBTFUL_SECONDS)

    def judge(self, spectra: np.ndarray) -> bool:
        """Takes the latest frames, and returns whether the other model has taken over."""
        if not self.tracker:
            return False
        ran = self.chain_runs
        self.crowding.hear(spectra)
        if self.crowding.is_dense(self.dense) == self.dense:
            return False
        self._talkers_lead = not self.dense
        if not ran:
            self.tracker.start_afresh()
        if self.crowding.seconds >= DOUBTFUL_SECONDS or self.dense:
            self.match()
        else:
            self._talkers_lead = False
        self.dense = not self.dense
        return True

    def match(self) -> None:
        """Keeps each talker on one output under both models. The one that was in use leads."""
        conversation, tracker = self.conversation, self.tracker
        if not (tracker and tracker.learned and conversation.owners):
            return
        sizes, talkers = self._sizes, conversation.talkers
        bins = np.rint(HERTZ * sizes.size / sizes.rate).astype(int)
        inside = bins < len(tracker.learned.model.q)
        covariances = tracker.learned.covariances(bins[inside])[: sizes.sources]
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
