"""Says whose each close microphone is, by comparing a first pass's speakers with each other.

A hot track is louder for everybody, and a radio link later, so neither sways the comparison.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..._core.rows import summed
from .._sizes import Sizes
from ._array import FirstPassResult
from ._diarization import Diarization


def by_track(
    sizes: Sizes, found: Diarization, microphones: tuple[int, ...], evidence: np.ndarray
) -> FirstPassResult | None:
    """Each speaker's output is their track. It is None if that is in doubt, or if the VAD's
    `evidence` (steps, tracks) agrees, since the VAD hears more of an overlap."""
    config, tracks = sizes.config.wearers, len(microphones)
    speakers, profiles = zip(*sorted(found.profiles.items()), strict=True)
    tdoas = np.array([np.median([t.tdoa for t in each.tracklets], axis=0) for each in profiles])
    levels, arrivals = tdoas[:, -tracks:], np.array([found.metric.arrivals(t) for t in tdoas])
    late = ((arrivals - arrivals.mean(axis=0)) / config.late_seconds).clip(-1, 1)
    owners, owned = linear_sum_assignment(config.late_db * late - levels)
    apart = np.ptp(arrivals[:, None] - arrivals[owners], axis=2)
    one_seat = (apart[owners] < config.same_seconds).sum() > len(owners)
    faint = levels[owners].max(axis=1) > levels[owners, owned] + config.gain_db
    missed = np.delete(evidence > config.speech_evidence, owned, axis=1).sum() > config.missed_steps
    if len(owners) < 2 or one_seat or faint.any() or missed:
        return None
    levels = levels - levels[owners].mean(axis=0)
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
    if not (unmiked | misled).any():
        return None
    numbered = found.with_outputs(dict(zip(speakers, outputs.tolist(), strict=True)))
    numbered = replace(numbered, profiles={int(outputs[n]): profiles[n] for n in owners})
    return FirstPassResult(numbered, (), near[:, unmiked].any(axis=1, keepdims=True) & ~wearing)
