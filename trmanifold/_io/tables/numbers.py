"""Numbers as people write them: with a decimal point or comma, and digits in groups."""

import contextlib
from array import array
from collections.abc import Iterable, Sequence

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._data.notation import OTHER_MARK, is_number, to_number
from trmanifold._io.errors import Locate, quoted


def to_numbers(
    batches: Iterable[Sequence[str]],
    locate: Locate,
    *,
    decimal: str | None,
    usual_mark: str,
    fix: str,
) -> HostArray:
    """Read numbers that share a decimal mark: `decimal`, or else the one that fits them all.

    If both fit and the less usual mark occurs, as in 1,234, the user must choose.
    """
    unusual_mark = OTHER_MARK[usual_mark]
    readings = {mark: array("d") for mark in decimal or (usual_mark, unusual_mark)}
    count, doubt = 0, None
    for texts in batches:
        parsed = {mark: _leading_numbers(texts, mark) for mark in readings}
        best = max(parsed, key=lambda mark: len(parsed[mark]))
        if (k := len(parsed[best])) < len(texts):
            like = f" with the decimal mark {best!r}" if is_number(texts[k]) else ""
            raise ValueError(
                f"{locate(count + k)}: {quoted(texts[k])} is not a number{like}. Correct it, or "
                f"write NA if it is missing.{fix}"
            )
        readings = {mark: kept for mark, kept in readings.items() if len(parsed[mark]) == k}
        for mark, numbers in readings.items():
            numbers.fromlist(parsed[mark])
        if len(readings) == 2 and not doubt and unusual_mark in "".join(texts):
            doubt = next(item for item in enumerate(texts, count) if unusual_mark in item[1])
        count += len(texts)
    if doubt and len(readings) == 2:
        k, text = doubt
        raise ValueError(
            f"{locate(k)}: {quoted(text)} may be {readings['.'][k]:g} or {readings[','][k]:g}. "
            "Pass decimal='.' or decimal=',' to name the decimal mark."
        )
    return np.asarray(next(iter(readings.values())))


def _leading_numbers(texts: Sequence[str], mark: str) -> list[float]:
    """Read up to the first text that is no number."""
    joined = "".join(texts)
    if OTHER_MARK[mark] not in joined and "_" not in joined:
        with contextlib.suppress(ValueError):  # the common case, without a Python call per text
            return list(map(float, texts if mark == "." else [t.replace(mark, ".") for t in texts]))
    numbers = []
    for text in texts:
        if (number := to_number(text, mark)) is None:
            break
        numbers.append(number)
    return numbers
