"""A model of dense sound, for the engine's own Wiener filter of two microphones."""

from .._core.engine import STEREO_BINS, packed_stereo, stereo_frame
from .._core.scene import packed
from ..learn._room import Learned
from ..learn._sizes import Sizes
from ..learn.sources._clusters import loaded
from ..learn.sources._snapshot import Snapshot
from ._wiener import for_frames_of


def stereo_model(learned: Learned | None, sizes: Sizes) -> bytes:
    """Empty, which turns the filter off, for talkers who take turns, and for an older state."""
    if not isinstance(learned, Snapshot) or learned.free is None:
        return b""
    covariances = loaded(packed(learned.model.covariances()))
    covariances[..., : learned.free.shape[3]] = learned.free
    covariances = for_frames_of(stereo_frame(sizes.rate), covariances, sizes, shift=0.5)
    # It adapts to each frame, so a young model serves it sooner than it does fixed filters.
    return packed_stereo(covariances[..., :STEREO_BINS], learned.maturity**0.5 * learned.trust)
