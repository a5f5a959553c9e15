"""Finds the talkers who clearly have a microphone of their own, and are best taken from that."""

from collections.abc import Mapping

import numpy as np

from ..learn._sizes import Sizes
from ..learn.model._spatial_model import SpatialModel


def homes_of(
    model: SpatialModel | None, sizes: Sizes, earlier: Mapping[int, int]
) -> dict[int, int]:
    """See `Routing`. The `earlier` ones need less to stand, since a change alters the timbre.

    A hot microphone favours everybody, so each talker is compared with the others.
    """
    if not (model and model.owners and sizes.auto) or sizes.all_microphones or sizes.reference:
        return {}
    config = sizes.config.channels
    band = slice(*(hertz * sizes.size // sizes.rate for hertz in sizes.config.crosstalk.band_hz))
    powers = [np.einsum("mmi->mi", entry.matrix[:, :, band]) for entry in model.covariances]
    levels = np.array([10 * np.log10(each + 1e-9).mean(axis=1) for each in powers])
    leads = levels - levels[:, :1]
    favours = leads - np.minimum(leads.min(axis=0), config.most_gain_db)
    homes = {}
    for output, favour in zip(model.owners, favours, strict=True):
        channel = model.microphones[int(favour.argmax())]
        if favour.max() > config.own_microphone_db[earlier.get(output) != channel]:
            homes[output] = channel
    return homes
