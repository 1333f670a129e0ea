# The plan is part of the walk's module, so that a walk can trust it: nothing else can write to it.

from libc.math cimport log
from libc.stdint cimport uint64_t
from sorting cimport new_ids, stable_sort, table_rows

cdef enum:
    SHORTEST_RUNS = 4  # samples of a block per leaf, on average, from which runs pay
    LENGTHS = 64  # of fibres that are told apart in sorting
    WATCHED_SLOTS = 1 << 16
    HASHED_AT_ONCE = 256


@cython.final
@cython.auto_pickle(False)
cdef class Plan:
    """Samples sorted so that those with a common prefix of arcs share that prefix's product.

    Level j of the tree has a node for each distinct prefix of j + 1 arcs, and its last level is
    the samples. The samples under one node are a fibre. Blocks share no nodes, so they can be
    walked in any order. Every array is int32 and read-only.

    With 2 `parts` it plans the real form of a complex ring: see `quarter` in stacks.pxd.
    A `Walk` needs it `arranged`. Fibres then have an order of their own, and `hubs` names theirs.

    Attributes
    ----------
    order : (m,) array
        The caller's number of each sorted sample.
    rows : tuple of arrays
        For each level and node, the slice of that level's table.
    parents : tuple of arrays
        For each level between the first and last, each node's parent, counted within its block.
        On level 1 it is the root's slice instead, as the root's nodes need no computing.
    starts : (fibres + 1,) array
        The first sample of each fibre.
    bounds : (blocks + 1, levels) array
        The first node of each block on each level.
    """

    cdef readonly object order, starts, bounds
    cdef readonly tuple rows, parents
    cdef tuple shape, arcs
    cdef list sizes  # of the tables
    cdef int32_t[::1] hubs  # of each fibre: its node within its block, or its slice of the root
    # See `group_by_leaf`, and `ByLeaf` in micro.h.
    cdef int32_t[::1] run_bounds, run_starts, run_leaves, run_hubs, run_samples
    cdef Py_ssize_t count, depth, parts, block_fibres, block_samples

    def __cinit__(
        self, const int32_t[:, :] positions not None, shape, arcs, tiles,
        Py_ssize_t block_fibres, Py_ssize_t block_samples, *, bint sort,
        bint arranged=False, Py_ssize_t parts=1,
    ):
        self.run_bounds = self.hubs = None
        self.shape, self.arcs, self.parts = tuple(shape), tuple(map(tuple, arcs)), parts
        self.count, self.depth = parts * positions.shape[0], len(self.arcs)
        if self.depth < 2 or min(block_fibres, block_samples) < 1 or parts not in (1, 2):
            raise ValueError("A plan needs two arcs, and room for a sample in each block.")
        self.block_samples = min(block_samples, max(self.count, 1))
        self.block_fibres = min(block_fibres, self.block_samples)
        tables = [table_rows(positions, self.shape, arc) for arc in self.arcs]
        keys, self.sizes = map(list, zip(*tables))
        del tables
        if parts == 2:
            self.split_samples(keys)
        order = np.arange(self.count, dtype=np.int32)
        if sort:
            for key, size in zip(reversed(keys), reversed(self.sizes)):
                order = stable_sort(order, key, size)
            if tiles:
                order = stable_sort(order, cells(keys, self.sizes, tiles), math.prod(tiles))
        leaves = self.grow(keys, order, first_changes(keys, order))
        del keys
        if arranged:
            self.arrange(order, leaves)
        self.order, self.rows = frozen(order), (*self.rows, frozen(leaves)[:self.count])

    cdef split_samples(self, list keys):
        """Make each sample two, whose leaves give its real and its imaginary part."""
        cdef Py_ssize_t j, last = self.depth - 1
        self.sizes[last] *= 2
        if max(self.count, self.sizes[last]) >= 1 << 31:
            raise ValueError("A plan holds under 2³⁰ complex samples and slices. Shard them.")
        keys[last] *= 2
        for j in range(self.depth):
            keys[j] = keys[j].repeat(2)
        keys[last][1::2] += 1

    def sorted(self, array):
        """Return a real number for each sample in the plan's order, given the caller's numbers.

        Both halves of a complex sample get their own part of a complex number, or all of a weight.
        """
        cdef Vectors vectors = vectors_of(array, 16)
        cdef Py_ssize_t s, itemsize = vectors.itemsize, halved = self.parts - 1
        cdef Py_ssize_t part_step = (vectors.parts - 1) * itemsize
        cdef Stack given = view(array, 1, itemsize, False, min(vectors.parts, self.parts))
        cdef const int32_t[::1] order = self.order
        cdef char *number
        if given.slices != self.count >> halved:
            raise ValueError(f"The kernels expected {self.count >> halved} numbers.")
        result = np.empty(self.count, f"f{itemsize}")
        cdef char *out = numbers(result, self.count, itemsize)
        with nogil:
            for s in range(self.count):
                number = given.data + (order[s] >> halved) * given.slice_step
                move(out + s * itemsize, number + (order[s] & 1) * part_step, itemsize)
        return result

    cdef grow(self, list keys, const int32_t[::1] order, int32_t[::1] opens):
        """Build the tree from the first level on which each sample opens a node; return leaves."""
        cdef Py_ssize_t s, j, node, last = self.depth - 1, blocks = 0, fibres = 0, end = 0
        cdef int32_t[::1] nodes = np.zeros(self.depth, np.int32)
        with nogil:
            for s in range(self.count):
                fibres += opens[s] < last
                if s == end or fibres > self.block_fibres:
                    opens[s], fibres, end = -1, 1, s + self.block_samples
                    blocks += 1
                for j in range(max(opens[s], 0), last):
                    nodes[j] += 1

        rows = [new_ids(nodes[j]) for j in range(last)]
        parents = [new_ids(nodes[j] if j else 0) for j in range(last)]
        cdef int32_t[::1] starts = new_ids(nodes[last - 1] + 1), row, parent
        cdef int32_t[:, ::1] bounds = new_ids((blocks + 1) * self.depth).reshape(-1, self.depth)
        cdef const int32_t[::1] key, root = keys[0]
        cdef Py_ssize_t block, above
        for j in range(last):
            key, row, parent = keys[j], rows[j], parents[j]
            node = block = above = 0
            with nogil:
                for s in range(self.count):
                    if opens[s] > j:
                        continue
                    if opens[s] < 0:
                        bounds[block, j], bounds[block, last], above = node, s, -1
                        block += 1
                    above += opens[s] < j
                    row[node] = key[order[s]]
                    if j:
                        parent[node] = root[order[s]] if j == 1 else above
                    if j == last - 1:
                        starts[node] = s
                    node += 1
            bounds[blocks, j] = node
        bounds[blocks, last] = starts[nodes[last - 1]] = self.count

        key, row = keys[last], np.zeros(self.count + OVERRUN, np.int32)
        with nogil:
            for s in range(self.count):
                row[s] = key[order[s]]
        self.rows = tuple([frozen(ids) for ids in rows])
        self.parents = tuple([frozen(ids) for ids in parents])
        self.starts, self.bounds = frozen(starts.base), frozen(bounds.base)
        return row.base

    cdef arrange(self, int32_t[::1] order, int32_t[::1] leaves):
        """Sort each block's fibres by length, so that the processor foresees where each ends."""
        cdef const int32_t[:, ::1] bounds = self.bounds
        cdef const int32_t[::1] old = self.starts, roots = self.rows[0]
        cdef int32_t[::1] starts = new_ids(old.shape[0]), hubs = new_ids(old.shape[0])
        cdef int32_t[:, ::1] kept = new_ids(2 * self.block_samples).reshape(2, -1)
        cdef int32_t place[LENGTHS + 1]
        cdef Py_ssize_t last = self.depth - 1, block, first, stop, to, f, s, k
        with nogil:
            for block in range(bounds.shape[0] - 1):
                first, stop = bounds[block, last - 1], bounds[block + 1, last - 1]
                memset(place, 0, sizeof(place))
                for f in range(first, stop):
                    place[min(old[f + 1] - old[f], <int32_t>LENGTHS)] += 1
                for k in range(LENGTHS):
                    place[k + 1] += place[k]
                for f in range(first, stop):
                    k = min(old[f + 1] - old[f], <int32_t>LENGTHS) - 1
                    hubs[first + place[k]] = f
                    place[k] += 1
                to = old[first]
                memcpy(&kept[0, 0], &order[to], (old[stop] - to) * sizeof(int32_t))
                memcpy(&kept[1, 0], &leaves[to], (old[stop] - to) * sizeof(int32_t))
                for k in range(first, stop):
                    f, starts[k] = hubs[k], to
                    hubs[k] = roots[f] if last == 1 else f - first
                    for s in range(old[f] - old[first], old[f + 1] - old[first]):
                        order[to], leaves[to] = kept[0, s], kept[1, s]
                        to += 1
        starts[old.shape[0] - 1] = self.count
        self.hubs, self.starts = hubs, frozen(starts.base)

    cdef group_by_leaf(self):
        """List each block's samples again in runs that share a leaf, if those are long enough."""
        cdef const int32_t[:, ::1] bounds = self.bounds
        cdef Py_ssize_t last = self.depth - 1, blocks = bounds.shape[0] - 1, size = self.sizes[last]
        if self.run_bounds is not None or not 0 < SHORTEST_RUNS * size * blocks <= self.count:
            return
        cdef const int32_t[::1] starts = self.starts, leaves = self.rows[last]
        cdef int32_t[::1] place = new_ids(size), ends = new_ids(blocks + 1)
        cdef int32_t[::1] firsts = new_ids(size * blocks + 1), shared = new_ids(size * blocks)
        cdef int32_t[::1] hubs = new_ids(self.count), samples = new_ids(self.count)
        cdef Py_ssize_t block, leaf, f, s, runs = 0
        ends[0] = firsts[0] = 0
        for block in range(blocks):
            place[:] = 0
            for s in range(bounds[block, last], bounds[block + 1, last]):
                place[leaves[s]] += 1
            for leaf in range(size):
                if place[leaf]:
                    shared[runs], firsts[runs + 1] = leaf, firsts[runs] + place[leaf]
                    place[leaf] = firsts[runs]
                    runs += 1
            ends[block + 1] = runs
            for f in range(bounds[block, last - 1], bounds[block + 1, last - 1]):
                for s in range(starts[f], starts[f + 1]):
                    leaf = leaves[s]
                    hubs[place[leaf]], samples[place[leaf]] = self.hubs[f], s
                    place[leaf] += 1
        if self.run_bounds is None:  # or another thread was quicker, and may be using its own
            self.run_starts, self.run_leaves = firsts, shared
            self.run_hubs, self.run_samples, self.run_bounds = hubs, samples, ends


