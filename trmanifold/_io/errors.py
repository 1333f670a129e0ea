"""Errors that say which file is at fault."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

from trmanifold._base.checks import TooLargeError, fits_in_memory, message_of, option

Locate: TypeAlias = Callable[[int], str]  # an item's number -> its place, such as "line 7"


class ContentError(ValueError):
    """What is wrong with a file that is not damaged."""


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Start each complaint about content with the name of its source."""
    try:
        yield
    except ValueError as error:
        kind = TooLargeError if isinstance(error, TooLargeError) else ValueError
        raise kind(f"{source}: " + message_of(error)) from error.__cause__


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Turn the many errors that libraries raise on a damaged binary file into one."""
    try:
        yield
    except (ContentError, TooLargeError, ImportError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(
            f"the file is damaged, cut short or not a {kind} file ({error}). Save it again."
        ) from error


def check_memory(size: float) -> None:
    """Refuse a file whose reading would take more bytes than there is room for."""
    fits_in_memory("reading it", int(size), "Save a part of it.")


def quoted(text: str) -> str:
    """Quote a piece of a file, briefly enough for a one-line message."""
    return repr(text if len(text) <= 60 else text[:60] + "...")


def pass_either(keyword: str, one: object, other: object) -> str:
    """Ask the user to settle what a file leaves open."""
    return "Pass " + option(keyword, one) + " or " + option(keyword, other) + "."


def unsure_of_day(place: str, date: str) -> ValueError:
    """Return the error for a date such as 01/02/2024."""
    problem = f"{place}: the date {quoted(date)} may start with the day or the month. "
    return ValueError(problem + pass_either("dayfirst", True, False))
