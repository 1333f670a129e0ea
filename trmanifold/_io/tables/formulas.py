"""The apostrophe that keeps a spreadsheet from running a label as a formula."""

import re

from trmanifold._data.notation import is_number

# Apostrophes count too, so that removing one always undoes adding one.
_START = re.compile(r"['\s]*[=+\-@]")


def guarded(label: str) -> str:
    """Put an apostrophe before a label that looks like a formula."""
    return f"'{label}" if _looks_like_formula(label) else label


def unguarded(text: str) -> str:
    """Undo `guarded`."""
    return text[1:] if text[:1] == "'" and _looks_like_formula(text[1:]) else text


def _looks_like_formula(text: str) -> bool:
    return bool(_START.match(text)) and not is_number(text)