def count_distinct(const int32_t[:, :] positions not None, Py_ssize_t start, Py_ssize_t length):
    """Estimate how many distinct rows the cyclic run of `length` columns from `start` has.

    This is linear counting: rows hash to about as many slots as there are rows, and the share of
    slots left empty gives the count. Watching a fixed number of them keeps it in the cache.
    """
    cdef Py_ssize_t s, k, first = 0, count, column, slots = WATCHED_SLOTS
    cdef uint64_t mixed
    cdef uint64_t hashes[HASHED_AT_ONCE]
    cdef Py_ssize_t order = positions.shape[1]
    if not (0 <= start < order and 0 < length <= order):
        raise ValueError(f"{order} columns have no run of {length} from {start}.")
    taken = np.zeros(WATCHED_SLOTS + 1, np.uint8)
    cdef unsigned char[::1] flags = taken
    while slots < positions.shape[0]:
        slots *= 2
    with nogil:
        while first < positions.shape[0]:
            count = min(<Py_ssize_t>HASHED_AT_ONCE, positions.shape[0] - first)
            memset(hashes, 1, sizeof(hashes))
            for k in range(length):
                column = (start + k) % order
                for s in range(count):
                    hashes[s] = (hashes[s] + positions[first + s, column]) * 0x9E3779B97F4A7C15ULL
            for s in range(count):
                mixed = ((hashes[s] ^ hashes[s] >> 32) * 0xD6E8FEB86659FD93ULL) >> 32
                flags[min(<Py_ssize_t>(mixed & (slots - 1)), <Py_ssize_t>WATCHED_SLOTS)] = 1
            first += count
    cdef double filled = np.count_nonzero(taken[:WATCHED_SLOTS].view(bool))
    return -slots * log(1 - filled / (WATCHED_SLOTS + 1))


