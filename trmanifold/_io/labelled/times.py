"""The times that are absent from a regular series."""

import contextlib
import dataclasses
import re
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from trmanifold._base import optional
from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option, warn
from trmanifold._data import order
from trmanifold._data.axes import Axes, Coordinate
from trmanifold._data.notation import stamp_form
from trmanifold._io.errors import unsure_of_day
from trmanifold._io.labelled.indexes import index_of, texts_of

_SLACK = 0.15  # of a step: months differ by a tenth
_SPARSEST = 100  # steps for each one that is present; beyond it, the times are merely rounded
_ISO = re.compile(r"(\d{4}-[\d-]+(?:([T ])[\d:]+)?)(Z| UTC| GMT|)")
_CALLS = {
    "pandas": "pass data.asfreq({rule!r})",
    "xarray": "pass data.resample({{{name!r}: {rule!r}}}).first()",
}
_DAY = 86400
_MONTH = 30.44 * _DAY
_MISTYPED = 300 * _DAY  # from the others, for a time that stands alone


def clocks(axes: Axes, mode: int) -> tuple[HostArray, HostArray] | None:
    """Return a mode's times in UTC and on the local clock, as datetime64[us]."""
    _, values, _, extras = axes.coordinate(mode)
    if (utc := order.times(values, axes.dayfirst)) is None or mode == axes.variable_mode:
        return None
    if utc.dtype == object:  # in another calendar, only the time since a midnight carries over
        midnight = utc[0].replace(hour=0, minute=0, second=0, microsecond=0)
        utc = np.datetime64(0, "us") + (utc - midnight).astype("m8[us]")
    local = utc = utc.astype("M8[us]")
    if values.dtype.kind == "M" and "," in extras.get("dtype", ""):
        local = index_of(axes, mode).tz_localize(None).to_numpy("M8[us]")
    elif values.dtype.kind != "M":
        with contextlib.suppress(ValueError):
            shifts = [datetime.fromisoformat(str(v)).utcoffset() or timedelta() for v in values]
            local = utc + np.array(shifts, "m8[us]")
    return utc, local


class _Series(NamedTuple):
    """Times that are regular, apart from holes."""

    moments: HostArray
    slots: HostArray  # of each time, counted in steps
    step: float
    jump: int | None  # the first time that is no whole number of steps after the one before
    stray: int | None  # a time that lies about a year or more from all others

    @property
    def absent(self) -> int:
        return int(self.slots.max()) + 1 - len(self.slots)


def _series(axes: Axes, mode: int) -> _Series | None:
    _, values, _, extras = axes.coordinate(mode)
    is_whole = extras.get("freq") and "period" not in extras["dtype"]
    moments = None if is_whole or len(values) < 3 else order.times(values, axes.dayfirst)
    if moments is None or (places := order.places(moments)) is None:
        return None
    steps = np.diff(places[ranks := places.argsort()])
    usual = np.quantile(steps, 0.5, method="lower")
    step = float(np.median(steps[np.abs(steps / usual - 1) < _SLACK]))
    counts = np.rint(steps / step)
    is_off = np.abs(steps / step - counts) > _SLACK + 0.02 * counts * bool(_months(step))
    is_off |= counts == 0
    if step == _DAY and moments.dtype.kind == "M":  # business days lack no weekends
        days = (clocks(axes, mode) or [moments])[-1][ranks].astype("M8[D]")
        if np.is_busday(days).all() and np.ptp(days).astype(int) > 10:
            counts = np.busday_count(days[:-1], days[1:])
    is_alone = (steps > max(_MISTYPED, 10 * step))[[0, -1]]
    inner = counts[int(is_alone[0]) : len(counts) - is_alone[1]]
    if np.mean(counts == 1) < 0.5 or np.mean(is_off) > 0.2 or inner.mean() >= _SPARSEST:
        return None
    slots = np.r_[0, np.cumsum(np.maximum(counts, 1), dtype=int)][ranks.argsort()]
    jump, stray = (next(map(int, k), None) for k in (ranks[1:][is_off], ranks[[0, -1]][is_alone]))
    return _Series(moments, slots, step, jump, stray)


def _stray(label: str) -> str:
    return f"the time {label} lies far from all others. Correct its year, or remove it."


def warn_of_absent_times(axes: Axes, library: str) -> None:
    """Say so if a regular series lacks some times, and how the data's library inserts them."""
    for mode, (name, labels) in enumerate(axes.labels.items()):
        if (found := _series(axes, mode)) and found.stray is not None:
            warn(f"In mode {name!r}, " + _stray(labels[found.stray]))
        elif found and found.absent:
            last = np.where(np.isin(found.slots + 1, found.slots), np.inf, found.slots).argmin()
            fix: str = "read it with " + option("insert_times", True)
            if library:
                rule = _rule(index_of(axes, mode), found, library == "xarray")
                call = _CALLS.get(library) if rule else None
                fix = call.format(name=name, rule=rule) if call else "reindex the data"
            warn(
                f"Mode {name!r} is a regular series, but {found.absent:,} of its times are absent, "
                f"the first after {labels[last]}. To insert and fill them, " + fix + "."
            )


