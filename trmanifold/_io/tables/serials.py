"""Dates that a spreadsheet has saved as serial numbers, which count days: 45292 is 2024-01-01."""

import re
from dataclasses import replace

import numpy as np

from trmanifold._base import optional
from trmanifold._base.checks import warn
from trmanifold._io.tables.columns import Column, iso_labels

TIME_NAME = re.compile(r"dat[eu]|fecha|time|zeit|day", re.IGNORECASE)
_DATE_NAME = re.compile(r"(?i:(?<![a-z])(date|datum|fecha))|Date")
_SERIAL = re.compile(r"\n *([1-5]\d{4}(?:[.,]\d+)?) *(?=\n)")  # from 1927 to 2064
_DAY_0, _DAY = np.datetime64("1899-12-30", "us"), 86400


def with_dates(column: Column) -> Column:
    """Convert serial numbers that are evidently dates, and warn of those that may be."""
    serials = _SERIAL.findall("\n".join(["", *column.texts, ""]))
    if not serials:
        return column
    if len(serials) < len(column.texts):
        is_serial = np.isin(np.char.strip(column.texts), serials)
        if replace(column, texts=np.compress(~is_serial, column.texts).tolist()).is_time:
            raise ValueError(
                f"{column.locate(int(is_serial.argmax()))}: {serials[0]} stands among dates, and "
                "looks like a spreadsheet's serial number. Format the whole column as dates."
            )
        return column
    seconds = _DAY * np.array([serial.replace(",", ".") for serial in serials], float)
    decimals = max(map(len, serials)) - len("45292.")
    slack = _DAY * 0.51 * 10.0 ** -min(decimals, 6)  # what rounding to those decimals may have lost
    fits = (
        s for s in (3600, 60) if np.abs(seconds - np.round(seconds / s) * s).max() < slack < s / 8
    )
    step = next(fits, 1)
    times = _DAY_0 + (np.round(seconds / step) * step).astype("m8[s]")
    is_evident = _DATE_NAME.search(column.name) or (decimals > 4 and step > 1 and len(times) > 2)
    labels = iso_labels(times)
    cause = (
        f"{column.locate(0)}: {serials[0]} looks like a spreadsheet's serial number for {labels[0]}"
    )
    if is_evident and len(set(labels)) == len(labels):
        warn(f"{cause}, so the column is read as dates. Format it as dates to confirm that.")
        if (typed := column.typed) is not None:
            typed = optional.require("pandas", "A typed table").Index(times, name=column.name)
        return replace(column, texts=labels, typed=typed)
    if is_evident or TIME_NAME.search(column.name):
        warn(f"{cause}, but stays a number. If it is a date, format the column as dates.")
    return column
