"""Errors and warnings that know which keyword arguments they mention."""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple, Self


class Option(NamedTuple):
    """One mention of a keyword argument."""

    keyword: str
    setting: object  # None for the bare name, and ... for "keyword=" with the value left open

    def __str__(self) -> str:
        if self.setting is None:
            return self.keyword
        return f"{self.keyword}={'' if self.setting is ... else repr(self.setting)}"


class Message(str):
    """Python's wording of a text. Join with ``+``: an f-string would forget the mentions."""

    parts: tuple[str | Option, ...]

    def __new__(cls, *parts: str | Option) -> Self:
        self = super().__new__(cls, "".join(map(str, parts)))
        nested = (part.parts if isinstance(part, Message) else [part] for part in parts)
        self.parts = tuple(part for group in nested for part in group)
        return self

    def __add__(self, other: str) -> "Message":
        return Message(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message(other, self)

    def render(self, spell: Callable[[Option], str]) -> str:
        """Return the text with each mention as `spell` writes it."""
        return "".join(spell(part) if isinstance(part, Option) else part for part in self.parts)


def option(keyword: str, setting: object = None) -> Message:
    """Mention ``keyword``, ``keyword=setting`` or, with the setting ``...``, ``keyword=``."""
    return Message(Option(keyword, setting))


def subject(name: str) -> Message:
    """Return what a check calls its argument: a keyword, or a phrase such as "the array"."""
    return option(name) if type(name) is str and name.isidentifier() else Message(name)


def message_of(problem: BaseException | str) -> Message:
    """Return the text of an error or a warning, with the mentions that it was raised with."""
    given = problem if isinstance(problem, str) else problem.args and problem.args[0]
    return given if isinstance(given, Message) else Message(str(problem))


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called the package."""
    level = 1
    while sys._getframe(level).f_globals.get("__name__", "").startswith("trmanifold."):
        level += 1
    warnings.warn(message, category, stacklevel=level + 1)
