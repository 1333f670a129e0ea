"""Whether the whole tensor can be held and worked on."""

import math

from trmanifold._base import checks
from trmanifold._complete.tuning.pipeline import BYTES_PER_ENTRY, LARGEST_GRID, SPARSE
from trmanifold._data.samples import LocalSamples, Samples


def why_no_grid(samples: Samples, insist: bool) -> str:
    """Say why it cannot, if that is so."""
    if not isinstance(samples, LocalSamples):
        return "the samples are sharded"
    size = math.prod(samples.shape)
    if not insist and size > SPARSE * len(samples):
        return "the samples are too sparse"
    try:
        checks.fits_in_memory("", BYTES_PER_ENTRY * size, "")
    except checks.TooLargeError:
        return "the grid is too large for memory"
    return "the grid is too large" if size > LARGEST_GRID and not insist else ""
