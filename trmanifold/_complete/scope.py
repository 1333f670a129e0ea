"""Which entries count as samples, and which as gaps to fill: `missing`, `where` and `max_gap`."""

import datetime
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from trmanifold._base import checks
from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option
from trmanifold._complete.data import Data
from trmanifold._complete.statistics import at, dense, nearest
from trmanifold._complete.stored import Stored
from trmanifold._data.samples import LocalSamples, samples_of
from trmanifold._io.codes import Codes
from trmanifold._io.labelled import Unpacked

_SECONDS = {"ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86400, "w": 604800, "y": 31556952}
_SECONDS |= {"sec": 1, "second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}
_SECONDS["year"] = _SECONDS["y"]


@dataclass(frozen=True, eq=False)
class Scope(Stored):
    """These hold for new data too. `limits` has a length by mode, and if that is in seconds."""

    missing: tuple[float | str, ...]
    where: HostArray | None
    limits: Mapping[int, tuple[float, bool]]

    @classmethod
    def of(cls, source: Unpacked, missing: Any, where: HostArray | None, max_gap: Any) -> "Scope":
        """Check `max_gap`. A single length is for the mode of time, or else the first."""
        order = len(source.shape)
        names = source.axes.names[:order] if source.axes else None
        if max_gap is not None and not isinstance(max_gap, Mapping):
            max_gap = {next((k for k in range(order) if source.times(k)), 0): max_gap}
        limits = {
            checks.modes("max_gap", [key], order, names)[0]: length("max_gap", value)
            for key, value in (max_gap or {}).items()
        }
        return cls(sum(Codes.of(missing), ()), where, limits)

    def data(self, source: Unpacked) -> tuple[Data, dict[str, str]]:
        """Return the samples that exist, and the summary's row on gaps that stay."""
        samples, where = samples_of("data", source.observations), self.where
        if where is not None and len(samples):
            if not any(samples.collect(lambda part: at(where, part.positions).any())):
                raise ValueError(
                    option("where") + " is False at every sample. Make it True where data is."
                )
            samples = samples.map(lambda part: part.subset(at(where, part.positions)))
        if not self.limits:
            return Data(samples, where, source.axes), {}
        if not isinstance(samples, LocalSamples):
            raise TypeError(option("max_gap") + " cannot be applied to shards. Leave it out.")
        size = 20 * int(np.prod(samples.shape, dtype=float))
        checks.fits_in_memory("Measuring the gaps", size, "Leave out " + option("max_gap") + ".")
        seen = dense(samples, True)
        exists = np.True_ if where is None else where
        long = exists & ~seen
        for mode, (limit, in_seconds) in self.limits.items():
            long &= _spans(seen, mode, _places(source, mode, in_seconds)) > limit * (1 + 1e-9)
        first = np.moveaxis(long, min(self.limits), 0)
        count = np.count_nonzero(first[0]) + np.count_nonzero(first[1:] & ~first[:-1])
        row = f"{count:,} too long, with {np.count_nonzero(long):,} entries"
        return Data(samples, exists & ~long, source.axes), {"gaps left": row}


def length(name: str, value: Any) -> tuple[float, bool]:
    """Check a number or a duration, and tell whether it is in seconds."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        seconds = np.timedelta64(value) / np.timedelta64(1, "s")
        return checks.number(name, float(seconds), positive=True), True
    if isinstance(value, numbers.Real):
        return checks.number(name, value, positive=True), False
    found = re.fullmatch(r"(\d+\.?\d*)?\s*(ms|[a-z]+?)s?", str(value).strip().lower())
    if not (isinstance(value, str) and found and found[2] in _SECONDS):
        raise ValueError(
            option(name) + f" must be a number, or a duration such as '30min', '6h' or '2D', "
            f"or a mapping of modes to those; got {value!r}."
        )
    return float(found[1] or 1) * _SECONDS[found[2]], True


def _places(source: Unpacked, mode: int, in_seconds: bool) -> HostArray:
    """Return where each index lies: in seconds, in a coordinate's numbers, or else in steps."""
    places = source.axes.places(mode) if source.axes else None
    is_time = source.times(mode) is not None or (
        source.axes and source.axes.coordinate(mode).values.dtype.kind == "m"
    )
    if in_seconds and (places is None or not is_time):
        raise ValueError(
            option("max_gap") + f" is a duration, but mode {mode} has no distinct time stamps. "
            "Give a number."
        )
    if places is None:
        return np.arange(source.shape[mode], dtype=float)
    if is_time and not in_seconds and len(places) > 1:
        return np.asarray(np.rint((places - places.min()) / np.median(np.diff(np.sort(places)))))
    return places


def _spans(seen: HostArray, mode: int, places: HostArray) -> HostArray:
    """Return the distance between the samples on either side; at an edge, from there to the end."""
    order = np.argsort(places)
    ends = (places[order].take(x, mode="clip") for x in nearest(seen.take(order, mode), mode))
    return np.asarray(np.abs(np.subtract(*ends)).take(np.argsort(order), mode))
