"""A filled tensor or some of its entries, in the format that a file's extension names."""

import math
import os
import shutil
from pathlib import Path

from trmanifold._base import checks
from trmanifold._base.arrays import HostArray
from trmanifold._data.axes import Axes
from trmanifold._io.atomic import drafting
from trmanifold._io.errors import naming
from trmanifold._io.formats import BY_SUFFIX
from trmanifold._io.plan import Plan, Tensors
from trmanifold._io.tables.rows import rows_of, table_of

TENSOR_FORMATS = tuple(BY_SUFFIX)
TABLE_FORMATS = tuple(suffix for suffix, form in BY_SUFFIX.items() if form.save)


def interval_files(path: Path) -> dict[str, Path]:
    """Return the files for the ends of an interval, if `path` cannot hold them."""
    form = BY_SUFFIX.get(path.suffix.lower())
    ends = ("low", "high") if form and not form.holds_interval else ()
    return {end: path.with_stem(f"{path.stem}_{end}") for end in ends}


def check_kind(path: Path, is_complex: bool) -> None:
    """Refuse complex values that the format would not keep."""
    if is_complex and not BY_SUFFIX[path.suffix.lower()].holds_complex:
        holders = [suffix for suffix, form in BY_SUFFIX.items() if form.holds_complex]
        raise ValueError(f"{path} cannot hold complex values. Write {' or '.join(holders)}.")


def check_disk(path: Path, size: int, fix: str = "") -> None:
    """Refuse a file of `size` bytes if the disk has no room for it."""
    if size > (free := shutil.disk_usage(Path(os.path.realpath(path)).parent).free):
        raise ValueError(
            f"{path} needs about {size / 2**30:.3g} GiB of disk, and {free / 2**30:.3g} GiB is "
            f"free. {fix}"
        )


def check_room(path: Path, plan: Plan, tensors: int, fix: str) -> None:
    """Refuse tensors that `write_tensors` could not hold in memory, in the format or on disk."""
    check_kind(path, plan.stored.kind == "c")
    count, order = math.prod(plan.shape), len(plan.shape)
    size = count * plan.dtype.itemsize * tensors
    is_listed = path.suffix.lower() in (*TABLE_FORMATS, ".tns")
    peak = 5 * size + 12 * order * count * is_listed  # as measured, with filling it
    checks.fits_in_memory(f"{path}: the filled tensor of shape {plan.shape}", peak, fix)
    with naming(path):
        size = BY_SUFFIX[path.suffix.lower()].check(path, plan, tensors) or size
    check_disk(path, size, fix)


def write_tensors(path: Path, tensors: Tensors, plan: Plan) -> None:
    """Write "value", and perhaps "low" and "high", in one of the `TENSOR_FORMATS`."""
    form = BY_SUFFIX[path.suffix.lower()]
    files = {interval_files(path).get(key, path): {"value": t} for key, t in tensors.items()}
    for file, held in ({path: tensors} if form.holds_interval else files).items():
        with drafting(file) as draft:
            if form.write:
                form.write(draft, held, plan)
            elif form.save:
                form.save(draft, table_of(held, plan))


def write_entries(path: Path, indices: HostArray, values: Tensors, axes: Axes | None) -> None:
    """Write a row per row of `indices`, with their labels if any, in one of the `TABLE_FORMATS`."""
    check_kind(path, values["value"].dtype.kind == "c")
    with drafting(path) as draft:
        if save := BY_SUFFIX[path.suffix.lower()].save:
            save(draft, rows_of(indices, values, axes))