def _months(step: float) -> int:
    return round(step / _MONTH) if step > 0.9 * _MONTH and step % (7 * _DAY) else 0


def _rule(index: Any, series: _Series, resampled: bool = False) -> str | None:
    """Find a frequency of pandas that inserts just the absent times, and keeps all the others."""
    units = (("D", _DAY), ("h", 3600), ("min", 60), ("s", 1), ("us", 1e-6))
    unit, size = next((unit for unit in units if series.step % unit[1] == 0), units[-1])
    rules = [f"{round(series.step / size)}{unit}", *["B"] * (series.step == _DAY)]
    if months := _months(series.step):
        rules = [f"{months}{anchor}" for anchor in ("MS", "ME", "BMS", "BME")]
    pandas = optional.require("pandas", "Inserting times")
    for rule in rules if isinstance(index, pandas.DatetimeIndex) else ():
        probe = pandas.Series(1.0, index).sort_index()
        with contextlib.suppress(ValueError):  # a time that daylight saving leaves out
            full = (probe.resample(rule).first() if resampled else probe.asfreq(rule)).index
            if len(full) == len(index) + series.absent and index.isin(full).all():
                return rule
    return None


def with_absent_times(
    axes: Axes, locate: Callable[[int, int], str]
) -> tuple[Axes, dict[int, HostArray]]:
    """Insert the absent times. Also return, for each mode that grew, where its indices went."""
    regular = {k: found for k in range(len(axes.names)) if (found := _series(axes, k))}
    if not regular and not any(c.pandas.get("freq") for c in axes.coordinates.values()):
        warn(option("insert_times") + " found no mode whose times are regular, and inserted none.")
    for mode, series in regular.items():
        labels = axes.labels[name := axes.names[mode]]
        if series.stray is not None:
            raise ValueError(f"{locate(mode, series.stray)}: " + _stray(labels[series.stray]))
        if series.jump is not None:
            warn(
                f"{locate(mode, series.jump)}: the clock jumps at {labels[series.jump]}. All times "
                f"stay as they are, and the {series.absent:,} absent ones are spaced between them."
            )
        if not series.absent:
            continue
        if axes.dayfirst is None and order.may_be_dayfirst_or_not(axes.coordinate(mode).values):
            raise unsure_of_day(locate(mode, len(labels) - 1), labels[-1])
        axes = _with_times(axes, name, _all_times(index_of(axes, mode), series))
    return axes, {mode: series.slots for mode, series in regular.items() if series.absent}


def _all_times(index: Any, series: _Series) -> HostArray:
    pandas, moments = optional.require("pandas", option("insert_times")), series.moments
    index = index if isinstance(index, pandas.DatetimeIndex) else pandas.Index(moments)
    if rule := _rule(index, series):
        return pandas.date_range(index.min(), index.max(), freq=rule).to_numpy(moments.dtype)  # type: ignore[no-any-return]
    known = dict(zip(series.slots.tolist(), pandas.Index(moments), strict=True))
    slots, full = sorted(known), []
    months = _months(series.step) if moments.dtype.kind == "M" else 0
    for slot, later in zip(slots, [*slots[1:], slots[-1]], strict=True):
        full.append(first := known[slot])
        for k in range(1, later - slot):
            even = (known[later] - first) / (later - slot) * k
            even = even.round("s") if series.step > 60 and hasattr(even, "round") else even
            full.append(first + (pandas.DateOffset(months=k * months) if months else even))
    return np.array(full, moments.dtype)


def _with_times(axes: Axes, name: str, times: HostArray) -> Axes:
    """Give a mode these times, and spell them as its labels were if that is ISO 8601."""
    mode, labels = axes.names.index(name), axes.labels[name]
    old = axes.coordinate(mode)
    is_typed = old.values.dtype.kind == "M" or times.dtype == object
    is_zoned = re.search(r":\d\d(Z| UTC| GMT|[+-][\d:]+)$", labels[0])
    extras = old.pandas if is_typed else {"dtype": "datetime64[us, UTC]"} if is_zoned else {}
    kept = {key: c for key, c in axes.coordinates.items() if name not in c.modes}
    new = Coordinate((name,), times, old.attributes, extras)
    axes = dataclasses.replace(axes, coordinates={**kept, name: new})
    texts = alike = texts_of(index := index_of(axes, mode))
    if like := not is_typed and _ISO.fullmatch(labels[0]):
        alike = tuple(text[: len(like[1])].replace(" ", like[2] or " ") + like[3] for text in texts)
    elif form := stamp_form(labels[0]):
        alike = tuple(index.strftime(form))
    is_faithful = len(set(alike)) == len(texts) and (not like or set(labels) <= set(alike))
    texts = alike if is_faithful else texts
    return dataclasses.replace(axes, labels={**axes.labels, name: texts})
