/* Traces of products whose factors are sums of slices, as a part of micro.c.

   No two samples share a factor here, so each lane of a vector holds another sample. */

#define VECTORS (CHAIN_BYTES / VECTOR) /* that a block of samples fills */
#define HELD_COLUMNS (SUMS > 16 ? 4 : 2)

/* A batch of matrices of vectors, or of numbers. Steps are in numbers, and `plane` leads from an
   entry's real part to its imaginary part. */
typedef struct {
    real *data;
    ptrdiff_t row, column, item, plane;
} Lanes;

INLINE vector repeated(real number)
{
    return number - (vector){0};
}

INLINE Lanes turned(Lanes m)
{
    return (Lanes){m.data, m.column, m.row, m.item, m.plane};
}

INLINE Lanes from_entry(Lanes m, ptrdiff_t row, ptrdiff_t column, ptrdiff_t plane)
{
    m.data += row * m.row + column * m.column + plane * m.plane;
    return m;
}

/* Room for a block's matrices, each column by column. Advances `room`. */
INLINE Lanes taken(real **room, ptrdiff_t rows, ptrdiff_t columns, ptrdiff_t planes)
{
    ptrdiff_t item = rows * columns * LANES;
    *room += planes * VECTORS * item;
    return (Lanes){*room - planes * VECTORS * item, LANES, rows * LANES, item, VECTORS * item};
}

/* The same memory as one matrix, with a row for each item and a column for each of its entries. */
INLINE Lanes flattened(Lanes m)
{
    return (Lanes){m.data, m.item, LANES, 0, m.plane};
}

/* out = left @ right on a tile, or with `sign` 1 or -1, out += sign * left @ right. */
INLINE void lanes_tile(int rows, int columns, int numbers, ptrdiff_t count, ptrdiff_t inner,
                       Lanes out, Lanes left, Lanes right, real sign)
{
    for (; count--; out.data += out.item, left.data += left.item, right.data += right.item) {
        vector sums[4][HELD_COLUMNS] = {0};
        for (ptrdiff_t l = 0; l < inner; l++) {
            vector x[4];
            UNROLL for (int i = 0; i < rows; i++)
                x[i] = load(from_entry(left, i, l, 0).data);
            UNROLL for (int j = 0; j < columns; j++) {
                const real *at = from_entry(right, l, j, 0).data;
                vector y = numbers ? repeated(*at) : load(at);
                UNROLL for (int i = 0; i < rows; i++)
                    sums[i][j] += x[i] * y;
            }
        }
        UNROLL for (int j = 0; j < columns; j++) {
            real *column = from_entry(out, 0, j, 0).data;
            OPAQUE(column);
            UNROLL for (int i = 0; i < rows; i++) {
                vector *at = (vector *)(column + i * out.row);
                if (sign)
                    *at += sign * sums[i][j];
                else
                    *at = sums[i][j];
            }
        }
    }
}

/* out = (or +=) left @ right for `count` items. With `numbers`, `right` holds no vectors. */
static void lanes_multiply(ptrdiff_t planes, ptrdiff_t count, ptrdiff_t rows, ptrdiff_t inner,
                           ptrdiff_t columns, Lanes out, Lanes left, Lanes right, int numbers,
                           int add)
{
    for (ptrdiff_t i = 0, height; i < rows; i += height) {
        height = share(rows - i, 4);
        for (ptrdiff_t j = 0, width; j < columns; j += width) {
            width = share(columns - j, HELD_COLUMNS);
            for (int p = 0; p < planes; p++)
                for (int q = 0; q < planes; q++) {
                    Lanes o = from_entry(out, i, j, p ^ q), l = from_entry(left, i, 0, p),
                          r = from_entry(right, 0, j, q);
                    real sign = p && q ? -1 : p || add;
                    WITH_CONSTANT(R, height, 4, WITH_CONSTANT(C, width, HELD_COLUMNS,
                        numbers ? lanes_tile(R, C, 1, count, inner, o, l, r, sign)
                                : lanes_tile(R, C, 0, count, inner, o, l, r, sign)))
                }
        }
    }
}

