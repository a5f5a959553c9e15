"""Follows a conversation: who is there, who speaks when, and how the microphones hear them."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from ..._core import onsets
from ..._core.diarize import EMBEDDING_SIZE
from ..._core.rows import summed
from ..._core.scene import packed
from .._sizes import Sizes
from ..features._signature import BINS, covariances_of, signatures_from
from ..frontend._framing import STEP, Reader
from ..model._array_model import ArrayModel, BankModel
from ..model._bank import YOUNG_FRAMES, SpatialCovariance, trace, unit
from ._activity import CONTEXT, ActivityRule
from ._clustering import SpeakerClustering
from ._diarization import Diarization, Merger, SpeakerProfile
from ._diarizer import Diarizer
from ._overlap import OverlapDetector

# Evidence is counted as `OverlapDetector` counts it.
OBSERVATION = 1.0  # one of full strength
VOCAL = 1.0  # what the likeliest person has at least, in a glimpse that is surely a voice
ENROLLED_WEIGHT = 3  # in each bin of a signature that the chain has found
# In glimpses.
VOCAL_REACH = 5  # a sound with no voice this near is a noise
GHOST_REACH, GHOST_OBS_STEPS = 20, 10
TEACHING_REACH = 6  # a person is learned only this near to being sighted


class ArrayDiarizer(Diarizer):
    """Who is who comes from the script of an earlier hearing, or a census writes it meanwhile."""

    talkers: ArrayModel
    AUDIBLE = ActivityRule(reach=6, enough=0.5, share=0.05, gap=8, lead=2, tail=4)
    SPEAKING = ActivityRule(reach=8, enough=0.5, share=0.06, gap=20, lead=0, tail=2)

    def __init__(
        self,
        sizes: Sizes,
        microphones: tuple[int, ...],
        known: ArrayModel | None,
        author: Diarization | SpeakerClustering,
    ) -> None:
        super().__init__(sizes, microphones, known)
        self._clustering = author if isinstance(author, SpeakerClustering) else None
        self._diarization = author.diarization if isinstance(author, SpeakerClustering) else author
        self._overlap = OverlapDetector(sizes, len(microphones))
        # Frames that file mode renders so late that they are worth weighing again by then.
        self._unrendered: deque[tuple[np.ndarray, np.ndarray, np.ndarray]] = deque()
        self._seat()
        self.talkers = known or self._snapshot()

    @property
    def expectant(self) -> bool:
        if not self._clustering:
            return False
        young = [n for n, voice in self._voices.voices.items() if voice.heard < YOUNG_FRAMES]
        if self._clustering.expectant or not young:
            return self._clustering.expectant
        lately = self._activity.read(self.short_frames - CONTEXT // 2, self.short_frames)
        return bool((lately[:, young].mean(axis=0) > VOCAL).any())

    @property
    def mergers(self) -> Sequence[Merger]:
        return self._diarization.mergers

    @property
    def outnumbered(self) -> bool:
        return self._diarization.outnumbered

    def _listen(
        self,
        read: Reader,
        positions: np.ndarray,
        spectra: np.ndarray,
        fit: np.ndarray,
        music: bool,
    ) -> None:
        if self._clustering:
            self._clustering.update(read, int(positions[0]) - self._sizes.size, positions, fit)
            self._seat()
        noise = self._voices.noise.covariance
        frames = positions, *self._overlap.prepare(spectra, noise)
        self._weigh(*frames, self._voices.voices, noise)
        if self._revises:
            self._unrendered.append(frames)

    def _weigh(
        self,
        positions: np.ndarray,
        low: np.ndarray,
        fresh: np.ndarray,
        voices: dict[int, SpatialCovariance],
        noise: np.ndarray,
    ) -> None:
        sizes = self._sizes
        present = np.zeros((len(positions), sizes.sources), np.float32)
        if voices and fresh.any():
            present[:, list(voices)] = self._overlap.weigh(
                low, fresh, [v.covariance for v in voices.values()], noise
            )
        # Each moment takes the frame whose middle is nearest.
        ends = (
            np.append(positions[0] - sizes.hop, positions)
            - (sizes.size - sizes.hop) // 2
            + self.step // 2
        ) // self.step
        self._weighed = None
        self._activity.write(int(ends[0]), present.repeat(np.diff(ends), axis=0))

    def _seat(self) -> None:
        """Brings the voices into line with the people."""
        speakers, voices, self._weighed = self._diarization.speakers, self._voices, None
        for output in voices.voices.keys() - speakers.keys():
            into = next((m.into for m in self.mergers[::-1] if m.output == output), output)
            voices.remove(output)
            self._activity.merge(output, into)
        for output in sorted(speakers.keys() - voices.voices.keys()):
            voices.add(output, self._first_guess(speakers[output]))

    def _first_guess(self, person: SpeakerProfile) -> SpatialCovariance:
        sizes = self._sizes
        hertz = np.arange(sizes.bank_bins) * sizes.rate / sizes.size
        nearest = np.searchsorted(onsets.HERTZ[:-1] + 31.25, hertz)
        direct = covariances_of(person.signature, self._diarization.whitening)[nearest]
        direct[hertz > onsets.HERTZ[-1] + 100] *= np.eye(len(self._microphones))
        return SpatialCovariance(
            unit(packed(direct.transpose(1, 2, 0))), np.zeros(sizes.bank_bins, np.float32)
        )

    def _support(self, first: int, end: int) -> np.ndarray:
        start, stop = first // STEP, -(-end // STEP)
        observed, _, vocal = self._diarization.read(start, stop, self._sizes.sources)
        voiced = summed(vocal[:, None], VOCAL_REACH, VOCAL_REACH).clip(0, 1)
        present = self._activity.read(STEP * start, STEP * stop)
        present = sum(present[short_frame::STEP] for short_frame in range(STEP)) * (voiced / STEP)
        # One who seems present for long and is never sighted is a ghost of one who has moved.
        unseen = summed(observed, GHOST_REACH, GHOST_REACH // 2) == 0
        lasting = (
            summed(present > self.AUDIBLE.enough, GHOST_REACH, GHOST_REACH // 2) > GHOST_OBS_STEPS
        )
        support = present * ~(unseen & lasting) + OBSERVATION * observed
        nearby = summed(support, VOCAL_REACH, VOCAL_REACH)
        likeliest = np.arange(len(support)), nearby.argmax(axis=1)
        support[likeliest] = np.maximum(support[likeliest], VOCAL * vocal * nearby.any(axis=1))
        return support.repeat(STEP, axis=0)[first - STEP * start :][: end - first]

    def _taught(self, positions: np.ndarray) -> np.ndarray:
        middles = (positions - self._sizes.size // 2) // (STEP * self.step)
        first, reach = int(middles[0]) - TEACHING_REACH, TEACHING_REACH
        observed, sure, _ = self._diarization.read(
            first, int(middles[-1]) + reach + 1, self._sizes.sources
        )
        return summed(observed * sure[:, None], reach, reach)[middles - first] > 0

    def distrust(self, since: int) -> None:
        super().distrust(since)
        if self._clustering:
            self._clustering.distrust(since)
            self._seat()
            self.talkers = self._snapshot()

    def known(self, position: int) -> int:
        """The people who had spoken alone for a while before that position."""
        if not self._clustering:
            return sum(person.established for person in self._diarization.speakers.values())
        return len(self._clustering.established(position))

    def disregard(self, since: int) -> None:
        """From that position on, several have sounded at once."""
        self._voices.distrust(since)

    def enrol(self, sources: dict[int, np.ndarray], seconds: float) -> None:
        """Complex covariances by output, of sources that have sounded together for so long."""
        sizes, diarization = self._sizes, self._diarization
        for output, source in sources.items():
            if output in diarization.speakers and diarization.speakers[output].established:
                continue
            signature = signatures_from(source, sizes.rate / sizes.size, diarization.whitening)
            heard = np.full(BINS, ENROLLED_WEIGHT, np.float32)
            diarization.speakers[output] = person = SpeakerProfile(
                signature, heard, np.zeros(EMBEDDING_SIZE), False
            )
            if self._clustering:
                self._clustering.enrol(output, person, source, seconds)
            covariance = packed(source[:, :, : sizes.bank_bins])
            whole = np.repeat(np.eye(len(source), dtype=np.float32)[:, :, None], sizes.bank_bins, 2)
            whole *= 1e-6 * trace(covariance).mean()
            whole[:, :, : covariance.shape[2]] += covariance
            self._voices.adopt(output, whole)
        for output in diarization.speakers.keys() - sources.keys():
            if not diarization.speakers[output].established:
                (self._clustering or diarization).merge(output, min(sources))
        self._seat()
        self.talkers = self._snapshot()

    def recall(self, start: int, end: int) -> BankModel:
        talkers, due = super().recall(start, end), []
        while self._unrendered and self._unrendered[0][0][0] < end + CONTEXT * self.step:
            due.append(self._unrendered.popleft())
        for frames in due:
            self._weigh(
                *frames, dict(zip(talkers.owners, talkers.voices, strict=True)), talkers.noise
            )
        return talkers

    def _snapshot(self) -> ArrayModel:
        owners = tuple(sorted(self._diarization.speakers))
        speakers, count = [self._diarization.speakers[owner] for owner in owners], len(owners)
        return ArrayModel(
            self._microphones,
            owners,
            tuple(self._voices.voices[owner] for owner in owners),
            self._voices.noise.covariance,
            self._diarization.whitening,
            np.array([p.signature for p in speakers], np.float32).reshape(
                count, BINS, len(self._microphones) ** 2
            ),
            np.array([p.heard for p in speakers], np.float32).reshape(count, BINS),
            np.array([p.embedding for p in speakers], np.float32).reshape(count, EMBEDDING_SIZE),
        )
