"""The flags. Each is named after the keyword that it sets."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from trmanifold._io.write import TENSOR_FORMATS

PLOT_FORMATS = (".png", ".pdf", ".svg")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"trmanifold: error: {message}. See '{self.prog} --help'.\n")


class _List(argparse.Action):
    """Takes ``a b c`` or ``a,b,c``. Its `const` converts each item."""

    def __call__(self, parser: Any, options: Any, words: Any, flag: str | None = None) -> None:
        items: Sequence[str] = words[0].split(",") if len(words) == 1 else words
        try:
            setattr(options, self.dest, [self.const(item) for item in items])
        except ValueError:
            parser.error(f"{flag} takes whole numbers, got {' '.join(words)!r}")


def _column(word: str) -> str | int:
    return int(word) if word.strip().removeprefix("-").isdecimal() else word


def parser() -> argparse.ArgumentParser:
    """Build the parser of both commands."""
    top = _Parser(prog="trmanifold", description="Fill in the gaps of a tensor.")
    commands = top.add_subparsers(dest="command", required=True)
    for name, purpose, add_flags in (
        ("complete", "Fit a tensor ring to the observed entries of a file.", _complete_flags),
        ("predict", "Compute chosen entries from a saved model.", _predict_flags),
    ):
        add_flags(commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False))
    return top


def _complete_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("input", type=Path, metavar="INPUT", help=".npy, .npz, .mat, .tns or a text table")
    add("-o", "--output", type=Path, help=f"the filled tensor: {', '.join(TENSOR_FORMATS)}")
    add("--model", type=Path, metavar="FILE", help="the fit, for predict: .npz")
    add("--plot", type=Path, metavar="FILE", help=f"a figure: {', '.join(PLOT_FORMATS)}")

    add = command.add_argument_group("fitting").add_argument
    integers: dict[str, Any] = {"nargs": "+", "action": _List, "const": int}
    add("--rank", **integers, metavar="R", help="one rank, or one per mode (default: chosen)")
    add("--regularization", type=float, metavar="X", help="the penalty's weight (default: chosen)")
    add("--smooth", **integers, metavar="MODE", help="modes to smooth, from 0 (default: chosen)")
    add("--no-smooth", dest="smooth", action="store_const", const=[], help="smooth no mode")
    add("--max-time", type=float, metavar="SECONDS", help="for the fit (default: no limit)")
    add("--seed", type=int, default=0, help="fixes the split and the start (default: 0)")

    reading = command.add_argument_group("reading INPUT")
    add = reading.add_argument
    add("--missing", type=float, metavar="X", help="a value that means missing, such as 0")
    add("--variable", metavar="NAME", help="the array to read from a .mat or .npz file")
    _table_flags(reading)
    add("--value", type=_column, metavar="COLUMN", help="the column of values")
    add("--duplicates", choices=("raise", "mean"), default="raise", help="for repeated entries")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: '.' or ','")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/24 is in February")
    add("--base", type=int, choices=(0, 1), help="the first index of a .tns file")
    add("--shape", **integers, metavar="N", help="the shape of a .tns file")


def _predict_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", type=Path, metavar="MODEL", help="a file from complete --model or trmanifold.save")
    add("queries", type=Path, metavar="QUERIES", help="a text table with a column per mode")
    add("-o", "--output", type=Path, required=True, help="the predictions: .csv")
    reading = command.add_argument_group("reading QUERIES")
    _table_flags(reading)
    reading.add_argument(
        "--base", type=int, choices=(0, 1), help="the first index, without labels (default: 0)"
    )


def _table_flags(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    columns = "the column of each mode, by name or by position from 0"
    add("--index", nargs="+", action=_List, const=_column, metavar="COLUMN", help=columns)
    add("--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns")
    add("--encoding", metavar="NAME", help="of a text file, such as cp1252")
