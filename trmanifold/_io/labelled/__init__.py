"""Data as people hold it: taken apart for a fit, and put together again with its gaps filled."""

from trmanifold._io.labelled.containers import mask_on, refill, unpack
from trmanifold._io.labelled.frames import to_pandas
from trmanifold._io.labelled.grids import to_xarray
from trmanifold._io.labelled.lazy import refill_lazily
from trmanifold._io.labelled.plain import Unpacked

__all__ = ["Unpacked", "mask_on", "refill", "refill_lazily", "to_pandas", "to_xarray", "unpack"]
