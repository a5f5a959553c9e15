"""Profiles of speakers who are known by a covariance, and not by observations."""

from dataclasses import replace

import numpy as np

from ..._core.scene import unpacked
from .._sizes import Sizes
from ..features._signature import DIRECT, covariances_of, reverb_of
from ..features._tdoa import TdoaMetric
from ..frontend._framing import STEPS_A_SECOND
from ..model._array_model import ArrayModel
from ..model._roster import NO_VOICE
from ._diarization import SpeakerProfile
from ._tracklets import Tracklet


def with_tracklet(
    sizes: Sizes,
    metric: TdoaMetric,
    whitening: np.ndarray,
    profile: SpeakerProfile,
    covariance: np.ndarray,
    step: int,
    voiced: float,
) -> SpeakerProfile:
    """One tracklet at that step stands for the complex `covariance`."""
    config = sizes.config.signature
    signature, weights = profile.signature, profile.signature_weights
    direct = np.einsum("imm->im", covariances_of(signature[DIRECT], whitening[DIRECT])).real
    direct = direct[weights[DIRECT] >= np.median(weights[DIRECT])]
    tracklet = Tracklet(
        step,
        step,
        metric.of_covariance(covariance, sizes.rate / sizes.size, direct),
        profile.voice.embedding.astype(float),
        reverb_of(config, signature, weights, whitening).astype(np.float32),
        signature * (weights + config.shrinkage)[:, None],
        weights,
        weight=sizes.config.clustering.profile_observations,
        voiced=voiced,
        moments=profile.voice.moments,
    )
    return replace(profile, tracklets=(tracklet,))


def saved_profiles(
    sizes: Sizes, metric: TdoaMetric, saved: ArrayModel
) -> list[tuple[int, SpeakerProfile]]:
    """Each entry's output and profile. `sizes` are those that it was saved with."""
    config, profiles = sizes.config.clustering, []
    for n, output in enumerate(saved.owners):
        voice = saved.voices.get(output, NO_VOICE)
        profile = SpeakerProfile(saved.signatures[n], saved.signature_weights[n], voice, True)
        # Each gets a step of its own, or they would seem to have spoken at once.
        step = -round(config.saved_age_seconds * STEPS_A_SECOND) - 2 * n
        given = profile, unpacked(saved.covariances[n].matrix), step, config.profile_observations
        profiles.append((output, with_tracklet(sizes, metric, saved.whitening, *given)))
    return profiles
