"""Columns of numbers, with a decimal point or comma."""

import contextlib
import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as arrow
import pyarrow.compute as compute

from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option
from trmanifold._data.notation import OTHER_MARK, is_number, to_number
from trmanifold._io.errors import Locate, pass_either, quoted

_USUAL_GAPS = "", "NA", "N/A", "#N/A", "NULL", "null"


def to_numbers(
    chunks: Sequence[Any],
    locate: Locate,
    decimal: str | None,
    words: Sequence[str],
    usual_mark: str,
    fix: str,
) -> HostArray:
    """Read texts with one decimal mark: the one given, or else the one that fits them all.

    If both fit and the less usual mark occurs, as in 1,234, the user must choose.
    """
    texts, unusual_mark = arrow.chunked_array(chunks, "string"), OTHER_MARK[usual_mark]
    if words:
        is_gap = compute.is_in(compute.utf8_trim_whitespace(texts), arrow.array(words))
        texts = compute.if_else(is_gap, "", texts)
    readings = {mark: _leading(texts, mark) for mark in decimal or (usual_mark, unusual_mark)}
    best = max(readings, key=lambda mark: len(readings[mark]))
    if (k := len(readings[best])) < len(texts):
        word = str(texts[k]).strip()
        like = f" with the decimal mark {best!r}" if is_number(word) else ""
        gap = "write NA" if re.match(r"[^#]*\d", word) else "pass " + option("missing", word[:60])
        problem = f"{locate(k)}: {quoted(word)} is not a number{like}. Correct it, or "
        raise ValueError(problem + gap + " if it means missing." + fix)
    if [len(numbers) for numbers in readings.values()] == [k, k]:
        k = compute.index(compute.match_substring(texts, unusual_mark), True).as_py()
        if k >= 0:
            raise ValueError(
                f"{locate(k)}: {quoted(str(texts[k]))} may be {readings['.'][k]:g} or "
                f"{readings[','][k]:g}, by its decimal mark. " + pass_either("decimal", ".", ",")
            )
    return readings[best]


def _leading(texts: Any, mark: str) -> HostArray:
    """Read up to the first text that is no number."""
    parts = []
    for chunk in texts.chunks:
        parts.append(_leading_in(chunk, mark))
        if len(parts[-1]) < len(chunk):
            break
    return np.concatenate(parts)


def _leading_in(texts: Any, mark: str) -> HostArray:
    if mark == "." or not compute.any(compute.match_substring(texts, ".")).as_py():
        plain = texts if mark == "." else compute.replace_substring(texts, ",", ".")
        if compute.any(gaps := compute.is_in(plain, arrow.array(_USUAL_GAPS))).as_py():
            plain = compute.if_else(gaps, "nan", plain)
        with contextlib.suppress(arrow.ArrowInvalid):
            return np.asarray(plain.cast(arrow.float64()))
    numbers = (to_number(text.as_py(), mark) for text in texts)  # grouped digits, and the like
    return np.fromiter(itertools.takewhile(lambda number: number is not None, numbers), float)
