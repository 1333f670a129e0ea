"""Labels that were probably meant to be the same."""

import re
import unicodedata

from trmanifold._base.checks import warn
from trmanifold._data.axes import Axes

_TWINS = str.maketrans(  # Cyrillic, Greek, and dashes
    "АВЕКМНОРСТХаеорсухіјѕΑΒΕΖΗΙΚΜΝΟΡΤΥΧο‐‑‒–−", "ABEKMHOPCTXaeopcyxijsABEZHIKMNOPTYXo-----"
)
_BLANKS = re.compile("[\u034f\u115f\u1160\u2800\ufe00-\ufe0f\U000e0100-\U000e01ef]")


def warn_of_lookalikes(axes: Axes) -> None:
    """Name the first two labels of each mode that differ only in case, or in what is not seen."""
    for name, labels in axes.labels.items():
        text = " ".join(labels)
        is_plain = text.isascii() and text.isprintable() and "  " not in f" {text} "
        # Columns such as t and T were set apart on purpose.
        keeps_case = text in (text.lower(), text.upper()) or (
            axes.is_wide and name == axes.names[-1]
        )
        seen: dict[str, str] = {}
        for label in () if is_plain and keeps_case else labels:
            look = label if is_plain else _look(label)
            if (other := seen.setdefault(look if keeps_case else look.casefold(), label)) != label:
                cause = "look the same" if _look(other) == look else "differ only in letter case"
                warn(
                    f"Mode {name!r} has the labels {other!a} and {label!a}, which {cause} but "
                    "count as two. If they are one, write them alike."
                )
                break


def _look(label: str) -> str:
    text = _BLANKS.sub("", unicodedata.normalize("NFKC", label)).translate(_TWINS)
    shown = (c for c in text if c.isspace() or unicodedata.category(c) not in ("Cc", "Cf"))
    return " ".join("".join(shown).split())
