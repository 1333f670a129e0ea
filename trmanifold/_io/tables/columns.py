"""A table's columns: how they are held, and how a user picks them."""

import numbers
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option
from trmanifold._data import order
from trmanifold._io.errors import Locate, quoted

Selector: TypeAlias = str | int  # a column's name, or its position from 0


@dataclass(frozen=True)
class Column:
    """Row s holds ``texts[codes[s]]``, so that each distinct text is parsed once."""

    name: str
    texts: Sequence[str]
    codes: HostArray
    locate_row: Locate
    is_sorted: bool = False  # the texts already have their mode's order
    typed: Any = None  # a pandas Index of what the texts stand for, unless that is text

    @property
    def is_unique(self) -> bool:
        """Whether no two rows hold the same."""
        return len(self.texts) == len(self.codes)

    @property
    def is_time(self) -> bool:
        """Whether it holds whole times by itself."""
        return times_of(self.texts[:9], None) is not None

    def locate(self, code: int) -> str:
        """Return the first place that holds ``texts[code]``."""
        return f"{self.locate_row(int(np.argmax(self.codes == code)))}, column {self.name}"


class Table(Protocol):
    """Rows of cells, in a text or in memory."""

    names: list[str]  # "" for a column that has none

    def locate(self, row: int) -> str:
        """Return the place of a row."""

    def column(self, position: int) -> Column:
        """Read a column of labels."""

    def numbers(
        self, positions: Sequence[int], decimal: str | None, words: Sequence[str], fix: str = ""
    ) -> HostArray:
        """Read columns as the rows of a matrix. `words` are gaps, and `fix` ends an error."""


def times_of(texts: Sequence[str], dayfirst: bool | None) -> HostArray | None:
    """Return the time of each text, if they all are dates in one form."""
    return order.times(np.array([*map(str.strip, texts)], object), dayfirst)


def iso_labels(times: HostArray) -> list[str]:
    """Spell times in ISO 8601, as briefly as they all allow."""
    unit = next(u for u in ("D", "s", "ms", "us") if (times == times.astype(f"M8[{u}]")).all())
    return [text.replace("T", " ") for text in times.astype(f"M8[{unit}]").astype(str).tolist()]


def clean(text: str) -> str:
    """Remove the differences that cannot be seen: outer spaces, and how accents are stored."""
    return unicodedata.normalize("NFC", text.strip())


def name_key(name: str) -> str:
    """Return the form in which column names are compared."""
    return clean(name).casefold().removeprefix("#")


def mode_names(labels: Collection[str] | None, count: int) -> list[str]:
    """Return the headings of a model's modes. Mere positions would pass for a row of data."""
    if labels and not all(map(str.isdecimal, labels)):
        return list(labels)[:count]
    return [f"mode_{k}" for k in range(count)]


def listing(names: Sequence[str]) -> str:
    """List columns for a message."""
    shown = ", ".join(quoted(name) if name else str(k) for k, name in enumerate(names[:20]))
    return f"The columns are {shown}{', ...' if len(names) > 20 else ''}."


def find(argument: str, selector: Selector, names: Sequence[str]) -> int:
    """Return the position of the column that `selector` picks. Unnamed ones have the name ""."""
    if isinstance(selector, str):
        found = [k for k, name in enumerate(names) if name == clean(selector)]
        found = found or [k for k, name in enumerate(names) if name_key(name) == name_key(selector)]
    elif isinstance(selector, numbers.Integral) and not isinstance(selector, bool):
        found = [int(selector) % len(names)] if -len(names) <= selector < len(names) else []
        found = found or [k for k, name in enumerate(names) if name == str(selector)]  # a year
    else:
        raise TypeError(f"{argument} must give columns by name or position, got {selector!r}.")
    if len(found) != 1:
        raise ValueError(
            option(argument) + f" asks for the column {selector!r}, but the table has "
            f"{len(found) or 'none'} like that. {listing(names)} Give a name, or a position from 0."
        )
    return found[0]
