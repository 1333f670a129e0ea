"""The times that are absent from a regular series."""

import contextlib
import dataclasses
import re
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from trmanifold._base import optional
from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option, warn
from trmanifold._data import order
from trmanifold._data.axes import Axes, Coordinate
from trmanifold._io.errors import pass_either
from trmanifold._io.labelled.indexes import index_of, texts_of

_SLACK = 0.15  # of a step: months differ by a tenth
_SPARSEST = 100  # steps for each one that is present; beyond it, the times are merely rounded
_ISO = re.compile(r"(\d{4}-[\d-]+(?:([T ])[\d:]+)?)(Z?)")
_DAY = 86400
_MONTH = 30.44 * _DAY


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


def _slots(axes: Axes, mode: int) -> tuple[HostArray, HostArray, float] | None:
    """If a mode is a regular series with holes, return its times, their slots and the step."""
    _, values, _, extras = axes.coordinate(mode)
    moments = None if extras.get("freq") or len(values) < 3 else order.times(values, axes.dayfirst)
    if moments is None or (places := order.places(moments)) is None:
        return None
    steps = np.diff(np.sort(places))
    step = float(np.median(steps[steps < (1 + _SLACK) * steps.min()]))
    counts = np.rint(steps / step)
    is_regular = (
        np.abs(steps / step - counts) < _SLACK + 0.02 * counts * bool(_months(step))
    ).all()
    if is_regular and np.mean(counts == 1) >= 0.5 and 1 < counts.mean() < _SPARSEST:
        return moments, np.r_[0, np.cumsum(counts, dtype=int)][places.argsort().argsort()], step
    return None


def warn_of_absent_times(axes: Axes, library: str) -> None:
    """Say so if a regular series lacks some times, and how the data's library inserts them."""
    for mode, name in enumerate(axes.names):
        if found := _slots(axes, mode):
            _, slots, step = found
            last = axes.labels[name][np.where(np.isin(slots + 1, slots), np.inf, slots).argmin()]
            fix = {
                "pandas": f"pass data.asfreq({_rule(step)!r}), or reindex the data.",
                "xarray": f"pass data.resample({{{name!r}: {_rule(step)!r}}}).first().",
            }.get(library, "read it with " + option("insert_times", True) + ".")
            warn(
                f"Mode {name!r} is a regular series, but {slots.max() + 1 - len(slots):,} of its "
                f"times are absent, the first after {last}. To insert and fill them, " + fix
            )


def _months(step: float) -> int:
    return round(step / _MONTH) if step > 0.9 * _MONTH and step % (7 * _DAY) else 0


def _rule(step: float) -> str:
    """Write a step as pandas does."""
    units = (("D", _DAY), ("h", 3600), ("min", 60), ("s", 1), ("us", 1e-6))
    unit, size = next((unit for unit in units if step % unit[1] == 0), units[-1])
    return f"{_months(step)}MS" if _months(step) else f"{round(step / size)}{unit}"


def with_absent_times(axes: Axes) -> tuple[Axes, dict[int, HostArray]]:
    """Insert the absent times. Also return, for each mode that grew, where its indices went."""
    pandas, moves = optional.require("pandas", option("insert_times")), {}
    for mode, name in enumerate(axes.names):
        if not (found := _slots(axes, mode)):
            continue
        moments, moves[mode], step = found
        old = axes.coordinate(mode)
        if axes.dayfirst is None and order.may_be_dayfirst_or_not(old.values):
            raise ValueError(
                f"dates such as {axes.labels[name][-1]!r} may start with the day or the month. "
                + pass_either("dayfirst", True, False)
            )
        known: dict[int, Any] = dict(zip(moves[mode].tolist(), pandas.Index(moments), strict=True))
        slots, full = sorted(known), []
        months = _months(step) if moments.dtype.kind == "M" else 0
        for slot, later in zip(slots, [*slots[1:], slots[-1]], strict=True):
            full.append(first := known[slot])
            for k in range(1, later - slot):
                even = (known[later] - first) / (later - slot) * k
                full.append(first + (pandas.DateOffset(months=k * months) if months else even))
        is_typed = old.values.dtype.kind == "M" or moments.dtype == object
        is_zoned = re.search(r":\d\d(Z|[+-][\d:]+)$", axes.labels[name][0])
        extras = old.pandas if is_typed else {"dtype": "datetime64[us, UTC]"} if is_zoned else {}
        kept = {key: c for key, c in axes.coordinates.items() if name not in c.modes}
        new = Coordinate((name,), np.array(full, moments.dtype), old.attributes, extras)
        axes = dataclasses.replace(axes, coordinates={**kept, name: new})
        texts = texts_of(index_of(axes, mode))
        if like := not is_typed and _ISO.fullmatch(axes.labels[name][0]):  # keep its spelling
            short = [text[: len(like[1])].replace(" ", like[2] or " ") + like[3] for text in texts]
            texts = tuple(short) if set(axes.labels[name]) <= set(short) else texts
        axes = dataclasses.replace(axes, labels={**axes.labels, name: texts})
    return axes, moves
