"""Where the labels of a mode lie along a line."""

import contextlib
import re
from datetime import datetime, timedelta

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._data import notation

_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_MONTHS = "january february march april may june july august september october november december"
_YEARLESS_FORMS = ("%Y", "%Y %d %b", "%Y %d %B", "%Y %b %d", "%Y %B %d")
_SECOND = np.timedelta64(1, "s")
_NO_YEAR = "1004"  # a leap year that is lent to times of day, and to days such as "5 March"
_NUMBER = r"((?:(?<![\w-])-)?\d+(?:\.\d+)?)"  # the dash in "5-9" or "site-3" is no sign
_RANGE = re.compile(rf"(<=?|≤|under|below)?[>=≥(\[\s]*{_NUMBER}(?:\s*(?:[-–,]|to)\s*{_NUMBER})?\D*")
_YEAR = re.compile(r"(?<!\d)(?:1[89]|2[01])\d\d(?!\d)")


def places(values: HostArray, dayfirst: bool | None = None) -> HostArray | None:
    """Return a distinct float for each value, or None if they have no known order."""
    if (moments := values if values.dtype.kind == "m" else times(values, dayfirst)) is not None:
        since = moments - moments[0]
        found = (since.astype("m8[us]") if since.dtype == object else since) / _SECOND
    elif values.dtype.kind in "biuf":
        found = _unwrapped(values.astype(np.float64), 360)  # longitudes
    else:
        texts = [_plain(str(value)) for value in values]
        readings = (read(texts) for read in (_numbers, _named, _yearless, _ranges, _numbered))
        found = next((reading for reading in readings if reading is not None), np.array([np.nan]))
    return found if np.isfinite(found).all() and len(np.unique(found)) == len(found) else None


def times(values: HostArray, dayfirst: bool | None) -> HostArray | None:
    """Return dates as datetime64 in UTC, or as those of cftime; None if the values are no dates."""
    if values.dtype.kind == "M" or all(hasattr(value, "calendar") for value in values):
        return values
    if notation.stamp_form(str(values[0])) and (stamps := _stamps(values)) is not None:
        return stamps
    texts = [str(value) for value in values] if values.dtype.kind in "OU" else []
    if all(map(notation.is_number, texts)):
        return None
    with contextlib.suppress(ValueError, OverflowError):
        moments = (datetime.fromisoformat(re.sub(r" (UTC|GMT)$", "", text)) for text in texts)
        utc = [m.replace(tzinfo=None) - (m.utcoffset() or timedelta()) for m in moments]
        return np.array(utc, "M8[us]")
    found = _moments(list(map(_plain, texts)), dayfirst)
    return None if found is None or str(found[0]).startswith(_NO_YEAR) else found


def may_be_dayfirst_or_not(values: HostArray) -> bool:
    """Tell whether the values are other dates if the day comes first than if the month does."""
    one, other = times(values, True), times(values, False)
    return one is not None and other is not None and bool((one != other).any())


def _stamps(values: HostArray) -> HostArray | None:
    """Read times such as 202302200100. Loggers write midnight as hour 24 too."""
    texts = [str(value) for value in values]
    if len(set(map(notation.stamp_form, texts))) > 1:
        return None
    digits = [text.replace(":", "").ljust(14, "0") for text in texts]
    with contextlib.suppress(ValueError):
        days = np.array([f"{d[:4]}-{d[4:6]}-{d[6:8]}" for d in digits], "M8[us]")
        clocks = np.array([[d[8:10], d[10:12], d[12:]] for d in digits], int)
        if (clocks <= [24, 59, 59]).all():
            return days + clocks @ [3600, 60, 1] * _SECOND  # type: ignore[no-any-return]
    return None


def _plain(label: str) -> str:
    """Spell "Sept" and "9 A.M." as strptime does."""
    text = re.sub(r"\bsept\b", "sep", label.strip().lower())
    return re.sub(r"(\d)(:\d\d)?(:\d\d)?\s*([ap])\.?m\.?$", _clock, text)


