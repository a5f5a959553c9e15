"""Finds the places that people speak from, and says which of them each moment belongs to.

A place's signature is the mean of its moments' features. The latest moments stay open to review,
so that a newcomer's first words do not stay in another's signature.
"""

from typing import NamedTuple

import numpy as np

from ..._core import onsets
from ..._core.scene import packed, unpacked
from ._moments import BINS, HERTZ, Moments
from ._walks import smoothness

RECENT = 80  # moments
NOBODY = -1
LEAST_ONSETS = 1.5  # in a moment that counts
SHRINKAGE, MEMORY = 0.7, 40  # in the weights of one bin
MEMBER = 0.5  # a moment belongs to a place if it holds this much of the signature

# Evidence is counted in pairs of moments that hold ENOUGH_ONSETS. A clear newcomer needs little,
# about half a second of speech. One who resembles a known talker needs three times that.
ENOUGH_ONSETS = 4
EVIDENCE, MOST_LIKENESS = (4, 12), (0.4, 0.7)
LEAST_PURITY, FULL_PURITY, LEAST_PAIRS = 0.2, 0.65, 5
APART = 3  # moments that lie nearer share samples, so their likeness proves nothing
# Above 2 kHz, a few centimetres of sway make a talker unlike himself.
STEADINESS = np.where(
    np.arange(BINS) < onsets.BINS,
    (1 / (1 + (HERTZ / 2000) ** 4) + 0.05) * np.minimum(1, HERTZ / 600),
    0.7,
).astype(np.float32)

# The second talker of a moment must hold this much of a signature.
BYSTANDER = 0.3


class Newcomer(NamedTuple):
    likeness: np.ndarray  # to each of the other places
    origin: int  # the place that was heard just before, or NOBODY
    smoothness: float  # of the way from there


