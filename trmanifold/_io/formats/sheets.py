"""Excel's workbooks, through openpyxl, and Parquet files. Both are held as a DataFrame."""

import datetime
import io
import itertools
import warnings
from pathlib import Path
from typing import IO, Any

from trmanifold._base import optional
from trmanifold._base.checks import option
from trmanifold._io.errors import parsing

_CELL_TYPES = int, float, datetime.date, datetime.time, datetime.timedelta


def read_parquet(path: Path) -> Any:
    """Read a table. An index that does more than count the rows is its first column."""
    pandas = optional.require("pandas", "Reading a Parquet file")
    with path.open("rb") as file, parsing("Parquet"):
        frame = pandas.read_parquet(file)
    is_lost = frame.index.names == [None] and frame.index.dtype.kind != "i"
    return frame.rename_axis("index") if is_lost else frame


def read_excel(path: Path, name: str | None) -> Any:
    """Return the cells of the sheet `name`, or of the only one in use, by their rows' numbers."""
    openpyxl, pandas = (optional.require(m, "Reading a workbook") for m in ("openpyxl", "pandas"))
    with path.open("rb") as file, parsing("Excel"), warnings.catch_warnings(action="ignore"):
        book, sheets = openpyxl.load_workbook(file, read_only=True, data_only=True), {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
            if name in (None, sheet.title) and any(map(any, rows := list(sheet.values))):
                sheets[sheet.title] = rows
    if len(sheets) != 1:
        raise ValueError(
            f"the workbook has the sheets {', '.join(map(repr, book.sheetnames))}. Choose one "
            "that holds a table with " + option("sheet", ...) + "."
        )
    (rows,) = sheets.values()
    columns = ([*map(_as_shown, column)] for column in itertools.zip_longest(*rows))
    cells = pandas.DataFrame(dict(enumerate(columns)), range(1, len(rows) + 1), dtype=object)
    return cells.dropna(axis=1, how="all")


def _as_shown(cell: object) -> object:
    return None if isinstance(cell, str) and not cell.strip() else cell


def write_excel(file: IO[bytes], frame: Any) -> None:
    """Write a table. Text stays text, whatever it starts with."""
    cells = optional.require("openpyxl.cell.cell", "Writing a workbook")
    book = optional.require("openpyxl", "Writing a workbook").Workbook(write_only=True)
    sheet = book.create_sheet("filled")

    def cell(value: Any) -> Any:
        if isinstance(value, _CELL_TYPES) and not getattr(value, "tzinfo", None):
            return value if value == value else None
        text = cells.WriteOnlyCell(sheet, cells.ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
        text.data_type, text.quotePrefix = "s", True
        return text

    for rows in [frame.columns], frame.itertuples(index=False):
        for row in rows:
            sheet.append(list(map(cell, row)))
    book.save(held := io.BytesIO())  # it would not close its archive after a failed write
    file.write(held.getvalue())
