"""From a column of labels to a mode's indices."""

import contextlib
import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option
from trmanifold._data.notation import date_forms, is_number, leading_moments, to_number
from trmanifold._io.errors import Locate, quoted, unsure_of_day
from trmanifold._io.tables.columns import Column, clean
from trmanifold._io.tables.dates import warn_of_odd_dates

_YEAR_LAST = re.compile(r"\d\d?([/.-])\d\d?\1(19|20)\d\d\b")


def index_labels(
    column: Column, decimal: str | None, dayfirst: bool | None, as_given: bool
) -> tuple[list[str], HostArray]:
    """Return a column's distinct labels, sorted or `as_given`, and the index of each text."""
    texts = cleaned(column)
    if column.is_sorted and not as_given and len(set(texts)) == len(texts):
        return texts, np.arange(len(texts), dtype=np.int32)
    met = column.codes[np.sort(np.unique(column.codes, return_index=True)[1])] if as_given else ()
    labels = list(dict.fromkeys([texts[code] for code in met] or texts))
    if not (column.is_sorted or as_given):
        labels = _sorted(labels, lambda label: column.locate(texts.index(label)), decimal, dayfirst)
    if not column.is_sorted:
        warn_of_odd_dates(column, dayfirst)
    known = dict(zip(labels, range(len(labels)), strict=True))
    return labels, np.fromiter(map(known.__getitem__, texts), np.int32)


def cleaned(column: Column) -> list[str]:
    """Return the texts as labels, of which none may be empty."""
    texts = list(map(str.strip if "".join(column.texts).isascii() else clean, column.texts))
    if "" in texts:
        raise ValueError(
            f"{column.locate(texts.index(''))}: the label is empty. Fill it in, also where cells "
            "were merged, or remove the row if it is a total or a note."
        )
    return texts


def _sorted(
    labels: list[str], locate: Callable[[str], str], decimal: str | None, dayfirst: bool | None
) -> list[str]:
    """Put numbers first, by value, and then the rest: in time if all are dates, else as text."""
    numbers = [label for label in labels if is_number(label)]
    rest = labels if not numbers else sorted(set(labels).difference(numbers))
    fits_point = all(to_number(label) is not None for label in numbers)
    mark = decimal or ("." if fits_point else ",")

    def size(label: str) -> tuple[float | Decimal, str]:
        # Floats cannot tell long ids apart.
        return Decimal(label) if label.isdecimal() else to_number(label, mark) or 0.0, label

    order = _date_order(rest, lambda k: locate(rest[k]), dayfirst)
    return sorted(numbers, key=size) + ([rest[k] for k in order] if order else sorted(rest))


def _date_order(labels: Sequence[str], locate: Locate, dayfirst: bool | None) -> list[int] | None:
    """Return the permutation that sorts the labels in time, or None if they are not dates."""

    def argsort(moments: Sequence[object]) -> list[int]:
        return sorted(range(len(labels)), key=lambda k: (moments[k], labels[k]))

    with contextlib.suppress(ValueError):
        moments = map(datetime.fromisoformat, labels)
        return argsort([m if m.tzinfo else m.replace(tzinfo=UTC) for m in moments])
    readings = [leading_moments(labels, form) for form in date_forms(dayfirst)]
    orders = [argsort(reading) for reading in readings if len(reading) == len(labels)]
    if any(order != orders[0] for order in orders):
        k = next(a for a, b in zip(orders[0], orders[-1], strict=True) if a != b)
        raise unsure_of_day(locate(k), labels[k])
    if not orders and all(map(_YEAR_LAST.match, labels)):
        k = max(map(len, readings))
        raise ValueError(
            f"{locate(k)}: {quoted(labels[k])} is not a date in the form of its column. "
            "Check " + option("dayfirst") + ", or write all dates like 2024-01-31."
        )
    return orders[0] if orders else None