class Places:
    """`sums` and `weights` hold the moments that have settled; `signatures` add the recent ones."""

    def __init__(self, channels: int) -> None:
        self.sums: np.ndarray = np.zeros((0, BINS, channels**2), np.float32)
        self.weights: np.ndarray = np.zeros((0, BINS), np.float32)
        self.signatures, self.heard = self.sums, self.weights
        self.whitening = np.zeros((BINS, channels, channels), np.float32)
        # A ring of the recent moments. Slots with no onsets have no weight.
        self._index = np.arange(RECENT) - RECENT
        self._spectra = np.zeros((RECENT, BINS, channels), np.complex64)
        self._features = np.zeros((RECENT, BINS, channels**2), np.float32)
        self._weights = np.zeros((RECENT, BINS), np.float32)
        self._onsets = np.zeros(RECENT)
        self._labels = np.full(RECENT, NOBODY)
        self._teaching = np.zeros(RECENT, bool)

    def __len__(self) -> int:
        return len(self.sums)

    @property
    def settled(self) -> bool:
        """From then on the whitening must stay as it is."""
        return bool(self.weights.any())

    @property
    def strangeness(self) -> float:
        """The evidence for a newcomer in the last second, as a share of the least that counts."""
        latest = self._index > self._index.max() - RECENT // 3
        return self._evidence(latest & self._teaching & (self._labels == NOBODY)) / EVIDENCE[0]

    def whiten(self, whitening: np.ndarray) -> None:
        self.whitening = whitening
        self._features = onsets.features(self._spectra, self._weights, whitening)

    def restore(self, whitening: np.ndarray, signatures: np.ndarray, heard: np.ndarray) -> None:
        self.whitening, self.signatures, self.heard = whitening, signatures, heard
        self.sums, self.weights = signatures * (heard + SHRINKAGE)[:, :, None], heard.copy()

    def add(self, moments: Moments, teaching: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the moments' features and weights."""
        index = moments.first + np.arange(len(teaching))
        slots = index % RECENT
        self._settle(slots)
        mass = moments.weights[:, : onsets.BINS].sum(axis=1)
        counts = mass > LEAST_ONSETS
        weights = moments.weights * counts[:, None]
        features = onsets.features(moments.spectra, weights, self.whitening)
        self._index[slots], self._onsets[slots] = index, mass * counts
        self._spectra[slots], self._weights[slots] = moments.spectra, weights
        self._features[slots], self._teaching[slots] = features, teaching & counts
        self._labels[slots] = NOBODY
        return features, weights

    def distrust(self, first: int) -> None:
        """The moments from `first` on teach nothing after all."""
        self._teaching[self._index >= first] = False

    def _settle(self, slots: np.ndarray) -> None:
        slots = slots[self._teaching[slots]]
        for place in set(self._labels[slots]) - {NOBODY}:
            own = slots[self._labels[slots] == place]
            weight = self._weights[own].sum(axis=0)
            kept = MEMORY / (MEMORY + weight)
            self.sums[place] = self.sums[place] * kept[:, None] + self._features[own].sum(axis=0)
            self.weights[place] = self.weights[place] * kept + weight

    def _means(self, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The signatures with the recent moments `among` in them, and their weights."""
        members = (self._labels == np.arange(len(self))[:, None]) & among
        weights = self.weights + members.astype(np.float32) @ self._weights
        sums = self.sums.copy()
        for place in np.flatnonzero(members.any(axis=1)):
            sums[place] += np.tensordot(members[place].astype(np.float32), self._features, 1)
        sums /= (weights + SHRINKAGE)[:, :, None]
        return sums, weights

    def _match(self, features: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each moment's product with each signature, and what it would be for a perfect match."""
        size = features[0].size
        found = features.reshape(-1, size) @ self.signatures.reshape(-1, size).T
        return found, weights @ np.einsum("pif,pif->ip", self.signatures, self.signatures) + 1e-9

    def review(self) -> tuple[np.ndarray, np.ndarray]:
        """Labels the recent moments anew. Returns their numbers, and their `support`."""
        found, perfect = self._match(self._features, self._weights)
        if len(self):
            nearest, rows = (found - perfect / 2).argmax(axis=1), np.arange(RECENT)
            member = found[rows, nearest] > MEMBER * perfect[rows, nearest]
            self._labels = np.where(member, nearest, NOBODY)
            self.signatures, self.heard = self._means(self._teaching)
        return self._index, self._support(found, perfect, self._weights)

    def support(self, features: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(moments, places + 1): the evidence that each place, or at the end none, was heard."""
        return self._support(*self._match(features, weights), weights)

    def _support(self, found: np.ndarray, perfect: np.ndarray, weights: np.ndarray) -> np.ndarray:
        support = np.zeros((len(found), len(self) + 1), np.float32)
        support[:, -1] = weights.sum(axis=1) / 4
        if not len(self):
            return support
        scores, rows = found - perfect / 2, np.arange(len(found))
        best = scores.argmax(axis=1)
        own = np.clip(found / perfect, 0, 1)[rows, best]
        support[:, -1] *= own < MEMBER
        # What the best place leaves unexplained may be a second talker.
        flat = self.signatures.reshape(len(self), -1)
        gram = flat @ flat.T + 1e-9
        likeness = (gram / np.sqrt(np.outer(gram.diagonal(), gram.diagonal())))[best]
        shared = likeness * np.sqrt(perfect * perfect[rows, best, None]) * own[:, None]
        support[:, :-1] = np.maximum(found - shared - BYSTANDER * perfect, 0)
        support[rows, best] = np.maximum(found - BYSTANDER * perfect, 0)[rows, best]
        return support

    def _evidence(self, members: np.ndarray) -> float:
        pairs = self._index[members] // 2
        mass = np.bincount(pairs - pairs.min(initial=self._index.max()), self._onsets[members])
        return float(np.minimum(mass / ENOUGH_ONSETS, 1).sum())

    def _products(
        self, members: np.ndarray, say: np.ndarray, gap: int = APART
    ) -> tuple[np.ndarray, np.ndarray]:
        """The likeness of each two moments, and what it would be for one pure direction."""
        index, weights = self._index[members], self._weights[members] * np.sqrt(say)
        flat = (self._features[members] * np.sqrt(say)[:, None]).reshape(len(index), -1)
        apart = np.abs(index[:, None] - index) > gap
        return flat @ flat.T * apart, weights @ weights.T * apart

    def _strangers(self) -> np.ndarray:
        """Those of the moments that belong to nobody which agree with one another."""
        members = self._teaching & (self._labels == NOBODY)
        if self._evidence(members) < EVIDENCE[0]:
            return members
        alike, pure = self._products(members, np.ones(BINS, np.float32))
        seed = alike.sum(axis=1).argmax()
        core = alike[seed] > pure[seed] * alike[seed].sum() / (pure[seed].sum() + 1e-9) / 2
        core[seed] = True
        for _ in range(2):
            purity = alike[core][:, core].sum() / (pure[core][:, core].sum() + 1e-9)
            core = alike[:, core].sum(axis=1) > purity / 2 * pure[:, core].sum(axis=1)
        members[members] = core
        return members

    def purity(self) -> float:
        """How well the latest talker's moments agree with one another, from 0 to 1."""
        members, short = self._latest_words(RECENT), np.arange(BINS) < onsets.BINS
        if not members.any():
            return 0
        halves = (self._products(members, say.astype(np.float32)) for say in (short, ~short))
        return float(np.mean([alike.sum() / (pure.sum() + 1e-9) for alike, pure in halves]))

    def _latest_words(self, most: float = 1.5 * EVIDENCE[1]) -> np.ndarray:
        """Those of whoever spoke last, who may be somebody else in a similar place."""
        labelled = self._teaching & (self._labels != NOBODY)
        place = self._labels[np.where(labelled, self._index, -RECENT).argmax()]
        members = self._teaching & np.isin(self._labels, (place, NOBODY))
        order = np.argsort(-self._index)
        evidence = np.cumsum((np.minimum(self._onsets / ENOUGH_ONSETS, 1) * members)[order])
        members[order[evidence > most]] = False
        return members

    def _likeness(self, members: np.ndarray) -> np.ndarray | None:
        """The cosine with each place, free of the bias of few moments, if they are a new place."""
        if (evidence := self._evidence(members)) < EVIDENCE[0]:
            return None
        alike, pure = map(np.sum, self._products(members, STEADINESS))
        if pure < LEAST_PAIRS or alike < LEAST_PURITY * pure:
            return None
        others, heard = self._means(self._teaching & ~members)
        taken = (self._labels[members] == np.arange(len(self))[:, None]) @ self._weights[members]
        if (heard.sum(axis=1) < taken.sum(axis=1)).any():
            return None  # a place that is mostly these moments cannot be compared with them
        weight = self._weights[members].sum(axis=0) * STEADINESS
        cross = np.tensordot(others, self._features[members].sum(axis=0) * STEADINESS[:, None])
        known = np.einsum("pif,pif->pi", others, others) @ weight
        own = heard / (heard + SHRINKAGE) @ weight * alike / pure
        likeness = cross / np.sqrt(known * own + 1e-9)
        # Two known talkers at once resemble neither, but they also disagree with themselves.
        most = np.interp(evidence, EVIDENCE, MOST_LIKENESS) * min(1, alike / pure / FULL_PURITY)
        return likeness if (likeness < most).all() else None

    def _way_to(self, members: np.ndarray, likeness: np.ndarray) -> tuple[int, float]:
        """The place that was heard before these moments, and the `smoothness` of the way."""
        slots = np.argsort(self._index)
        slots = slots[self._teaching[slots]]
        after, labels = np.flatnonzero(members[slots]), self._labels[slots]
        known = ~members[slots] & (labels != NOBODY)
        if not len(earlier := np.flatnonzero(known[: after[len(after) // 2]])):
            return NOBODY, 0
        origin = int(np.bincount(labels[earlier[-8:]]).argmax())
        # Only the direction, since a few steps change the echo pattern altogether.
        alike, pure = self._products(slots, STEADINESS * (np.arange(BINS) < onsets.BINS), gap=0)
        evidence = np.minimum(self._onsets[slots] / ENOUGH_ONSETS, 1)
        before = earlier[labels[earlier] == origin]
        return origin, smoothness(alike, pure, evidence, before, after, likeness[origin])

    def discover(self) -> Newcomer | None:
        """Adds a place if the recent moments call for one."""
        for propose in (self._strangers, self._latest_words):
            members = propose()
            if (likeness := self._likeness(members)) is not None:
                newcomer = Newcomer(likeness, *self._way_to(members, likeness))
                self._labels[members] = len(self)
                self.sums = np.pad(self.sums, ((0, 1), (0, 0), (0, 0)))
                self.weights = np.pad(self.weights, ((0, 1), (0, 0)))
                self.signatures, self.heard = self._means(self._teaching)
                return newcomer
        return None

    def remove(self, place: int) -> None:
        self.sums, self.weights, self.signatures, self.heard = (
            np.delete(array, place, axis=0)
            for array in (self.sums, self.weights, self.signatures, self.heard)
        )
        self._labels = np.where(
            self._labels == place, NOBODY, self._labels - (self._labels > place)
        )


def covariances_of(signatures: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    """The complex (..., bins, channels, channels) that have these features."""
    channels = whitening.shape[1]
    eye = np.eye(channels, dtype=np.float32)
    parts = signatures.reshape(*signatures.shape[:-1], channels, channels)
    parts = parts * np.sqrt((1 - 1 / channels) / (2 - eye)) + eye / channels
    white = np.moveaxis(unpacked(np.moveaxis(parts, -3, -1)), -1, -3)
    colour = np.linalg.inv(whitening)
    return colour @ white @ colour.swapaxes(-1, -2)


def signatures_of(covariances: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    """The reverse of `covariances_of`."""
    channels = whitening.shape[1]
    eye = np.eye(channels, dtype=np.float32)
    white = whitening @ covariances @ whitening.swapaxes(-1, -2)
    white /= np.einsum("...mm->...", white).real[..., None, None] + 1e-30
    parts = np.moveaxis(packed(np.moveaxis(white, -3, -1)), -1, -3) - eye / channels
    return (parts / np.sqrt((1 - 1 / channels) / (2 - eye))).reshape(*parts.shape[:-2], -1)
