"""The library's messages, reworded for someone who types flags rather than keywords."""

from collections.abc import Collection

from trmanifold._base import checks


def with_flags(problem: BaseException | str, keywords: Collection[str]) -> str:
    """Spell ``header=False`` as ``--no-header``, and so on, for the `keywords` that have flags."""

    def spell(mention: checks.Option) -> str:
        keyword, setting = mention
        if keyword not in keywords:
            return str(mention)
        flag = f"--{'no-' if setting is False else ''}{keyword.replace('_', '-')}"
        return (
            flag if setting in (None, ...) or isinstance(setting, bool) else f"{flag} {setting!r}"
        )

    return checks.message_of(problem).render(spell)


def describe(problem: BaseException | str, keywords: Collection[str]) -> str:
    """Say what went wrong, in one line."""
    if isinstance(problem, OSError) and problem.filename:
        text = f"{problem.filename}: {problem.strerror}."
    elif isinstance(problem, KeyboardInterrupt):
        text = "stopped by Ctrl-C."
    else:
        text = with_flags(problem, keywords) or type(problem).__name__
    return " ".join([*text.splitlines(), *getattr(problem, "__notes__", ())])
