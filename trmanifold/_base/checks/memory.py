"""Refusing at once what would run out of memory later."""

import contextlib
import itertools
import math
import mmap
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from trmanifold._base.checks.messages import subject

_PROCESS, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
_NEGLIGIBLE = 2**24  # bytes, for which reading the limits would take longer than the work
# Copies of the cores and of their Gram matrices: a little under what steepest descent peaks at.
_POINTS, _GRAMS = 20, 8


class TooLargeError(MemoryError, ValueError):
    """A result that cannot fit in the memory that this process may use."""


def fits_in_memory(what: str, size: int, fix: str) -> None:
    """Refuse to allocate `size` more bytes than the machine, a cgroup or an rlimit leaves."""
    if size <= _NEGLIGIBLE:
        return
    room, limit = min(_rooms(), default=(2**44, "any machine"))
    if size > room:
        gib = f"{size / 2**30:.3g}" if size < 2**1000 else f"about 1e{math.log10(size) - 9:.0f}"
        left = max(room, 0) / 2**30
        raise TooLargeError(
            what + f" needs {gib} GiB of memory; {limit} has room for {left:.3g} GiB. " + fix
        )


def room_to_fit(sizes: Sequence[int], ranks: Sequence[int], name: str = "rank") -> None:
    """Refuse a shape and rank for which no solver would have its working memory."""
    widths = [left * right for left, right in zip(ranks, [*ranks[1:], ranks[0]], strict=True)]
    size = 8 * sum((_POINTS * n + _GRAMS * w) * w for n, w in zip(sizes, widths, strict=True))
    fix = "Lower the rank." if max(ranks) > 1 else "Number only the indices that have samples."
    what = f"Fitting a ring of shape {tuple(sizes)} and " + subject(name) + f" {tuple(ranks)}"
    fits_in_memory(what, size, fix)


def _rooms() -> Iterator[tuple[int, str]]:
    """Yield what each limit leaves. What other processes hold may be freed, so it is left out."""
    mapped = resident = shared = data = 0
    with contextlib.suppress(OSError):
        pages = (_PROCESS / "statm").read_text().split()
        mapped, resident, shared, _, _, data = (int(n) * mmap.PAGESIZE for n in pages[:6])
    held = resident - shared
    for limit in _cgroup_limits():
        yield limit - held, "this container or job (its cgroup)"
    if sys.platform != "win32":
        import resource

        yield os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE - held, "this machine"
        for kind, used, flag in (
            (resource.RLIMIT_AS, mapped, "v"),
            (resource.RLIMIT_DATA, data, "d"),
        ):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - used, f"this process (ulimit -{flag})"


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits of this process's groups and of their ancestors, in versions 2 and 1."""
    # Above memory.high a process is not killed, but slowed until it all but stands still.
    files = {"": ("memory.max", "memory.high"), "memory": ("memory.limit_in_bytes",)}
    with contextlib.suppress(OSError):
        for line in (_PROCESS / "cgroup").read_text().splitlines():
            _, controller, path = line.split(":", 2)
            group = Path(path.lstrip("/"))
            for folder, name in itertools.product(
                (group, *group.parents), files.get(controller, ())
            ):
                with contextlib.suppress(OSError, ValueError):  # not mounted here, or "max"
                    yield int((_CGROUPS / controller / folder / name).read_text())
