"""The faults that one frame shows. routines.h gives the layouts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .binding import check, ffi, lib, pointer
from .rows import floats, routines

KINDS = ("dead", "copied", "clipped", "corrupt", "offset", "hum", "weak")


def find_faults(
    limits: Mapping[str, Any],
    raw: np.ndarray,
    spectra: np.ndarray,
    band: slice,
    mains: list[int],
    ceiling: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Masks (frames, KINDS, channels), each frame's scale, and the energies (frames, channels) in
    the `band`, in units of that. `raw` holds the samples that the frames cover, and `limits` the
    fields of `ss_fault_limits`."""
    (frames, channels, bins), raw = spectra.shape, floats(raw)
    hop, edges = (bins - 1) // 2, band.indices(bins)[:2]
    sizes = ffi.new("ss_inspection *", (channels, hop, bins, *edges, mains, ceiling, limits))
    faults = np.empty((frames, lib.SS_FAULTS, channels), bool)
    scales, energies = np.empty(frames, np.float32), np.empty((frames, channels), np.float32)
    samples = pointer(raw, ((frames + 3) * hop, channels))
    given = samples, pointer(spectra, spectra.shape, np.complex64), frames
    out = (pointer(part, part.shape, part.dtype) for part in (faults, scales, energies))
    check(routines().find_faults(sizes, *given, *out))
    return faults, scales, energies
