"""Says whose each close microphone is, by comparing a first pass's speakers with each other.

A hot track is louder for everybody, and a radio link later, so neither sways the comparison.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..._core.rows import summed
from .._config import WearerConfig
from .._sizes import Sizes
from ._array import FirstPassResult
from ._diarization import Diarization
from ._tracklets import Tracklet


def _tdoas(found: Diarization) -> np.ndarray:
    """Of each speaker, in the order of their outputs. The last columns are the tracks' levels."""
    profiles = (profile for _, profile in sorted(found.profiles.items()))
    return np.array([np.median([t.tdoa for t in each.tracklets], axis=0) for each in profiles])


def is_anybody_far(config: WearerConfig, found: Diarization, tracks: int) -> bool:
    """Whether somebody is near no microphone, against the other speakers."""
    tdoas, profiles = _tdoas(found), [profile for _, profile in sorted(found.profiles.items())]
    levels = tdoas[:, -tracks:] - (tdoas.max(axis=0) + tdoas.min(axis=0))[-tracks:] / 2
    leads = np.diff(np.sort(levels))[:, -1]
    if leads.max() <= config.gain_db:
        # The clustering may have found only one person, or have split them by chance.
        if (alone := np.array([profile.established for profile in profiles])).sum() < 2:
            return False
        arrivals = np.array([found.metric.arrivals(tdoa) for tdoa in tdoas[alone]])
        if leads.max() < 1 and np.ptp(arrivals, axis=0).max() < config.same_seconds:
            return False
        if len({*levels[alone].argmax(axis=1)}) < alone.sum():
            return True
    # Far from all the microphones, one voice may fall into several small clusters. So may a blend
    # of two voices, but that has their speakers beside it.
    observed = found.read(0, found.steps, max(found.profiles) + 1)[0][:, sorted(found.profiles)]
    far = leads < config.close_lead_db
    others = summed(observed, config.reach_steps, config.reach_steps)[:, ~far].any(axis=1)
    return bool(observed[~others][:, far].sum() > config.far_share * observed.sum())


def _is_pure(
    config: WearerConfig, tracklets: Sequence[tuple[int, Tracklet]], usual: np.ndarray
) -> bool:
    """Whether no speaker has been given much that is clearly another track's. A directional
    microphone hears the others by way of the walls, so its delays can mislead the clustering."""
    outputs, weights = np.array([(output, tracklet.weight) for output, tracklet in tracklets]).T
    levels = np.array([tracklet.tdoa[-len(usual) :] for _, tracklet in tracklets]) - usual
    clear = np.diff(np.sort(levels))[:, -1] > config.gain_db
    for output in set(outputs[clear]):
        own = clear & (outputs == output)
        *_, second, first = np.sort(np.bincount(levels[own].argmax(axis=1), weights[own], 2))
        if second > config.foreign_share * first:
            return False
    return True


def by_track(
    sizes: Sizes,
    found: Diarization,
    tracklets: Sequence[tuple[int, Tracklet]],
    microphones: tuple[int, ...],
    evidence: np.ndarray,
) -> FirstPassResult | None:
    """Each speaker's output is their track. It is None if that is in doubt, or if the VAD's
    `evidence` (steps, tracks) agrees, since the VAD hears more of an overlap."""
    config, tracks = sizes.config.wearers, len(microphones)
    speakers, profiles = zip(*sorted(found.profiles.items()), strict=True)
    tdoas = _tdoas(found)
    levels, arrivals = tdoas[:, -tracks:], np.array([found.metric.arrivals(t) for t in tdoas])
    late = ((arrivals - arrivals.mean(axis=0)) / config.late_seconds).clip(-1, 1)
    owners, owned = linear_sum_assignment(config.late_db * late - levels)
    apart = np.ptp(arrivals[:, None] - arrivals[owners], axis=2)
    one_seat = (apart[owners] < config.same_seconds).sum() > len(owners)
    faint = levels[owners].max(axis=1) > levels[owners, owned] + config.gain_db
    missed = np.delete(evidence > config.speech_evidence, owned, axis=1).sum() > config.missed_steps
    if len(owners) < 2 or one_seat or faint.any() or missed:
        return None
    usual = levels[owners].mean(axis=0)
    levels = levels - usual
    own, leads = levels.argmax(axis=1), np.ptp(levels, axis=1)
    own[owners] = owned

    observed = found.read(0, len(evidence), max(speakers) + 1)[0][:, speakers]
    near = summed(observed, config.reach_steps, config.reach_steps) > 0
    # Somebody with no microphone is near to none, and has other delays than a turned knob leaves.
    least = leads[owners].min()
    unmiked = (leads < config.unmiked_share * least) & (apart.min(axis=1) > config.late_seconds)
    unmiked &= least > config.gain_db
    outputs = np.take(microphones, own)
    wearing = near[:, ~unmiked] @ (outputs[~unmiked, None] == np.arange(sizes.channels))
    lone = observed * (wearing.sum(axis=1, keepdims=True) == ~unmiked)
    unmiked &= observed[:, unmiked].sum() > config.unmiked_observations

    shares = evidence / (evidence.sum(axis=1, keepdims=True, dtype=np.float32) + 1e-3)
    agreeing, heard = (lone * shares[:, own]).sum(axis=0), lone.sum(axis=0)
    misled = (heard > config.judged_observations) & (agreeing < config.agreement_share * heard)
    if not (unmiked.any() or (misled.any() and _is_pure(config, tracklets, usual))):
        return None
    numbered = found.with_outputs(dict(zip(speakers, outputs.tolist(), strict=True)))
    numbered = replace(numbered, profiles={int(outputs[n]): profiles[n] for n in owners})
    return FirstPassResult(numbered, (), near[:, unmiked].any(axis=1, keepdims=True) & ~wearing)