def _clock(time: re.Match[str]) -> str:
    return f"{time[1]}{time[2] or ':00'}{time[3] or ''}{time[4]}m"


def _moments(texts: list[str], dayfirst: bool | None = None) -> HostArray | None:
    """Of the forms that fit, as two do for 01/02/2024, take the one with the most even steps."""

    def unevenness(moments: HostArray) -> float:
        steps = np.abs(np.diff(moments).astype(np.float64)) + 1
        return float(steps.max(initial=0) / steps.min(initial=np.inf))

    lent = [f"{_NO_YEAR} {text}" for text in texts]
    tries = [(texts, form) for form in notation.date_forms(dayfirst) if "%y" in form.lower()]
    tries += [(lent, form) for form in _YEARLESS_FORMS]
    readings = [
        np.array([day + timedelta(seconds=seconds) for day, seconds in moments], "M8[us]")
        for labels, form in tries
        if len(moments := notation.leading_moments(labels, form)) == len(texts)
    ]
    return min(readings, key=unevenness, default=None)


def _unwrapped(found: HostArray, period: float) -> HostArray:
    """Let even steps run on past the end of a cycle, as from Sunday to Monday."""
    steps = np.diff(found) % period
    wraps = (np.diff(found) < 0).any() and np.ptp(found) < period and steps.sum() < period
    if wraps and np.allclose(steps, steps[0], rtol=1e-2) and steps[0] < period / 2:
        return found[0] + np.r_[0, np.cumsum(steps)]  # type: ignore[no-any-return]
    return found


def _numbers(texts: list[str]) -> HostArray | None:
    for mark in ".," if all(map(notation.is_number, texts)) else "":
        if None not in (found := [notation.to_number(text, mark) for text in texts]):
            return places(np.array(found))
    return None


def _named(texts: list[str]) -> HostArray | None:
    """Read weekdays or months, however they are shortened."""
    for names in _WEEKDAYS.split(), _MONTHS.split():
        known = {name[:n]: k for k, name in enumerate(names) for n in range(2, len(name) + 1)}
        if all(text.rstrip(".") in known for text in texts):
            return _unwrapped(np.array([known[t.rstrip(".")] for t in texts], float), len(names))
    return None


def _yearless(texts: list[str]) -> HostArray | None:
    seconds = None if (found := _moments(texts)) is None else places(found)
    return None if seconds is None else _unwrapped(seconds, 86400)


def _ranges(texts: list[str]) -> HostArray | None:
    """Read classes such as "<5", "5-9" and "85+" by their lower ends."""
    found = [match for text in texts if (match := _RANGE.fullmatch(text))]
    if len(found) < len(texts) or not any(match[3] for match in found):
        return None
    ends = np.array([float(match[2]) for match in found])
    step = np.diff(np.unique(ends)).min(initial=np.ptp(ends) or 1)
    return ends - step * np.array([bool(match[1]) for match in found])  # type: ignore[no-any-return]


def _numbered(texts: list[str]) -> HostArray | None:
    """Read labels that differ in one number, as "week 12" does, and perhaps in a year."""
    dated = all(len(_YEAR.findall(text)) == 1 < len(re.findall(r"\d+", text)) for text in texts)
    parts = [re.split(_NUMBER, _YEAR.sub("y", text) if dated else text) for text in texts]
    if len(words := {tuple(part[::2]) for part in parts}) > 1:
        return None
    numbers = np.array([part[1::2] for part in parts], np.float64)
    varying = numbers[:, np.ptp(numbers, axis=0) > 0]
    if varying.shape[1] != 1:
        return None
    period = max(varying.max() + (varying.min() == 0), 4 * ("q" in "".join(*words)))
    years = np.array([float(_YEAR.findall(text)[0]) if dated else 0 for text in texts])
    return varying[:, 0] + period * (years - years.min())  # type: ignore[no-any-return]
