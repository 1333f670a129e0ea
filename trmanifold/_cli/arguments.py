"""The flags. Each is named after the keyword that it sets."""

import argparse
import itertools
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from trmanifold._io.write import TABLE_FORMATS, TENSOR_FORMATS
from trmanifold._version import __version__

PLOT_FORMATS = (".png", ".pdf", ".svg")
_ADDING = "--index", "--missing", "--smooth", "--value"  # when they are repeated
_KEYED = "--periods", "--kind", "--max-gap", "--bounds"  # which add too, given as NAME=...

_MODEL = "a file from complete --model or trmanifold.save"
_INPUT = "an array, NetCDF, Zarr, an image or a table"
_OUTPUT = f"the filled tensor: {', '.join(TENSOR_FORMATS)}"
_INTERVAL = "also write the ends of an interval with this coverage, such as 0.9"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf|--+$)")  # -1e30 is no flag

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        words = itertools.pairwise(["", *(sys.argv[1:] if args is None else args)])
        ends = [word.split(",") if flag == "--bounds" else [word] for flag, word in words]
        return super().parse_known_args([word for parts in ends for word in parts], namespace)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"trmanifold: error: {message}. See '{self.prog} --help'.\n")


class _List(argparse.Action):
    """Takes ``a b c`` or ``a,b,c``. Its `const` converts each item."""

    def __call__(self, parser: Any, options: Any, words: Any, flag: str | None = None) -> None:
        items: Sequence[str] = words[0].split(",") if len(words) == 1 else words
        earlier = flag in _ADDING and getattr(options, self.dest)
        try:
            setattr(options, self.dest, [*(earlier or ()), *map(self.const, items)])
        except ValueError:
            parser.error(f"{flag} takes whole numbers, got {' '.join(words)!r}")


class _Keyed(argparse.Action):
    """Takes ``a,b`` or ``NAME=a,b``, for any number of names. Its `const` converts each item."""

    def __call__(self, parser: Any, options: Any, words: Any, flag: str | None = None) -> None:
        found: dict[Any, list[Any]] = {}
        key = None
        for word in ",".join(words).split(","):
            name, is_named, item = word.rpartition("=")
            by_mode = flag in ("--periods", "--max-gap")
            key = key if not is_named else name_or_number(name) if by_mode else name
            try:
                found.setdefault(key, []).append(self.const(item))
            except ValueError:
                parser.error(f"{flag} takes numbers, got {' '.join(words)!r}")
        if None in found and len(found) > 1:
            parser.error(f"{flag} needs a NAME= before each setting, or before none")
        settings = {key: items if items[1:] else items[0] for key, items in found.items()}
        earlier = earlier if isinstance(earlier := getattr(options, self.dest), dict) else {}
        setattr(options, self.dest, settings.get(None, earlier | settings))


def name_or_number(word: str) -> str | int:
    """Read a column or a mode."""
    return int(word) if word.strip().removeprefix("-").isdecimal() else word


def _length(word: str) -> float | str:
    return float(word) if re.fullmatch(r"\d*\.\d+", word) else name_or_number(word)


def _bound(word: str) -> float | None:
    return None if word.lower().lstrip("+-") in ("none", "inf") else float(word)


def overridden(words: Sequence[str]) -> list[str]:
    """Return the flags that a later one undoes."""
    given = [
        match[0]
        for word, after in itertools.pairwise([*words, ""])
        if (match := re.match(r"--[a-z-]+|-o", word)) and not (word in _KEYED and "=" in after)
    ]
    keys = ["--output" if flag == "-o" else flag.replace("--no-", "--") for flag in given]
    return [
        flag
        for k, flag in enumerate(given)
        if keys[k] in keys[k + 1 :]
        and not (flag in _ADDING and given.count(flag) == keys.count(flag))
    ]


def parser() -> argparse.ArgumentParser:
    """Build the parser of all commands."""
    top = _Parser(prog="trmanifold", description="Fill in the gaps of a tensor.")
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    _complete_flags(command("complete", "Fit a tensor ring to the observed entries of a file."))
    _apply_flags(command("apply", "Fill other rows, days or months with a saved model."))
    _predict_flags(command("predict", "Compute chosen entries from a saved model."))
    return top


def _list(item: object, nargs: str | int = "+", action: Any = _List) -> dict[str, Any]:
    return {"action": action, "const": item, "nargs": nargs}


def _apply_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("fit", type=Path, metavar="MODEL", help=_MODEL)
    add("input", type=Path, metavar="INPUT", help=_INPUT)
    add("-o", "--output", type=Path, required=True, help=_OUTPUT)
    add("--interval", type=float, metavar="LEVEL", help=_INTERVAL)
    add("--mode", type=name_or_number, help="the mode of the new slices, if it is not evident")
    command.set_defaults(model=None, plot=None)
    _reading_flags(command)


