"""The tables and columns of Polars and Arrow, by way of pandas."""

import sys
from dataclasses import replace
from typing import Any

from trmanifold._base import optional
from trmanifold._base.arrays import Array
from trmanifold._io.codes import Codes
from trmanifold._io.labelled.frames import unpack_pandas
from trmanifold._io.labelled.plain import Unpacked


def is_table(data: object) -> bool:
    """Recognize a table of either library."""
    is_polars = optional.is_instance(data, "polars", "DataFrame", "LazyFrame")
    return is_polars or optional.is_instance(data, "pyarrow", "Table", "RecordBatch")


def is_column(data: object) -> bool:
    """Recognize a single column of either library."""
    is_polars = optional.is_instance(data, "polars", "Series")
    return is_polars or optional.is_instance(data, "pyarrow", "Array", "ChunkedArray")


def _to_arrow(data: Any) -> Any:
    import pyarrow as arrow  # slow to import

    data = data.collect() if hasattr(data, "collect") else data
    data = data.to_arrow() if hasattr(data, "to_arrow") else data
    return arrow.table({"value": data}) if is_column(data) else data


def to_frame(data: Any) -> Any:
    """Return a DataFrame of pandas, in which whole numbers with gaps stay whole."""
    import pyarrow as arrow

    pandas = optional.require("pandas", "A table of Polars or Arrow")

    def dtype(kind: Any) -> Any:
        is_whole = arrow.types.is_integer(kind) or arrow.types.is_boolean(kind)
        return pandas.ArrowDtype(kind) if is_whole else None

    return _to_arrow(data).to_pandas(types_mapper=dtype, ignore_metadata=True)


def unpack_arrow(data: Any, codes: Codes) -> Unpacked:
    """Take a table or a column, in which both null and NaN are gaps."""
    import pyarrow as arrow

    frame = to_frame(table := _to_arrow(data))
    unpacked = unpack_pandas(frame.iloc[:, 0] if is_column(data) else frame, False, codes)

    def restore(tensor: Array) -> Any:
        assert unpacked.restore
        filled, result = type(frame)(unpacked.restore(tensor)), data
        for k, (name, new) in enumerate(filled.items()):
            if new.equals(old := frame.iloc[:, k]):
                continue
            values = arrow.array(new if old.dtype != object else new.astype(float))
            if arrow.types.is_decimal(kind := table.field(k).type):
                values = arrow.array(old, kind).fill_null(values.cast(kind, safe=False))
            if polars := "polars" in type(data).__module__ and sys.modules["polars"]:
                column = polars.Series(getattr(data, "name", name), values)
                result = column if is_column(data) else result.with_columns(column)
            elif is_column(data):
                result = arrow.chunked_array([values]) if hasattr(data, "chunks") else values
            else:
                result = result.set_column(k, data.field(k).with_type(values.type), values)
        return result

    return replace(unpacked, restore=restore)
