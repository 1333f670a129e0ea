"""Whether the whole tensor can be held and worked on."""

import math

from trmanifold._base import checks
from trmanifold._data.samples import LocalSamples, Samples

BYTES_PER_ENTRY = 200
_SPARSE = 300  # entries per sample, from which a field is not worth trying
_LARGEST_GRID = 3 * 10**7  # entries; a field on that many takes minutes


def why_no_grid(samples: Samples, insist: bool) -> str:
    """Say why it cannot, if that is so."""
    if not isinstance(samples, LocalSamples):
        return "the samples are sharded"
    size = math.prod(samples.shape)
    if not insist and size > _SPARSE * len(samples):
        return "the samples are too sparse"
    try:
        checks.fits_in_memory("", BYTES_PER_ENTRY * size, "")
    except checks.TooLargeError:
        return "the grid is too large for memory"
    return "the grid is too large" if size > _LARGEST_GRID and not insist else ""
