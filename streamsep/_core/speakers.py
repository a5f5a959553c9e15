"""The loops of diarization: speaker clustering, and activity. routines.h gives the layouts."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .binding import check, ffi, lib, pointer
from .rows import floats

CEPSTRA: int = lib.SS_CEPSTRA
EMBEDDING_SIZE: int = lib.SS_EMBEDDING_SIZE


def decide_activity(rule: Mapping[str, Any], evidence: np.ndarray) -> np.ndarray:
    """(short frames, speakers) to booleans. `rule` holds the fields of `ss_activity_rule`."""
    evidence, out = floats(evidence), np.empty(evidence.shape, bool)
    given = ffi.new("ss_activity_rule *", rule), pointer(evidence, out.shape), *out.shape
    check(lib.ss_decide_activity(*given, pointer(out, out.shape, bool)))
    return out


class TrackletTable(NamedTuple):
    """See `ss_tracklets`."""

    numbers: np.ndarray
    embeddings: np.ndarray
    reverb_products: np.ndarray
    ends: np.ndarray
    weights: np.ndarray
    most_distance: float
    distances: np.ndarray
    step_seconds: float
    move_nats: float


class Clusters(NamedTuple):
    """See `ss_cluster_speakers`."""

    members: np.ndarray  # (tracklets,): each one's cluster
    dominance: np.ndarray  # (tracklets,): each one's share of the observations in its time
    scores: np.ndarray  # (clusters, clusters): the log likelihood ratio that two are one speaker
    moved: np.ndarray  # (clusters, clusters): how surely they sit apart, from 0 to 1


def cluster_speakers(
    model: Mapping[str, Any],
    table: TrackletTable,
    clusters: np.ndarray,
    apart: np.ndarray,
    merges: bool = True,
) -> Clusters:
    """`model` holds the fields of `ss_speaker_model`. The `clusters` to start from may have any
    numbers, and `apart` is (pairs, 2) of tracklets. Unless it `merges`, it only scores them."""
    clusters = np.unique(clusters, return_inverse=True)[1].astype(np.int32)
    apart = apart.astype(np.int32)
    count, size = len(clusters), len(table.weights)
    fields = (
        *(count, size, pointer(table.numbers, (count, 4), float)),
        pointer(table.embeddings, (count, EMBEDDING_SIZE), float),
        pointer(table.reverb_products, (count, count)),
        *(pointer(table.ends, (count, 2, size)), pointer(table.weights, (size,))),
        *(table.most_distance, pointer(table.distances, (count, count))),
        *(table.step_seconds, table.move_nats),
    )
    out = np.empty(count), *np.empty((2, count**2))
    structs = ffi.new("ss_speaker_model *", model), ffi.new("ss_tracklets *", fields)
    given = pointer(clusters, (count,), np.int32), pointer(apart, (len(apart), 2), np.int32)
    results = (pointer(part, part.shape, float) for part in out)
    check(lib.ss_cluster_speakers(*structs, *given, len(apart), merges, *results))
    left = int(clusters.max()) + 1
    scores, moved = (part[: left**2].reshape(left, left) for part in out[1:])
    return Clusters(clusters, out[0], scores, moved)
