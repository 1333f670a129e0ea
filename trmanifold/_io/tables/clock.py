"""A time that is spread over several columns, as loggers write it."""

import contextlib
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from trmanifold._base import optional
from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import warn
from trmanifold._data import order
from trmanifold._data.notation import leading_moments
from trmanifold._io.errors import unsure_of_day
from trmanifold._io.tables.columns import Column, iso_labels, name_key, times_of

# A part's form for strftime: its names, and its least and greatest number.
_PARTS = {
    "%Y": ("year|yr|yy|yyyy|jahr|ann[eé]e|año|ano", 0, 2200),
    "%m": ("month|mon|mo|mm|mth|monat|mois|mes", 1, 12),
    "%d": ("day|dy|dd|da|tag|jour|d[ií]a", 1, 31),
    "%j": ("doy|jday|yday|day|julian.?day|day.of.year", 1, 366),
    "%H": ("hour|hr|hh|time|stunde|heure|hora", 0, 24),
    "%H%M": ("hour|hour.?min.*|hhmm|time|utc|gmt|[a-z]{1,2}[sd]t", 0, 2400),
    "%M": ("minute|min|mn|mm|mi", 0, 59),
    "%S": ("second|sec|ss", 0, 60),
}
_DATE, CLOCK = "%Y-%m-%d", "%H:%M"
_DAYS, _HOURS = {"%d", "%j", _DATE}, {"%H", "%H%M", CLOCK}
_FOLLOWS = {**dict.fromkeys(_HOURS, _DAYS), "%M": {"%H"}, "%S": {"%M", "%H%M"}}
_LATEST_START = 6  # columns from the left


class Clock(NamedTuple):
    """How to split the labels of a mode into the columns that they came from."""

    mode: str
    forms: Mapping[str, str]  # of each column, by its name
    texts: Mapping[str, Mapping[str, str]]  # of each column, by label

    def columns(self, labels: Sequence[str]) -> dict[str, list[str]]:
        """Return each column's texts. Inserted times are spelled like the others."""
        found = {}
        for name, known in self.texts.items():
            form = _form_of(self.forms[name], known) if len(labels) > len(known) else ""
            new = {k: f"{datetime.fromisoformat(k):{form}}" for k in labels if k not in known}
            if self.forms[name] in _PARTS and min(map(len, known.values())) == 1:
                new = {label: str(int(text)) for label, text in new.items()}
            found[name] = [known.get(label) or new[label] for label in labels]
        return found


def _form_of(part: str, known: Mapping[str, str]) -> str:
    label, text = max(known.items(), key=lambda item: item[0][8:10])  # late in its month
    if part == CLOCK and not text[-1].isalpha():
        fields = iter(["%H", "%M", "%S", "0"])
        return re.sub(r"\d+", lambda _: next(fields), text)
    if part != _DATE:
        return "%y" if part == "%Y" and len(text) <= 2 else part
    guess = optional.require("pandas", "Inserting times").tseries.api.guess_datetime_format
    is_dayfirst = re.split(r"\D", text)[0].zfill(2) == label[8:10]
    return str(guess(text, dayfirst=is_dayfirst) or part)


def find_parts(
    names: Mapping[int, str],
    column: Callable[[int], Column],
    is_chosen: bool,
    dayfirst: bool | None,
) -> dict[str, int]:
    """Find a run of columns that make up a time, and return the position of each part.

    Two columns that the user has chosen stay two modes, such as day × hour, unless one is a clock.
    """
    for step, start in itertools.product((1, -1), range(min(len(names), _LATEST_START))):
        parts: dict[str, int] = {}
        for k, name in list(names.items())[start::step]:
            key = re.sub(r"\s*[(\[].*", "", name_key(name))
            is_bare = is_chosen and not key
            tried = [p for p in _PARTS if is_bare or re.fullmatch(_PARTS[p][0], key)]
            tried += [CLOCK] if parts else [_DATE] * (not start or "dat" in key)
            tried = [p for p in tried if _may_join(p, parts)]
            fits = (p for p in tried if _fits(p, column(k), dayfirst))
            if (part := next(fits, None)) is None:
                break
            parts[part] = k
        is_dated = _DATE in parts or ("%Y" in parts and ("%m" in parts or "%j" in parts))
        if is_dated and len(parts) >= 2 + (is_chosen and CLOCK not in parts):
            wrong = np.isnat(_times({p: column(k) for p, k in parts.items()}, dayfirst))
            if not wrong.any():
                return dict([*parts.items()][::step])
            place = column(k).locate_row(int(wrong.argmax()))
            warn(f"{place} names no day of the calendar, so the parts of the time are not joined.")
            return {}
    return {}


