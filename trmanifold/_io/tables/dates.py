"""Columns of dates that a spreadsheet has turned into numbers, or a typist has spoilt."""

import bisect
import re
from dataclasses import replace

import numpy as np

from trmanifold._base import optional
from trmanifold._base.checks import warn
from trmanifold._io.errors import quoted
from trmanifold._io.tables.columns import Column, iso_labels, times_of

TIME_NAME = re.compile(r"dat[eu]|fecha|time|zeit|day", re.IGNORECASE)
_DATE_NAME = re.compile(r"(?i:(?<![a-z])(date|datum|fecha))|Date")
_SERIAL = re.compile(r" *[1-5]\d{4}([.,]\d+)? *")  # days from 1927 to 2064
_CLOCK = re.compile(r"[ T]\d\d?:\d\d[^\0]*")
_DAY_0, _DAY = np.datetime64("1899-12-30", "us"), 86400


def with_dates(column: Column) -> Column:
    """Convert serial numbers that are evidently dates, and warn of those that may be."""
    if not all(map(_SERIAL.fullmatch, column.texts)):
        return column
    serials = [text.strip().replace(",", ".") for text in column.texts]
    seconds, decimals = _DAY * np.array(serials, float), max(map(len, serials)) - len("45292.")
    lost = 0.51 * _DAY / 10 ** min(decimals, 6)  # by rounding to those decimals
    misses = {step: np.abs(seconds - np.round(seconds / step) * step).max() for step in (3600, 60)}
    step = next((step for step, miss in misses.items() if miss < lost < step / 8), 1)
    times = _DAY_0 + (np.round(seconds / step) * step).astype("m8[s]")
    labels, typed = iso_labels(times), column.typed
    is_evident = _DATE_NAME.search(column.name) or (decimals > 4 and step > 1 and len(times) > 2)
    cause = f"{column.locate(0)}: {serials[0]} looks like Excel's serial number for {labels[0]}"
    if is_evident and len(set(labels)) == len(labels):
        warn(f"{cause}, so the column is read as dates. Format it as dates to confirm that.")
        if typed is not None:
            typed = optional.require("pandas", "A typed table").Index(times, name=column.name)
        return replace(column, texts=labels, typed=typed)
    if is_evident or TIME_NAME.search(column.name):
        warn(f"{cause}, but stays a number. If it is a date, format the column as dates.")
    return column


def warn_of_odd_dates(column: Column, dayfirst: bool | None) -> None:
    """Name the label for which a column of dates has no order in time."""
    days = _CLOCK.sub("", "\0".join(map(str.strip, column.texts))).split("\0")  # far fewer to parse
    texts = [*dict.fromkeys(days)]
    samples = [texts[len(texts) * k // 4] for k in (1, 2, 3)]
    read = {text: times_of([text], dayfirst) for text in samples}
    dates = [t for t in samples if (at := read[t]) is not None and "1800" < str(at[0]) < "2200"]
    if len(dates) < 2:
        return

    def is_spoilt(count: int) -> bool:
        times = times_of([*dict.fromkeys([dates[-1], *texts[:count]])], dayfirst)
        return times is None or len(np.unique(times)) < len(times)

    if is_spoilt(len(texts)):
        odd = texts[bisect.bisect(range(1, len(texts)), False, key=is_spoilt)]
        place = column.locate(days.index(odd))
        cause = "is no date in the form of the others, or is one of them in another spelling"
        cause = "looks like Excel's serial number for a date" if _SERIAL.fullmatch(odd) else cause
        warn(f"{place}: {quoted(odd)} {cause}, so the rows are not placed in time. Correct it.")
