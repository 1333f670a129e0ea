"""The entry point: it runs a command, and reports each warning or mistake in one line."""

import sys
import warnings
from collections.abc import Sequence

from tqdm import tqdm

from trmanifold._cli import commands
from trmanifold._cli.arguments import overridden, parser
from trmanifold._cli.messages import describe


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    try:
        options = parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    command = getattr(commands, options.command)

    def report(kind: str, problem: BaseException | str) -> None:
        line = f"trmanifold: {kind}: {describe(problem, vars(options))}"
        tqdm.write(line, sys.stderr)  # clear of the progress bar

    for flag in overridden(sys.argv[1:] if argv is None else argv):
        report("warning", f"{flag} is overridden by a later flag. Give it once.")
    with warnings.catch_warnings():
        for category in UserWarning, UnicodeWarning:
            warnings.simplefilter("default", category)
        warnings.showwarning = lambda message, *_, **__: report("warning", message)
        try:
            return int(command(options))
        except KeyboardInterrupt as interrupt:
            report("interrupted", interrupt)
            return commands.INTERRUPTED
        except (ValueError, OSError, MemoryError, ImportError) as error:
            report("error", error)
            return 1
