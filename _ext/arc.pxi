# Products down a level of a tree and their gradients, and the arcs that are merged that way.

cdef struct Level:
    const int32_t *parents
    const int32_t *rows
    Stack table, flipped  # its slices, and their transposes
    Stack nodes, node_sums  # products from the root down to here, and their gradients
    Stack gradient


cdef inline void descend(
    Level *level, Py_ssize_t first, Py_ssize_t count, const int32_t *counting, Vectors vectors
) noexcept nogil:
    """Compute `count` nodes from number `first` on: each is its parent times its slice."""
    multiply(
        count,
        pick(&level.nodes, counting),
        pick(&(level - 1).nodes, level.parents + first),
        pick(&level.table, level.rows + first),
        False,
        vectors,
    )


cdef inline void ascend(
    Level *level, Py_ssize_t first, Py_ssize_t count, const int32_t *counting, Vectors vectors
) noexcept nogil:
    """Add the sums of the same nodes to the gradients of their slices and of their parents."""
    cdef Stack *sums = pick(&level.node_sums, counting)
    cdef Stack *parents = pick(&(level - 1).nodes, level.parents + first)
    cdef Stack turned, gradient = picked(level.gradient, level.rows + first)
    if gradient.column_step == vectors.itemsize:
        turned = transposed(parents[0])
        multiply(count, &gradient, &turned, sums, True, vectors)
    else:  # it is stored by columns, which fill vectors better
        gradient, turned = transposed(gradient), transposed(sums[0])
        multiply(count, &gradient, &turned, parents, True, vectors)
    multiply(
        count,
        pick(&(level - 1).node_sums, level.parents + first),
        sums,
        pick(&level.flipped, level.rows + first),
        True,
        vectors,
    )


cdef inline void multiply(
    Py_ssize_t count, Stack *out, Stack *left, Stack *right, bint add, Vectors vectors
) noexcept nogil:
    if not micro_of(vectors.widest, vectors).multiply_small(count, out, left, right, add):
        micro_of(right.columns * vectors.itemsize, vectors).multiply(count, out, left, right, add)


cdef inline Stack *pick(Stack *stack, const int32_t *ids) noexcept nogil:
    """Like `picked`, but in place: a copy would cost as much as a small product."""
    stack.ids = ids
    return stack


cdef inline void clear(Stack stack, Py_ssize_t slices) noexcept nogil:
    memset(stack.data, 0, slices * stack.slice_step)


cdef struct Core:  # one of the caller's
    Py_ssize_t mode, size, left, right


