"""Numbers and dates as people write them."""

import functools
import math
import re
from collections.abc import Sequence
from datetime import datetime

MISSING_WORDS = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"})
OTHER_MARK = {".": ",", ",": "."}
_NUMERAL = re.compile(r"[+\-−]?[\d.,'’\xa0\u202f]+([eE][+-]?\d+)?")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d?\d?([{other}'’\xa0\u202f])\d{{3}}(\1\d{{3}})*([{mark}]\d*)?")
    for mark, other in OTHER_MARK.items()
}

# The forms of dates see every run of the characters "/.,- " as one space.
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
_STAMP = re.compile(r"(1[89]|2[01])\d{6}(\d\d){0,3}|\d{8}:\d{4}")


def to_number(text: str, mark: str = ".") -> float | None:
    """Read a number with this decimal mark: NaN if it is missing, None if it is no number."""
    if OTHER_MARK[mark] not in text and "_" not in text:  # float() would take 1_0 for 10
        try:
            return float(text.replace(mark, "."))
        except ValueError:
            pass
    text = text.strip()
    if text.startswith("−"):
        return to_number("-" + text[1:], mark)
    if grouped := _GROUPED[mark].fullmatch(text):
        return float(text.replace(grouped[1], "").replace(mark, "."))
    return math.nan if text.casefold() in MISSING_WORDS else None


def is_number(text: str) -> bool:
    """Tell whether `text` is a finite number with either decimal mark."""
    if not _NUMERAL.fullmatch(text.strip()):  # float() is slow to refuse a date or a name
        return False
    return any((x := to_number(text, mark)) is not None and math.isfinite(x) for mark in ".,")


def stamp_form(text: str) -> str | None:
    """Return the form, for strptime, of a time without separators, such as 202302200100."""
    if not _STAMP.fullmatch(text):
        return None
    return "%Y%m%d:%H%M" if ":" in text else "%Y%m%d%H%M%S"[: len(text) - 2]


def date_forms(dayfirst: bool | None) -> tuple[str, ...]:
    """Return the forms that `leading_moments` may try. With None, 01/02/2024 has two."""
    return _UNAMBIGUOUS + _DAY_FIRST * (dayfirst is not False) + _MONTH_FIRST * (not dayfirst)


def leading_moments(labels: Sequence[str], form: str) -> list[tuple[datetime, float]]:
    """Read the day and its seconds, up to the first label that does not have this form."""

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