def _complete_flags(command: argparse.ArgumentParser) -> None:
    add, switch = command.add_argument, argparse.BooleanOptionalAction
    add("input", type=Path, metavar="INPUT", help=_INPUT)
    add("-o", "--output", type=Path, help=_OUTPUT)
    add("--interval", type=float, metavar="LEVEL", help=_INTERVAL)
    add("--model", type=Path, metavar="FILE", help="the fit, for apply and predict: .npz")
    add("--plot", type=Path, metavar="FILE", help=f"a figure: {', '.join(PLOT_FORMATS)}")

    about = "What is not given is chosen from the data. A MODE is a name, or a number from 0."
    add = command.add_argument_group("fitting", about).add_argument
    add("--rank", **_list(int), metavar="R", help="one rank, or one per mode")
    add("--regularization", type=float, metavar="X", help="the penalty's weight")
    add("--smooth", **_list(name_or_number), metavar="MODE", help="the modes to smooth")
    add("--no-smooth", dest="smooth", action="store_const", const=[], help="smooth no mode")
    add("--local", action=switch, help="whether to correct the ring from nearby samples")
    add("--scale", type=name_or_number, metavar="MODE", help="the mode of variables in own units")
    add("--no-scale", dest="scale", action="store_const", const=False, help="scale no mode")
    ends = "[VARIABLE=]LOW", "HIGH"
    add("--bounds", **_list(_bound, 2, _Keyed), metavar=ends, help="of the fills, or 'none'")
    add("--no-bounds", dest="bounds", action="store_const", const=False, help="allow any fill")
    lengths = {**_list(_length, action=_Keyed), "metavar": "[MODE=]LENGTH"}
    add("--periods", **lengths, help="the cycles to fold, such as 24,7 or 1D")
    add("--no-periods", dest="periods", action="store_const", const=False, help="fold no mode")
    kinds = "plain, log, degrees, intermittent, cumulative or discrete"
    add("--kind", **_list(str, action=_Keyed), metavar="[VARIABLE=]KIND", help=kinds)
    add("--max-gap", **lengths, help="longer gaps stay missing: 6 or 6h")
    add("--loss", choices=("squared", "huber"), help="huber resists outliers (default: squared)")
    add("--where", metavar="MASK", help="a file that is true or white where entries exist")
    add("--holdout", metavar="MASK", help="'auto', 'random', or a file of entries to validate on")
    add("--max-time", type=float, metavar="SECONDS", help="for the fit (default: no limit)")
    add("--seed", type=int, default=0, help="fixes the split and the start (default: 0)")
    _reading_flags(command)


def _reading_flags(command: argparse.ArgumentParser) -> None:
    reading = command.add_argument_group("reading INPUT")
    add, switch = reading.add_argument, argparse.BooleanOptionalAction
    add("--missing", **_list(str, 1), metavar="X", help="a number or word for a gap; repeatable")
    add("--mask", metavar="MASK", help="a file that is false or black where entries are missing")
    add("--variable", metavar="NAME", help="the array to read, from a file that holds several")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--wide", action="store_true", help="the table has a column per series")
    _table_flags(reading)
    add("--value", action="append", metavar="COLUMN", help="the values; with --wide, several")
    add("--weight", type=name_or_number, metavar="COLUMN", help="the column of weights")
    add("--insert-times", action="store_true", help="add the times that a regular series lacks")
    add("--duplicates", choices=("raise", "mean"), default="raise", help="for repeated entries")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: '.' or ','")
    add("--dayfirst", action=switch, help="whether 01/02/24 is in February")
    add("--base", type=int, choices=(0, 1), help="the first index of a .tns file")
    add("--shape", **_list(int), metavar="N", help="the shape of a .tns file")


def _predict_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", type=Path, metavar="MODEL", help=_MODEL)
    add("queries", type=Path, metavar="QUERIES", help="a text table with a column per mode")
    add("-o", "--output", type=Path, required=True, help=f"a table: {', '.join(TABLE_FORMATS)}")
    add("--interval", type=float, metavar="LEVEL", help=_INTERVAL)
    reading = command.add_argument_group("reading QUERIES")
    _table_flags(reading)
    about = "the first index, without labels (default: 0)"
    reading.add_argument("--base", type=int, choices=(0, 1), help=about)


def _table_flags(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    columns = "the column of each mode, by name or by position from 0"
    add("--index", **_list(name_or_number), metavar="COLUMN", help=columns)
    add("--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns")
    add("--encoding", metavar="NAME", help="of a text file, such as cp1252")
