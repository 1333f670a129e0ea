"""Whether the whole tensor can be held and worked on."""

import math

from trmanifold._base import arrays, checks
from trmanifold._complete.request import Request
from trmanifold._complete.tuning.pipeline import (
    BYTES_PER_ENTRY,
    LARGEST_GRID,
    SPARSE,
    TILED_BYTES_PER_ENTRY,
)
from trmanifold._data.samples import LocalSamples, Samples

TOO_LARGE = "the grid is too large"


def needs_tiles(samples: Samples, request: Request) -> bool:
    """Tell whether a grid suits a local field but for its size."""
    if request.local is False or not request.likelihood.in_units:
        return False
    is_real = not arrays.is_complex(samples.summary.like)
    is_large = why_no_grid(samples, insist=False).startswith(TOO_LARGE)
    return is_real and is_large and _fits(TILED_BYTES_PER_ENTRY * math.prod(samples.shape))


def why_no_grid(samples: Samples, insist: bool) -> str:
    """Say why it cannot, if that is so."""
    if not isinstance(samples, LocalSamples):
        return "the samples are sharded"
    size = math.prod(samples.shape)
    if not insist and size > SPARSE * len(samples):
        return "the samples are too sparse"
    if not _fits(BYTES_PER_ENTRY * size):
        return TOO_LARGE + " for memory"
    return TOO_LARGE if size > LARGEST_GRID and not insist else ""


def _fits(size: int) -> bool:
    try:
        checks.fits_in_memory("", size, "")
    except checks.TooLargeError:
        return False
    return True
