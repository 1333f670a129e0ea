"""The order of labels that are dates or times of day."""

import functools
import re
from collections.abc import Sequence
from datetime import UTC, datetime

from trmanifold._io.errors import Locate, quoted

# Formats see every run of the characters "/.,- " as one space.
_DAY_FIRST = ("%d %m %Y", "%d %m %y")
_MONTH_FIRST = ("%m %d %Y", "%m %d %y")
_UNAMBIGUOUS = (
    *("", "%Y %m %d", "%Y %m", "%m %Y"),
    *(
        form.replace("%b", month)
        for form in ("%d %b %Y", "%d %b %y", "%b %d %Y", "%Y %b %d", "%b %Y", "%b %y", "%b")
        for month in ("%b", "%B")
    ),
)
_CLOCK = re.compile(r"(?<![\d:])(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?$", re.IGNORECASE)
_YEAR_LAST = re.compile(r"\d\d?([/.-])\d\d?\1(19|20)\d\d\b")


def date_order(labels: Sequence[str], locate: Locate, dayfirst: bool | None) -> list[int] | None:
    """Return the permutation that sorts the labels in time, or None if they are not dates."""
    try:
        moments = [datetime.fromisoformat(label) for label in labels]
    except ValueError:
        pass
    else:
        return _argsort([m if m.tzinfo else m.replace(tzinfo=UTC) for m in moments], labels)
    numeric = (_DAY_FIRST if dayfirst is not False else ()) + (() if dayfirst else _MONTH_FIRST)
    readings = [_leading_moments(labels, form) for form in _UNAMBIGUOUS + numeric]
    orders = [_argsort(moments, labels) for moments in readings if len(moments) == len(labels)]
    if any(order != orders[0] for order in orders):
        k = next(a for a, b in zip(orders[0], orders[-1], strict=True) if a != b)
        raise ValueError(
            f"{locate(k)}: the date {quoted(labels[k])} may start with the day or the month. "
            "Pass dayfirst=True or dayfirst=False."
        )
    if not orders and all(map(_YEAR_LAST.match, labels)):
        k = max(map(len, readings))
        raise ValueError(
            f"{locate(k)}: {quoted(labels[k])} is not a date in the form of its column. "
            "Check dayfirst, or write all dates like 2024-01-31."
        )
    return orders[0] if orders else None


def _argsort(moments: Sequence[object], labels: Sequence[str]) -> list[int]:
    return sorted(range(len(labels)), key=lambda k: (moments[k], labels[k]))


def _leading_moments(labels: Sequence[str], form: str) -> list[tuple[datetime, float]]:
    @functools.cache
    def day(text: str) -> datetime:
        return datetime.strptime(re.sub(r"[/.,\- ]+", " ", text).strip(), form)

    moments = []
    for label in labels:
        date, seconds = label, 0.0
        if clock := _CLOCK.search(label):
            hour, minute, second, half = clock.groups()
            hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
            date = label[: clock.start()]
            seconds = 3600 * hours + 60 * int(minute) + float(second or 0)
        try:
            moments.append((day(date), seconds))
        except ValueError:
            break
    return moments