/* Sets each matrix to the identity, times its samples' numbers if there are some. */
static void lanes_diagonal(Lanes m, ptrdiff_t size, ptrdiff_t planes, const real *numbers)
{
    memset(m.data, 0, planes * m.plane * sizeof(real));
    for (ptrdiff_t p = 0; p < (numbers ? planes : 1); p++)
        for (ptrdiff_t t = 0; t < VECTORS; t++)
            for (ptrdiff_t i = 0; i < size; i++)
                *(vector *)(from_entry(m, i, i, p).data + t * m.item) =
                    numbers ? load(numbers + (p * VECTORS + t) * LANES) : repeated(1);
}

static void chain_block(const Chain *chain, ptrdiff_t block, real *sums, real *room)
{
    const ptrdiff_t *sizes = chain->sizes, *ranks = chain->ranks;
    const ptrdiff_t order = chain->order, planes = chain->planes, span = VECTORS * LANES;
    real *numbers = (real *)chain->numbers + block * planes * span, *table = (real *)chain->tables;
    Lanes features = {(real *)chain->features + block * chain->features_per_sample * planes * span,
                      LANES, planes * span, 0, span};
    Lanes *slices = (Lanes *)room, *before = slices + order;
    room += order * CHAIN_BYTES / sizeof(real);

    Lanes product = taken(&room, ranks[0], ranks[0], planes);
    lanes_diagonal(product, ranks[0], planes, NULL);
    for (ptrdiff_t k = 0; k < order; k++) {
        ptrdiff_t width = ranks[k] * ranks[k + 1];
        slices[k] = taken(&room, ranks[k], ranks[k + 1], planes);
        lanes_multiply(planes, 1, VECTORS, sizes[k], width, flattened(slices[k]), features,
                       (Lanes){table, width * planes, planes, 0, 1}, 1, 0);
        features = from_entry(features, 0, sizes[k], 0);
        table += sizes[k] * width * planes;
        before[k] = product;
        if (!sums || k < order - 1) {
            product = k ? taken(&room, ranks[0], ranks[k + 1], planes) : slices[0];
            if (k)
                lanes_multiply(planes, VECTORS, ranks[0], ranks[k], ranks[k + 1], product,
                               before[k], slices[k], 0, 0);
        }
    }
    if (!sums) {
        for (ptrdiff_t t = 0; t < planes * VECTORS; t++) {
            vector trace = {0};
            for (ptrdiff_t i = 0; i < ranks[0]; i++)
                trace += load(from_entry(product, i, i, 0).data + t * product.item);
            *(vector *)(numbers + t * LANES) = trace;
        }
        return;
    }

    /* Three places serve all the way back: two for the products from the end, which take turns. */
    real *places[3] = {room};
    for (int i = 1; i < 3; i++)
        places[i] = places[i - 1] + chain->largest * chain->largest * planes * span;
    Lanes after = taken((real *[]){places[order % 2]}, ranks[0], ranks[0], planes);
    lanes_diagonal(after, ranks[0], planes, numbers);
    sums += (table - (real *)chain->tables) * LANES;
    for (ptrdiff_t k = order; k--;) {
        ptrdiff_t width = ranks[k] * ranks[k + 1];
        Lanes others = taken((real *[]){places[2]}, ranks[k], ranks[k + 1], planes);
        lanes_multiply(planes, VECTORS, ranks[k + 1], ranks[0], ranks[k], turned(others), after,
                       before[k], 0, 0);
        features = from_entry(features, 0, -sizes[k], 0);
        sums -= sizes[k] * width * planes * LANES;
        lanes_multiply(planes, 1, sizes[k], VECTORS, width,
                       (Lanes){sums, width * planes * LANES, planes * LANES, 0, LANES},
                       turned(features), flattened(others), 0, 1);
        if (k) {
            Lanes longer = taken((real *[]){places[k % 2]}, ranks[k], ranks[0], planes);
            lanes_multiply(planes, VECTORS, ranks[k], ranks[k + 1], ranks[0], longer, slices[k],
                           after, 0, 0);
            after = longer;
        }
    }
}

static void products(const Chain *chain, ptrdiff_t start, ptrdiff_t stop, char *sums, char *room)
{
    for (ptrdiff_t block = start; block < stop; block++)
        chain_block(chain, block, (real *)sums, (real *)room);
}