cdef frozen(array):
    return np.asarray(memoryview(array).toreadonly())


cdef cells(list keys, list sizes, tiles):
    """Return the number of the combination of tiles that each sample falls in."""
    if len(tiles) != len(keys) or min(tiles) < 1 or math.prod(tiles) >= 1 << 31:
        raise ValueError(f"The tables cannot be cut into {tiles} tiles.")
    cdef int32_t[::1] key, result = np.zeros(len(keys[0]), np.int32)
    cdef Py_ssize_t s
    cdef int32_t count
    cdef double share
    for key, size, count in zip(keys, sizes, tiles):
        share = count / <double>size
        with nogil:
            for s in range(key.shape[0] if count > 1 else 0):
                result[s] = result[s] * count + min(<int32_t>(key[s] * share), count - 1)
    return result


cdef first_changes(list keys, const int32_t[::1] order):
    """Return the first level on which each sample differs from the one before it."""
    cdef Py_ssize_t s
    cdef int32_t level, row, before = 0
    cdef int32_t[::1] key, result = np.full(order.shape[0], len(keys) - 1, np.int32)
    for level in range(len(keys) - 2, -1, -1):
        key = keys[level]
        with nogil:
            for s in range(order.shape[0]):
                row = key[order[s]]
                result[s] += (row != before) * (level - result[s])
                before = row
    return result


cdef inline void move(char *to, const char *source, Py_ssize_t itemsize) noexcept nogil:
    if itemsize == 8:
        memcpy(to, source, 8)
    else:
        memcpy(to, source, 4)