@cython.final
@cython.internal
cdef class Arc:
    """Neighbouring cores, in real form, merged into the `table` of one level of a walk.

    Merging walks a full tree with a level, or link, for each core. Leaves are held transposed, so
    that a dot product with a hub is the trace; their links therefore run from the last core.
    """

    cdef list memory
    cdef Vectors vectors
    cdef Core *cores
    cdef Level *links
    cdef int32_t *counting
    cdef Stack table
    cdef Stack *parts  # room for a summand of each thread
    cdef Py_ssize_t length, sum_terms, running
    cdef bint leaf, backwards

    def __cinit__(self, Walk walk, Py_ssize_t level, tuple rank, bint backwards):
        cdef Py_ssize_t k, parts = walk.vectors.parts, terms = 1
        cdef Stack core, product
        cdef Level *link
        modes = walk.plan.arcs[level]
        self.memory, self.vectors, self.length = [], walk.vectors, len(modes)
        self.sum_terms = walk.sum_terms
        self.leaf, self.backwards = level == walk.depth - 1, backwards
        self.cores = <Core *>zeroed(self.memory, self.length * sizeof(Core))
        self.links = <Level *>zeroed(self.memory, self.length * sizeof(Level))
        self.parts = <Stack *>zeroed(self.memory, walk.threads * sizeof(Stack))
        for k, mode in enumerate(modes[::-1] if self.leaf else modes):
            link, terms = self.links + k, min(terms + walk.line_terms - 1, walk.terms)
            self.cores[k] = Core(mode, walk.plan.shape[mode], rank[mode], rank[mode + 1])
            core = self.oriented(shape_of(self.cores[k]))
            if self.leaf:
                core = transposed(core)
            core.columns *= parts
            if k or not (self.leaf or level == 0):
                core.rows *= parts
            elif self.leaf:
                core.slices *= parts
            if k and (core.rows != product.columns or core.slices >= (1 << 31) // product.slices):
                raise ValueError("The cores do not make a ring.")
            product.rows, product.columns = product.rows if k else core.rows, core.columns
            product.slices = core.slices * (product.slices if k else 1)
            form = walk.form(level) if k == self.length - 1 else PADDED
            link.table = link.nodes = self.stack(form, product, terms)
            if self.length > 1:
                link.node_sums = link.gradient = self.stack(form, product, self.sum_terms)
            if k:
                link.table = self.stack(PADDED, core, walk.line_terms)
                link.flipped = self.stack(PADDED, transposed(core), self.sum_terms)
                link.gradient = self.stack(PADDED, core, self.sum_terms)
                self.number(link)
        if self.leaf:  # as `dots` needs
            link.nodes = from_term(link.nodes, terms - 1)
            link.nodes.term_step *= -1
        self.links.table, self.table = self.links.nodes, link.nodes

    cdef Stack stack(self, Form form, Stack like, Py_ssize_t terms) except *:
        return allocate(
            self.memory, self.vectors, form, like.slices, terms, like.rows, like.columns
        )

    cdef number(self, Level *link):
        """List the parent and the slice of each node. The arc's last mode varies fastest."""
        cdef Py_ssize_t count = link.nodes.slices, above = (link - 1).nodes.slices
        cdef int32_t parent, row, node, size = link.table.slices
        cdef int32_t *ids = <int32_t *>zeroed(self.memory, 3 * count * sizeof(int32_t))
        self.counting, link.parents, link.rows = ids, ids + count, ids + 2 * count
        for parent in range(above):
            for row in range(size):
                node = row * above + parent if self.leaf else parent * size + row
                ids[node], ids[count + node], ids[2 * count + node] = node, parent, row

    cdef inline Stack oriented(self, Stack core) noexcept:
        return transposed(core) if self.backwards else core

    cdef inline Stack upright(self, Stack stack) noexcept:
        return transposed(stack) if self.leaf else stack

    cdef Stack view(self, Py_ssize_t k, matrix) except *:
        cdef Stack core = folded(matrix, self.cores[k].left, self.cores[k].right, self.vectors)
        if core.slices != self.cores[k].size:
            raise ValueError(f"The kernels expected a matrix of {self.cores[k].size} rows.")
        return self.oriented(core)

    cdef load(self, list line, Py_ssize_t running):
        """Fill the table from the unfoldings of each term. So many threads run, also to unload."""
        cdef Py_ssize_t k, term
        cdef Level *link
        cdef Stack real
        self.running = running
        for k in range(self.length):
            link = self.links + k
            for term in range(link.table.terms):
                matrix = line[term][self.cores[k].mode]
                real = self.upright(from_term(link.table, term))
                embed(real, self.view(k, matrix), self.vectors, self.running)
            if k:
                flip(link, self.vectors, 1)
                descend(link, 0, link.nodes.slices, self.counting, self.vectors)

    cdef unload(self, Stack *sums, Py_ssize_t count, list gradient, dtype, double scale):
        """Turn the sum of `count` gradients of the table into the last term of each core's."""
        cdef Py_ssize_t k, term, last = self.length - 1
        cdef Level *link
        if last and count == 1 and sums.column_step == self.vectors.itemsize:
            self.links[last].node_sums = sums[0]
        elif last:
            for term in range(self.sum_terms):
                for k in range(count):
                    self.parts[k] = from_term(sums[k], term)
                self.sum(from_term(self.links[last].node_sums, term), count, 1, False)
        for k in range(last, -1, -1):
            link = self.links + k
            if k:
                clear(link.gradient, link.gradient.slices)
                clear((link - 1).node_sums, (link - 1).node_sums.slices)
                ascend(link, 0, link.nodes.slices, self.counting, self.vectors)
            matrix = np.empty((self.cores[k].size, self.cores[k].left * self.cores[k].right), dtype)
            gradient[self.cores[k].mode] = matrix
            if last:
                self.extract(self.view(k, matrix), &link.gradient, 1, scale)
            else:
                self.extract(self.view(k, matrix), sums, count, scale)

    cdef void extract(self, Stack core, Stack *sums, Py_ssize_t count, double scale) noexcept:
        """Write the gradient in a core, given gradients in its real form: `embed`, transposed."""
        cdef Py_ssize_t i, j, k
        cdef Stack real, out
        for i in range(self.upright(sums[0]).rows // core.rows):
            for j in range(self.vectors.parts):
                for k in range(count):
                    real = self.upright(from_term(sums[k], self.sum_terms - 1))
                    self.parts[k] = quarter(real, core, self.vectors.parts, i, j)
                out = imaginary(core, i != j, self.vectors)
                self.sum(out, count, -scale if i > j else scale, i)

    cdef void sum(self, Stack out, Py_ssize_t count, double scale, bint add) noexcept:
        combine(out, self.parts, count, scale, add, self.vectors, self.running)


cdef Stack shape_of(Core core) except *:
    if not (0 < min(core.left, core.right) and max(core.left, core.right) <= 1 << 20):
        raise ValueError("The kernels cannot hold a core of such ranks.")
    return Stack(NULL, NULL, 0, core.size, 1, core.left, core.right, 0, 0, 0, 0)


cdef void flip(Level *level, Vectors vectors, Py_ssize_t threads) noexcept nogil:
    cdef Py_ssize_t term
    cdef Stack out, table
    for term in range(level.flipped.terms):
        out, table = transposed(from_term(level.flipped, term)), from_term(level.table, term)
        combine(out, &table, 1, 1, False, vectors, threads)