def _may_join(part: str, parts: Mapping[str, int]) -> bool:
    if part in parts or (part in _HOURS and parts.keys() & _HOURS):
        return False
    if part in _FOLLOWS:
        return bool(parts.keys() & _FOLLOWS[part])
    return not parts.keys() & {_DATE, *_HOURS} and not (part == "%j" and "%m" in parts)


def _fits(part: str, column: Column, dayfirst: bool | None) -> bool:
    tries = column.texts[:9], column.texts  # a long column is slow to fail
    return all(_read(part, texts, dayfirst) is not None for texts in tries)


def _read(part: str, texts: Sequence[str], dayfirst: bool | None) -> HostArray | None:
    """Return the number that each text stands for: a count, or microseconds."""
    texts = [text.strip() for text in texts]
    if part == _DATE:
        days = times_of(texts, dayfirst)
        return None if days is None or (days != days.astype("M8[D]")).any() else days.astype(int)
    if part == CLOCK:
        texts = [re.sub(r"^(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", text) for text in texts]
        read = leading_moments(texts, "") if all(":" in text for text in texts) else []
        return np.rint([1e6 * s for _, s in read]).astype(int) if len(read) == len(texts) else None
    with contextlib.suppress(ValueError, OverflowError):
        numbers = np.array([int(text.removesuffix(".0")) for text in texts])
        if _PARTS[part][1] <= numbers.min() and numbers.max() <= _PARTS[part][2]:
            return numbers
    return None


def _times(parts: Mapping[str, Column], dayfirst: bool | None) -> HostArray:
    """Return each row's time, or NaT if its day lies past the end of the month or year."""
    spare = ("%m", "%d") if "%j" in parts else ()
    n: dict[str, Any] = dict.fromkeys([*_PARTS, _DATE, CLOCK], 0) | {"%Y": 1970, "%m": 1, "%d": 1}
    for part in parts.keys() - spare:
        n[part] = np.asarray(_read(part, parts[part].texts, dayfirst))[parts[part].codes]
    year = np.where(n["%Y"] < 100, (n["%Y"] + 31) % 100 + 1969, n["%Y"])
    months = (12 * (year - 1970) + n["%m"] - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (n["%j" if spare else "%d"] - 1)
    minutes = 60 * (n["%H"] + n["%H%M"] // 100) + n["%H%M"] % 100 + n["%M"]
    times = days.astype("M8[us]") + (10**6 * (60 * minutes + n["%S"]) + n[_DATE] + n[CLOCK])
    unit = "M8[Y]" if spare else "M8[M]"
    return np.where(days.astype(unit) == months.astype(unit), times, np.datetime64("NaT", "us"))


def joined(parts: Mapping[str, Column], name: str, dayfirst: bool | None) -> tuple[Column, Clock]:
    """Make one column of times from those of `find_parts`."""
    first = parts.get(_DATE) or parts["%Y"]
    if _DATE in parts and dayfirst is None and order.may_be_dayfirst_or_not(np.array(first.texts)):
        raise unsure_of_day(first.locate(0), first.texts[0])
    times, rows, codes = np.unique(_times(parts, dayfirst), return_index=True, return_inverse=True)
    labels = iso_labels(times)
    texts = {
        c.name: dict(zip(labels, (c.texts[k].strip() for k in c.codes[rows]), strict=True))
        for c in parts.values()
    }
    clock = Clock(name, {c.name: part for part, c in parts.items()}, texts)
    return Column(name, labels, codes.astype(np.int32), first.locate_row, is_sorted=True), clock
