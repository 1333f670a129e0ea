"""Every job on a plan in compiled code, for arrays in host memory."""

from collections.abc import Sequence

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array, HostArray, Point
from trmanifold._ext.walk import Job, Plan, Walk
from trmanifold._kernels import layout as layouts
from trmanifold._kernels import threads
from trmanifold._kernels.layout import Layout

_BLOCK_BYTES = 24 * 2**10  # of hubs, which then stay in the first-level cache
_BLOCK_FIBRES = 32, 256
_BLOCK_SAMPLES = 4096
_CACHED_LEAF_BYTES = 2**19
CYCLES_PER_ROUND = 10**8  # between two looks for Ctrl-C
_SPARE_GRADIENT_BYTES = 2**27  # what threads may add to two copies of the gradient


def own(array: Array) -> HostArray:
    """Return an array in host memory as the extension takes it, seldom as a copy."""
    host = array if type(array) is np.ndarray else arrays.to_host(array)
    if host.dtype.byteorder != "=" and host.dtype.isnative:  # spelt out, as Zarr does
        host = host.view(host.dtype.char)
    return host if host.flags.aligned else host.copy()


def reserve(what: str, size: int) -> None:
    """Refuse the bytes that the extension is about to allocate, if they are too many."""
    checks.fits_in_memory(what, size, "Lower the rank.")


def _block_size(layout: Layout, itemsize: int) -> tuple[int, int]:
    """Return how many fibres and samples a block should hold at most."""
    fewest, most = _BLOCK_FIBRES
    left, count, right = layout.shapes[-1]
    # Leaves that stream through the cache evict the hubs anyway, and then longer passes pay.
    growth = 2 if left * count * right * itemsize > _CACHED_LEAF_BYTES else 1
    fibres = growth * _BLOCK_BYTES // (left * right * itemsize)
    return min(max(fibres, fewest), most), _BLOCK_SAMPLES


class CompiledWalker:
    """Shares the blocks out among threads, which compute on vectors of up to `widest` bytes."""

    def __init__(
        self,
        positions: HostArray,
        shape: Sequence[int],
        layout: Layout,
        like: Array,
        sort: bool,
        widest: int,
    ) -> None:
        parts, itemsize = 1 + arrays.is_complex(like), own(like).real.itemsize
        layout, samples = layout.in_real_form(parts), parts * len(positions)
        tiles, block = layouts.tiles(layout, samples) if sort else (), _block_size(layout, itemsize)
        plan = Plan(
            positions, shape, layout.arcs, tiles, *block, sort=sort, arranged=True, parts=parts
        )
        self.plan, self._layout, self._itemsize, self._widest = plan, layout, itemsize, widest
        self._cycles = plan.bounds @ layout.unit_costs  # of a gradient, up to each block
        self._idle: dict[tuple[Job, int, int], tuple[Walk, int]] = {}  # fresh memory would fault

    def sorted(self, numbers: Array) -> Array:
        return self.plan.sorted(own(numbers))

    def __call__(
        self, job: Job, line: list[Point], given: Array, weights: Array, scale: float
    ) -> tuple[Array, list[float], list[Array]]:
        key = job, len(line), threads.available()
        owned, idle = [[*map(own, term)] for term in line], self._idle.pop(key, None)
        walk, workers = idle or self._prepare(job, owned)
        walked = walk(owned, given, weights, scale, threads.better_alone(workers, self._cycles[-1]))
        self._idle[key] = walk, workers  # only now, so that another Python thread prepares its own
        return walked

    def thread_count(self) -> int:
        """Return as many threads as pay, and as the memory for their private gradients allows."""
        root, *others = (entries * self._itemsize for entries in self._layout.table_entries())
        affordable = (root + 2 * sum(others) + _SPARE_GRADIENT_BYTES) // sum(others)
        return max(min(threads.worth_using(self._cycles[-1]), affordable, len(self._cycles) - 1), 1)

    def _prepare(self, job: Job, line: list[list[HostArray]]) -> tuple[Walk, int]:
        rank, backwards = self._layout.rank, self._layout.backwards
        workers, terms = self.thread_count(), 1 + (len(line) - 1) * len(rank)
        self._check_memory(job, len(line) - 1, workers, terms)
        # Threads take consecutive blocks of equal cost, so they reach different slices of the root.
        shares = self._cycles[-1] * np.arange(1, workers) / workers
        cuts = [0, *self._cycles.searchsorted(shares).tolist(), len(self._cycles) - 1]
        dearest = (self._cycles[1:] - self._cycles[:-1]).max(initial=1) * terms
        per_round = int(CYCLES_PER_ROUND / dearest) + 1
        return Walk(self.plan, job, line, rank, backwards, self._widest, cuts, per_round), workers

    def _check_memory(self, job: Job, degree: int, workers: int, terms: int) -> None:
        """Count the tables, the products of a block, and for gradients their sums and results."""
        sums = (job >= Job.ADJOINT) + (job >= Job.HESSIAN)
        entries = workers * _BLOCK_FIBRES[0] * self._layout.node_entries() * (terms + sums)
        for level, (left, count, right) in enumerate(self._layout.shapes):
            held = 1 + degree * len(self._layout.arcs[level])
            copies = held + sums * (2 + workers if level else 2)
            entries += copies * count * left * (right + -right % 4)  # rows are padded
        reserve(f"Contracting cores of shapes {self._layout.shapes}", entries * self._itemsize)
