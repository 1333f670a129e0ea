"""The order of labels that are dates or times of day."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime

from trmanifold._base.checks import option
from trmanifold._data.notation import DAY_FIRST, MONTH_FIRST, UNAMBIGUOUS, leading_moments
from trmanifold._io.errors import Locate, quoted

_YEAR_LAST = re.compile(r"\d\d?([/.-])\d\d?\1(19|20)\d\d\b")


def date_order(labels: Sequence[str], locate: Locate, dayfirst: bool | None) -> list[int] | None:
    """Return the permutation that sorts the labels in time, or None if they are not dates."""
    try:
        moments = [datetime.fromisoformat(label) for label in labels]
    except ValueError:
        pass
    else:
        return _argsort([m if m.tzinfo else m.replace(tzinfo=UTC) for m in moments], labels)
    numeric = (DAY_FIRST if dayfirst is not False else ()) + (() if dayfirst else MONTH_FIRST)
    readings = [leading_moments(labels, form) for form in UNAMBIGUOUS + numeric]
    orders = [_argsort(moments, labels) for moments in readings if len(moments) == len(labels)]
    if any(order != orders[0] for order in orders):
        k = next(a for a, b in zip(orders[0], orders[-1], strict=True) if a != b)
        raise ValueError(
            f"{locate(k)}: the date {quoted(labels[k])} may start with the day or the month. "
            "Pass " + option("dayfirst", True) + " or " + option("dayfirst", False) + "."
        )
    if not orders and all(map(_YEAR_LAST.match, labels)):
        k = max(map(len, readings))
        raise ValueError(
            f"{locate(k)}: {quoted(labels[k])} is not a date in the form of its column. "
            "Check " + option("dayfirst") + ", or write all dates like 2024-01-31."
        )
    return orders[0] if orders else None


def _argsort(moments: Sequence[object], labels: Sequence[str]) -> list[int]:
    return sorted(range(len(labels)), key=lambda k: (moments[k], labels[k]))
