"""The numbers and words that stand for a gap: the option `missing`."""

import numbers
from typing import Any, NamedTuple, Self

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option
from trmanifold._data.notation import to_number


class Codes(NamedTuple):
    """What means missing, besides NaN."""

    numbers: tuple[float, ...] = ()
    words: tuple[str, ...] = ()

    @classmethod
    def of(cls, missing: Any) -> Self:
        """Check the option. A word that spells a number is that number."""
        is_many = np.iterable(missing) and not isinstance(missing, str)
        items = [*missing] if is_many else [] if missing is None else [missing]
        if hasattr(missing, "keys") or not all(isinstance(x, numbers.Real | str) for x in items):
            raise TypeError(
                option("missing") + f" must be a number or a word, or several, got {missing!r}."
            )
        read = {x: to_number(x) if isinstance(x, str) else float(x) for x in items}
        words = [word.strip() for word, number in read.items() if number is None]
        return cls(tuple(x for x in read.values() if x is not None), tuple(words))

    def gaps(self, values: HostArray) -> HostArray:
        """Tell where values are missing. Codes are compared in the values' own precision."""
        found = np.isnan(values)
        with np.errstate(over="ignore"):
            for number in self.numbers:
                found |= values == number
        return np.asarray(found)
