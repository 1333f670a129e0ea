"""One way in for every kind of table. It is imported on first use, as Arrow is large."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from trmanifold._io.entries import Entries
from trmanifold._io.tables import sheets
from trmanifold._io.tables.delimited import TextTable
from trmanifold._io.tables.frame import FrameTable
from trmanifold._io.tables.layout import detect_layout
from trmanifold._io.tables.table import Request, read_table
from trmanifold._io.text import read_text


def read_any_table(kind: str, source: Any, options: Mapping[str, Any]) -> Entries:
    """Read text, a workbook, a Parquet file or a DataFrame with `read_observations`' options."""
    request, header = Request(*map(options.get, Request._fields)), options["header"]  # type: ignore[arg-type]
    keys = *(request.index or ()), *request.value, request.weight
    names = [key for key in keys if isinstance(key, str) and header is not False]
    detect = functools.partial(detect_layout, names=names, header=header, wide=request.wide)
    if kind == "table":
        text = read_text(Path(source), options["encoding"])
        return read_table(TextTable(text, detect(text)), request)
    if kind == "Excel":
        return read_table(sheets.read_excel(Path(source), options["sheet"], detect), request)
    frame = FrameTable(source) if kind == "DataFrame" else sheets.read_parquet(Path(source))

    def label(key: Any) -> Any:
        return str(key) if key is not None and str(key) in frame.names else key  # as pandas does

    index, value = request.index and [*map(label, request.index)], [*map(label, request.value)]
    return read_table(frame, Request(index, value, label(request.weight), *request[3:]))
