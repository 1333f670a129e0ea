"""Labels that look the same and are not."""

import re
import unicodedata

from trmanifold._base.checks import warn
from trmanifold._data.axes import Axes

_TWINS = str.maketrans(  # Cyrillic, Greek, and dashes
    "АВЕКМНОРСТХаеорсухіјѕΑΒΕΖΗΙΚΜΝΟΡΤΥΧο‐‑‒–−", "ABEKMHOPCTXaeopcyxijsABEZHIKMNOPTYXo-----"
)
_BLANKS = re.compile("[\u034f\u115f\u1160\u2800\ufe00-\ufe0f\U000e0100-\U000e01ef]")


def warn_of_lookalikes(axes: Axes) -> None:
    """Name the first two labels of each mode that differ only in what cannot be seen."""
    for name, labels in axes.labels.items():
        joined = " ".join(labels)
        seen: dict[str, str] = {}
        is_plain = joined.isascii() and joined.isprintable() and "  " not in f" {joined} "
        for label in () if is_plain else labels:
            if (other := seen.setdefault(_look(label), label)) != label:
                warn(
                    f"Mode {name!r} has the labels {other!a} and {label!a}, which look the same "
                    "but count as two. If they are one, write them alike."
                )
                break


def _look(label: str) -> str:
    text = _BLANKS.sub("", unicodedata.normalize("NFKC", label)).translate(_TWINS)
    shown = (c for c in text if c.isspace() or unicodedata.category(c) not in ("Cc", "Cf"))
    return " ".join("".join(shown).split())
