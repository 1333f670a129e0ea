/* The micro-kernels of micro.h, for one ITEMSIZE and one VECTOR size, both in bytes.

   The build compiles this file once per pair. Ranks are run-time values: each kernel switches to
   a copy of its loop in which the tile size is a constant, so that the tile lives in registers. */
#include "micro.h"

#include <stdlib.h>
#include <string.h>
#if VECTOR == 64
#include <immintrin.h>
#endif

#if ITEMSIZE == 8
typedef double real;
#else
typedef float real;
#endif
typedef real vector __attribute__((vector_size(VECTOR), aligned(sizeof(real)), may_alias));
typedef real vector16 __attribute__((vector_size(16)));
typedef real vector32 __attribute__((vector_size(32)));

#define LANES (VECTOR / ITEMSIZE)
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 24")

/* Stops the compiler from keeping a register for each offset from `pointer`, and running out. */
#define OPAQUE(pointer) __asm__("" : "+r"(pointer))

/* What fits in 32 registers, or in 16. */
#if VECTOR == 64 || defined __aarch64__
#define REGISTERS 32
#else
#define REGISTERS 16
#endif
#define SUMS (REGISTERS * 3 / 4) /* of a tile of a product */
#define HELD_VECTORS 10 /* of a hub, beside the sums of a group */
#define STRIP_VECTORS 14
#define LINE_TERMS 12 /* of a product of polynomials, and of its second factor */
#define FACTOR_TERMS 4

#define GROUP 4 /* samples of a fibre whose dot products are taken together */
#define AHEAD (OVERRUN + 1 - GROUP)
#define FAR_BYTES (1 << 19) /* of a table that outgrows the second-level cache */
#define TILE_ROWS 8
#define TILE_VECTORS 4

/* Runs `call` with N a constant equal to `value`, if that is from 1 to `limit`. */
#define CASE(n, N, limit, call) case n: if (n <= (limit)) { enum { N = n }; call; } break;
#define WITH_CONSTANT(N, value, limit, call)                                                    \
    switch (value) {                                                                            \
        CASE(1, N, limit, call) CASE(2, N, limit, call) CASE(3, N, limit, call)                 \
        CASE(4, N, limit, call) CASE(5, N, limit, call) CASE(6, N, limit, call)                 \
        CASE(7, N, limit, call) CASE(8, N, limit, call) CASE(9, N, limit, call)                 \
        CASE(10, N, limit, call) CASE(11, N, limit, call) CASE(12, N, limit, call)              \
        CASE(13, N, limit, call) CASE(14, N, limit, call)                                       \
    }

/* The size of one of the fewest pieces, all nearly equal and at most `limit`, that make `whole`. */
INLINE ptrdiff_t share(uint32_t whole, uint32_t limit)
{
    return whole <= limit ? whole : (whole - 1) / ((whole + limit - 1) / limit) + 1;
}

INLINE ptrdiff_t least(ptrdiff_t a, ptrdiff_t b)
{
    return a < b ? a : b;
}

/* All that a loop needs of a stack to find its items. */
typedef struct {
    uintptr_t origin; /* of slice 0, which the stack need not hold */
    ptrdiff_t step;
    const int32_t *ids;
    int far; /* and so worth fetching ahead */
} Items;

INLINE Items items(const Stack *stack, ptrdiff_t offset)
{
    uintptr_t origin = (uintptr_t)stack->data + offset - stack->first * stack->slice_step;
    int far = stack->slices * stack->slice_step > FAR_BYTES;
    return (Items){origin, stack->slice_step, stack->ids, far};
}

INLINE char *item(Items items, ptrdiff_t t)
{
    char *address = (char *)(items.origin + items.ids[t] * items.step);
    OPAQUE(address);
    return address;
}

INLINE void fetch(Items items, ptrdiff_t t, ptrdiff_t bytes)
{
    const char *address = item(items, t);
    for (ptrdiff_t at = 0; at < bytes; at += 64)
        __builtin_prefetch(address + at);
}

/* Reads a vector once. GCC would rather read it again for each use, and loads are the limit. */
INLINE vector load(const void *address)
{
    vector value = *(const vector *)address;
#ifdef __x86_64__
    __asm__("" : "+v"(value));
#endif
    return value;
}

/* Adds the halves of v until 16 bytes remain. */
INLINE vector16 fold(vector v)
{
#if VECTOR == 64
    union { vector whole; vector32 half[2]; } wide = {v};
    union { vector32 whole; vector16 half[2]; } narrow = {wide.half[0] + wide.half[1]};
    return narrow.half[0] + narrow.half[1];
#elif VECTOR == 32
    union { vector whole; vector16 half[2]; } narrow = {v};
    return narrow.half[0] + narrow.half[1];
#else
    return v;
#endif
}

/* Whole vectors are paired before they are folded where that takes fewer instructions. */
#if VECTOR == 64
typedef vector paired;
#define BEFORE_PAIRS(v) (v)
#define AFTER_PAIRS(v) fold(v)
#else
typedef vector16 paired;
#define BEFORE_PAIRS(v) fold(v)
#define AFTER_PAIRS(v) (v)
#endif

/* In every 16 bytes, the sums of neighbouring lanes: those of x, then those of y. */
INLINE paired pairs(paired x, paired y)
{
#if VECTOR == 64 && ITEMSIZE == 4
    return _mm512_shuffle_ps(x, y, 0x88) + _mm512_shuffle_ps(x, y, 0xdd);
#elif VECTOR == 64
    return _mm512_unpacklo_pd(x, y) + _mm512_unpackhi_pd(x, y);
#elif ITEMSIZE == 4
    return (vector16){x[0], x[2], y[0], y[2]} + (vector16){x[1], x[3], y[1], y[3]};
#else
    return (vector16){x[0], y[0]} + (vector16){x[1], y[1]};
#endif
}

/* The sum of the lanes of each of the first few of `count` vectors, which share their shuffles. */
enum { AT_ONCE = 16 / ITEMSIZE };
INLINE vector16 some_totals(const int count, const vector *v)
{
#define READY(k) BEFORE_PAIRS(v[least(k, count - 1)])
    paired sums = pairs(READY(0), READY(1));
    if (ITEMSIZE == 4)
        sums = pairs(sums, pairs(READY(2), READY(3)));
    return AFTER_PAIRS(sums);
}

/* out[j * step] = the sum of the lanes of v[j], for j < count. */
INLINE void totals(const int count, const vector *v, real *out, const ptrdiff_t step)
{
    UNROLL for (int j = 0; j < count; j += AT_ONCE) {
        const vector16 sums = some_totals(count - j, v + j);
        const int found = least(AT_ONCE, count - j);
        if (__builtin_constant_p(step) && step == 1 && found == AT_ONCE)
            memcpy(out + j, &sums, 16);
        else
            UNROLL for (int k = 0; k < found; k++)
                out[(j + k) * step] = sums[k];
    }
}

/* One tile of a batch of products: offsets into the slices, and how many terms to sum over. */
typedef struct {
    const Stack *out, *left, *right;
    ptrdiff_t count, terms, out_offset, left_offset, right_offset;
    int add, first; /* later tiles find their slices in the cache */
} Tile;

/* A column of the left matrix and a row of the right one, in few enough registers. */
typedef struct {
    const char *upper, *lower, *row;
    ptrdiff_t down, down_thrice, across, next_row;
} Outer;

/* Adds their outer product to `sum`, and moves on to the next. */
INLINE void add_outer(const int rows, const int vectors, vector sum[][TILE_VECTORS], Outer *o)
{
    vector row[TILE_VECTORS], column[TILE_ROWS];
    UNROLL for (int n = 0; n < rows * vectors; n++) { /* the shorter side stays in registers */
        const int i = rows < vectors ? n % rows : n / vectors;
        const int v = rows < vectors ? n / rows : n % vectors;
        const ptrdiff_t offset = i % 4 == 3 ? o->down_thrice : i % 4 * o->down;
        if (i == 0)
            row[v] = load(o->row + v * VECTOR);
        if (v == 0)
            column[i] = *(const real *)((i < 4 ? o->upper : o->lower) + offset) - (vector){0};
        sum[i][v] += column[i] * row[v];
    }
    o->upper += o->across, o->lower += o->across, o->row += o->next_row;
    OPAQUE(o->upper);
    OPAQUE(o->row);
    if (rows > 4)
        OPAQUE(o->lower);
}

INLINE void multiply_tile(const int rows, const int vectors, const ptrdiff_t terms, const int add,
                          const Tile *tile)
{
    const Items out = items(tile->out, tile->out_offset);
    const Items left = items(tile->left, tile->left_offset);
    const Items right = items(tile->right, tile->right_offset);
    const ptrdiff_t count = tile->count, inner = tile->left->columns, out_row = tile->out->row_step;
    Outer o = {.down = tile->left->row_step, .down_thrice = 3 * tile->left->row_step,
               .across = tile->left->column_step, .next_row = tile->right->row_step};
    const ptrdiff_t height = inner * o.next_row;
    const int fetching = tile->first * (right.far + 2 * out.far); /* two flags, one register */
    OPAQUE(o.down_thrice);
    for (ptrdiff_t t = 0; t < count;) {
        vector sum[TILE_ROWS][TILE_VECTORS];
        char *c = item(out, t), *stored = c;
        UNROLL for (int i = 0; i < rows; i++, stored += out_row) {
            OPAQUE(stored);
            UNROLL for (int v = 0; v < vectors; v++) {
                sum[i][v] = (vector){0};
                if (add)
                    sum[i][v] = ((vector *)stored)[v];
            }
        }
        do { /* siblings add to one parent, and stores are dear */
            const char *a = item(left, t), *b = item(right, t);
            if (fetching && t + 2 < count) {
                if (fetching & 1)
                    fetch(right, t + 2, height);
                if (fetching & 2 && out.ids[t + 2] != out.ids[t + 1])
                    fetch(out, t + 2, rows * out_row);
            }
            for (ptrdiff_t term = terms;; a += tile->left->term_step, b -= tile->right->term_step) {
                o.upper = a, o.lower = a + 4 * o.down, o.row = b;
                const char *end = b + height;
                do
                    add_outer(rows, vectors, sum, &o);
                while (o.row != end);
                if (!--term)
                    break;
            }
        } while (++t < count && add && out.ids[t] == out.ids[t - 1]);
        UNROLL for (int i = 0; i < rows; i++, c += out_row) {
            OPAQUE(c);
            UNROLL for (int v = 0; v < vectors; v++)
                ((vector *)c)[v] = sum[i][v];
        }
    }
}

/* A function per tile size, as within one large function the inner loops lose their registers. */
#define DEFINE_TILE(rows, vectors)                                                              \
    static void tile_##rows##_##vectors(const Tile *tile)                                       \
    {                                                                                           \
        if (rows * vectors > SUMS)                                                              \
            return;                                                                             \
        if (tile->terms > 1)                                                                    \
            multiply_tile(rows, vectors, tile->terms, tile->add, tile);                         \
        else if (tile->add)                                                                     \
            multiply_tile(rows, vectors, 1, 1, tile);                                           \
        else                                                                                    \
            multiply_tile(rows, vectors, 1, 0, tile);                                           \
    }
#define NAME_TILE(rows, vectors) tile_##rows##_##vectors,
#define EACH_HEIGHT(DO, v) DO(1, v) DO(2, v) DO(3, v) DO(4, v) DO(5, v) DO(6, v) DO(7, v) DO(8, v)
#define EACH_TILE(DO) EACH_HEIGHT(DO, 1) EACH_HEIGHT(DO, 2) EACH_HEIGHT(DO, 3) EACH_HEIGHT(DO, 4)

EACH_TILE(DEFINE_TILE)
static __typeof__(tile_1_1) *const tiles[] = {EACH_TILE(NAME_TILE)};

/* Products of long polynomials. The sums are one vector of every term, so that each number that is
   loaded serves several. */
INLINE void convolve(const int left_terms, const int right_terms, const Tile *tile)
{
    const Stack out = *tile->out, left = *tile->left, right = *tile->right;
    for (ptrdiff_t t = 0; t < tile->count; t++)
        for (ptrdiff_t row = 0; row < left.rows; row++)
            for (ptrdiff_t at = 0; at < right.columns * ITEMSIZE; at += VECTOR) {
                const char *a = item(items(&left, row * left.row_step), t);
                const char *b = item(items(&right, at), t);
                const char *end = b + left.columns * right.row_step;
                vector sum[LINE_TERMS] = {0}, held[FACTOR_TERMS];
                do {
                    const char *term = a;
                    UNROLL for (int l = 0; l < right_terms; l++)
                        held[l] = load(b + l * right.term_step);
                    UNROLL for (int j = 0; j < left_terms; j++, term += left.term_step) {
                        OPAQUE(term);
                        UNROLL for (int l = 0; l < right_terms; l++)
                            sum[j + l] += *(const real *)term * held[l];
                    }
                    a += left.column_step, b += right.row_step;
                } while (b != end);
                char *c = item(items(&out, row * out.row_step + at), t);
                UNROLL for (int j = 1; j < left_terms + right_terms; j++, c += out.term_step) {
                    OPAQUE(c);
                    *(vector *)c = sum[j - 1];
                }
            }
}

#define DEFINE_CONVOLVE(R)                                                                      \
    static void convolve_##R(const Tile *tile)                                                  \
    {                                                                                           \
        WITH_CONSTANT(L, tile->left->terms, LINE_TERMS + 1 - R, convolve(L, R, tile))           \
    }
DEFINE_CONVOLVE(2) DEFINE_CONVOLVE(3) DEFINE_CONVOLVE(4)
static __typeof__(convolve_2) *const convolutions[] = {convolve_2, convolve_3, convolve_4};

/* Whether `terms` are all those of a product, and few enough to stay in registers. */
INLINE int is_whole_line(ptrdiff_t terms, const Stack *left, const Stack *right)
{
    return terms == left->terms + right->terms - 1 && terms <= LINE_TERMS && right->terms > 1 &&
           right->terms <= FACTOR_TERMS;
}

static void multiply(ptrdiff_t count, const Stack *out, const Stack *left, const Stack *right,
                     int add)
{
    static const int tallest[] = {0, TILE_ROWS, SUMS == 24 ? TILE_ROWS : 6, SUMS / 3, SUMS / 4};
    Tile tile = {out, left, right, count, .add = add, .first = 1};
    if (!add && out->terms > 4 && is_whole_line(out->terms, left, right)) {
        convolutions[right->terms - 2](&tile);
        return;
    }
    for (ptrdiff_t power = 0; power < out->terms; power++) {
        ptrdiff_t lowest = power - least(power, right->terms - 1); /* of the left terms */
        tile.terms = least(power + 1, left->terms) - lowest;
        /* Right to left and top to bottom: where rows are packed, whatever a row's last vector
           spills into the next row is overwritten later. */
        for (ptrdiff_t column = (right->columns + LANES - 1) / LANES; column > 0;) {
            ptrdiff_t vectors = share(column, TILE_VECTORS);
            column -= vectors;
            for (ptrdiff_t row = 0, rows; row < left->rows; row += rows) {
                rows = share(left->rows - row, tallest[vectors]);
                tile.out_offset = power * out->term_step + row * out->row_step + column * VECTOR;
                tile.left_offset = lowest * left->term_step + row * left->row_step;
                tile.right_offset = (power - lowest) * right->term_step + column * VECTOR;
                tiles[TILE_ROWS * (vectors - 1) + rows - 1](&tile);
                tile.first = 0;
            }
        }
    }
}

#if VECTOR == 64
/* A whole matrix of 4 × 4 fills one vector or two, and shuffles then replace most loads. */
enum { SQUARE = 16 / LANES, ROW = 4 * ITEMSIZE };
#if ITEMSIZE == 8
typedef int64_t lane;
#define PICKED(mask, matrix, lanes) _mm512_maskz_permutex2var_pd(mask, matrix[0], lanes, matrix[1])
#define IN_EVERY_ROW(address) _mm512_broadcast_f64x4(_mm256_loadu_pd((const real *)(address)))
#else
typedef int32_t lane;
#define PICKED(mask, matrix, lanes) _mm512_maskz_permutexvar_ps(mask, lanes, matrix[0])
#define IN_EVERY_ROW(address) _mm512_broadcast_f32x4(_mm_loadu_ps((const real *)(address)))
#endif

INLINE void multiply_squares(const int inner, const int add, const Tile *tile)
{
    const Items out = items(tile->out, 0), left = items(tile->left, 0);
    const Items right = items(tile->right, 0);
    const ptrdiff_t count = tile->count;
    const unsigned present = (1 << 4 * tile->left->rows) - 1;
    union { lane each[16]; __m512i vectors[SQUARE]; } columns[4]; /* of left, in every column */
    for (int k = 0; k < inner; k++)
        for (int e = 0; e < 16; e++)
            columns[k].each[e] =
                (e / 4 * tile->left->row_step + k * tile->left->column_step) / ITEMSIZE;
    for (ptrdiff_t t = 0; t < count;) {
        vector *c = (vector *)item(out, t), sum[SQUARE], a[SQUARE];
        UNROLL for (int v = 0; v < SQUARE && add; v++)
            sum[v] = c[v];
        do {
            const vector *stored = (vector *)item(left, t);
            const char *b = item(right, t);
            UNROLL for (int v = 0; v < SQUARE; v++)
                a[v] = load(stored + v);
            UNROLL for (int v = 0; v < SQUARE; v++) {
#define TERM(k) PICKED(present >> v * LANES, a, columns[k].vectors[v]) * IN_EVERY_ROW(b + k * ROW)
                vector product = TERM(0);
                UNROLL for (int k = 1; k < inner; k++)
                    product += TERM(k);
                if (add)
                    product += sum[v];
                sum[v] = product;
            }
        } while (++t < count && add && out.ids[t] == out.ids[t - 1]);
        UNROLL for (int v = 0; v < SQUARE; v++)
            c[v] = sum[v];
    }
}

INLINE int is_square(const Stack *stack)
{
    return stack->rows <= 4 && stack->columns <= 4 && labs(stack->term_step) == 4 * ROW;
}
#endif

static int multiply_small(ptrdiff_t count, const Stack *out, const Stack *left, const Stack *right,
                          int add)
{
#if VECTOR == 64
    const Tile tile = {out, left, right, .count = count};
    if (out->terms == 1 && is_square(out) && is_square(left) && out->row_step == ROW &&
        right->row_step == ROW) {
        WITH_CONSTANT(K, left->columns, 4,
                      add ? multiply_squares(K, 1, &tile) : multiply_squares(K, 0, &tile))
        return 1;
    }
#endif
    return 0;
}

/* A batch of dot products. */
typedef struct {
    Fibres fibres;
    Items hubs, leaves;
    real *out;
    ptrdiff_t out_step; /* in numbers */
    ptrdiff_t term_step;
    const real *next; /* what the caller reads next */
} Dots;

/* A group of samples shares the loads of its hub, and the shuffles that sum a vector's lanes. */
INLINE void grouped_dots(const int group, const int unrolled, const ptrdiff_t vectors,
                         const Dots *dots)
{
    const int holds = group > 1 ? least(unrolled, HELD_VECTORS) : 1;
    /* Two sums halve the wait for a long one. Short ones must round as they do in `fit`. */
    const int splits = group == 1 && unrolled > FITTED_VECTORS(VECTOR);
    const Dots d = *dots;
    real *out = d.out - d.fibres.starts[0];
    for (ptrdiff_t f = 0; f < d.fibres.count; f++) {
        const vector *hub = (vector *)item(d.hubs, f);
        vector held[HELD_VECTORS];
        UNROLL for (int v = 0; v < holds; v++)
            held[v] = hub[v];
        ptrdiff_t s = d.fibres.starts[f], stop = d.fibres.starts[f + 1];
        do {
            const vector *leaf[GROUP];
            vector sum[GROUP], odd = {0}, x = held[0];
            if (d.leaves.far)
                for (int j = 0; j < group; j++)
                    fetch(d.leaves, s + j + AHEAD, vectors * VECTOR);
            UNROLL for (int j = 0; j < group; j++) {
                leaf[j] = (vector *)item(d.leaves, s + j);
                sum[j] = x * leaf[j][0];
            }
            UNROLL for (int v = 1; v < unrolled; v++) {
                if (v < holds)
                    x = held[v];
                else
                    x = load(hub + v);
                if (splits && v % 2)
                    odd += x * leaf[0][v];
                else
                    UNROLL for (int j = 0; j < group; j++)
                        sum[j] += x * leaf[j][v];
            }
            for (ptrdiff_t v = unrolled; v < vectors; v++) {
                x = load(hub + v);
                UNROLL for (int j = 0; j < group; j++)
                    sum[j] += x * leaf[j][v];
            }
            if (splits)
                sum[0] += odd;
            totals(group, sum, out + s, 1);
            __builtin_prefetch(d.next + s);
        } while ((s += group) < stop);
    }
}

#define DEFINE_DOTS(name, group)                                                                \
    static void name(ptrdiff_t vectors, const Dots *dots)                                       \
    {                                                                                           \
        WITH_CONSTANT(V, vectors, STRIP_VECTORS, grouped_dots(group, V, V, dots))               \
        if (vectors > STRIP_VECTORS)                                                            \
            grouped_dots(group, STRIP_VECTORS, vectors, dots);                                  \
    }
DEFINE_DOTS(dots_singly, 1)
DEFINE_DOTS(dots_in_groups, GROUP)

/* Every coefficient in one pass, in which each term that is loaded serves several. */
INLINE void line_dots(const int group, const int hub_terms, const int leaf_terms, const Dots *dots)
{
    const int terms = hub_terms + leaf_terms - 1, held_terms = group > 1 ? hub_terms : leaf_terms;
    const Dots d = *dots;
    const ptrdiff_t step = d.term_step;
    real *out = d.out - d.fibres.starts[0];
    for (ptrdiff_t f = 0; f < d.fibres.count; f++)
        for (ptrdiff_t s = d.fibres.starts[f]; s < d.fibres.starts[f + 1]; s += group) {
            const char *hub = item(d.hubs, f), *end = hub + d.fibres.bytes, *leaf[GROUP];
            vector sum[GROUP][LINE_TERMS], held[LINE_TERMS];
            UNROLL for (int j = 0; j < group; j++) {
                leaf[j] = item(d.leaves, s + j);
                UNROLL for (int power = 0; power < terms; power++)
                    sum[j][power] = (vector){0};
            }
            do { /* One side is held in registers, and the other passes by. */
                UNROLL for (int k = 0; k < held_terms; k++)
                    held[k] = load(group > 1 ? hub + k * step : leaf[0] - k * step);
                UNROLL for (int l = 0; l <= terms - held_terms; l++)
                    UNROLL for (int j = 0; j < group; j++) {
                        vector x = load(group > 1 ? leaf[j] - l * step : hub + l * step);
                        UNROLL for (int k = 0; k < held_terms; k++)
                            sum[j][k + l] += held[k] * x;
                    }
                UNROLL for (int j = 0; j < group; j++) {
                    leaf[j] += VECTOR;
                    OPAQUE(leaf[j]);
                }
                hub += VECTOR;
                OPAQUE(hub);
            } while (hub < end);
            UNROLL for (int j = 0; j < group; j++)
                totals(terms, sum[j], out + s + j, d.out_step);
        }
}

#define DEFINE_LINE(L)                                                                          \
    static void line_dots_##L(ptrdiff_t hub_terms, int grouped, const Dots *dots)               \
    {                                                                                           \
        if (grouped && hub_terms <= 4 && hub_terms + L <= 7)                                    \
            WITH_CONSTANT(H, hub_terms, 4 - (L == 4), line_dots(H + L > 5 ? 2 : 3, H, L, dots)) \
        else                                                                                    \
            WITH_CONSTANT(H, hub_terms, LINE_TERMS + 1 - L, line_dots(1, H, L, dots))           \
    }
DEFINE_LINE(2) DEFINE_LINE(3) DEFINE_LINE(4)
static __typeof__(line_dots_2) *const lines[] = {line_dots_2, line_dots_3, line_dots_4};

static void dots(const Fibres *fibres, const Stack *hubs, const Stack *leaves, ptrdiff_t start,
                 ptrdiff_t stop, char *out, ptrdiff_t out_step, const char *next)
{
    const int grouped = fibres->starts[fibres->count] - fibres->starts[0] >= GROUP * fibres->count;
    Dots d = {*fibres, items(hubs, 0), items(leaves, 0), (real *)out, out_step / ITEMSIZE,
              hubs->term_step, (const real *)next - fibres->starts[0]};
    if (start == 0 && is_whole_line(stop, hubs, leaves)) {
        lines[leaves->terms - 2](hubs->terms, grouped, &d);
        return;
    }
    for (ptrdiff_t power = start; power < stop; power++, d.out += d.out_step) {
        /* The sum over terms is one long dot product. */
        ptrdiff_t lowest = power - least(power, leaves->terms - 1);
        ptrdiff_t further = least(power, hubs->terms - 1) - lowest;
        ptrdiff_t vectors = (further * d.term_step + fibres->bytes) / VECTOR;
        d.hubs = items(hubs, lowest * d.term_step);
        d.leaves = items(leaves, (lowest - power) * d.term_step);
        (grouped ? dots_in_groups : dots_singly)(vectors, &d);
    }
}

/* The operands of `spread`, for one strip of their entries. */
typedef struct {
    Fibres fibres;
    Items hubs, leaves, hub_sums, leaf_sums;
    const real *slopes;
    const int32_t *samples; /* where the slopes are, if they are not in order */
    int add;
} Strip;

enum { GATHER = 1, SCATTER = 2, INDIRECT = 4 };

/* A strip of a hub, of its sum or of both stays in registers for the length of their fibre. */
INLINE void spread_strip(const int vectors, const int mode, const Strip *strip)
{
    const Strip p = *strip;
    for (ptrdiff_t f = 0; f < p.fibres.count; f++) {
        vector *stored_hub = mode & SCATTER ? (vector *)item(p.hubs, f) : NULL;
        vector *stored_sum = mode & GATHER ? (vector *)item(p.hub_sums, f) : NULL;
        vector hub[STRIP_VECTORS], sum[STRIP_VECTORS];
        UNROLL for (int v = 0; v < vectors; v++) {
            hub[v] = sum[v] = (vector){0};
            if (mode & SCATTER)
                hub[v] = stored_hub[v];
        }
        ptrdiff_t s = p.fibres.starts[f], stop = p.fibres.starts[f + 1];
        do {
            const real slope = p.slopes[mode & INDIRECT ? p.samples[s] : s];
            if (mode & GATHER) {
                const vector *leaf = (vector *)item(p.leaves, s);
                UNROLL for (int v = 0; v < vectors; v++)
                    sum[v] += slope * leaf[v];
            }
            if (mode & SCATTER) {
                vector *leaf_sum = (vector *)item(p.leaf_sums, s);
                if (p.leaf_sums.far)
                    fetch(p.leaf_sums, s + AHEAD, vectors * VECTOR);
                UNROLL for (int v = 0; v < vectors; v++)
                    leaf_sum[v] += slope * hub[v];
            }
        } while (++s < stop);
        if (!(mode & GATHER))
            continue;
        if (p.add)
            UNROLL for (int v = 0; v < vectors; v++)
                sum[v] += stored_sum[v];
        UNROLL for (int v = 0; v < vectors; v++)
            stored_sum[v] = sum[v];
    }
}

#define DEFINE_STRIPS(name, mode, limit)                                                        \
    static __attribute__((noinline)) void name(Strip p)                                         \
    {                                                                                           \
        for (ptrdiff_t left = p.fibres.bytes / VECTOR, vectors; left; left -= vectors) {        \
            vectors = share(left, limit);                                                       \
            WITH_CONSTANT(V, vectors, limit, spread_strip(V, mode, &p))                         \
            p.hubs.origin += vectors * VECTOR, p.hub_sums.origin += vectors * VECTOR;           \
            p.leaves.origin += vectors * VECTOR, p.leaf_sums.origin += vectors * VECTOR;        \
        }                                                                                       \
    }
DEFINE_STRIPS(gather, GATHER, STRIP_VECTORS)
DEFINE_STRIPS(gather_indirect, GATHER | INDIRECT, STRIP_VECTORS)
DEFINE_STRIPS(scatter, SCATTER, STRIP_VECTORS)
DEFINE_STRIPS(gather_and_scatter, GATHER | SCATTER, SHORT_VECTORS)

static void spread(const Fibres *fibres, const ByLeaf *by_leaf, const Stack *hubs,
                   const Stack *leaves, const Stack *hub_sums, const Stack *leaf_sums,
                   const char *slopes, int add)
{
    Strip p = {*fibres, items(hubs, 0), items(leaves, 0), items(hub_sums, 0), items(leaf_sums, 0),
               (const real *)slopes - fibres->starts[0], NULL, add};
    if (fibres->bytes <= SHORT_VECTORS * VECTOR) {
        gather_and_scatter(p);
        return;
    }
    /* In separate passes each has all the registers, and all the cache. */
    if (by_leaf) { /* Hubs and leaves swap roles, and a sample then needs no stores. */
        Strip swapped = {by_leaf->runs, .leaves = p.hubs, .hub_sums = p.leaf_sums,
                         .slopes = p.slopes, .samples = by_leaf->samples, .add = 1};
        swapped.leaves.ids = by_leaf->hubs, swapped.hub_sums.ids = by_leaf->leaves;
        gather_indirect(swapped);
    }
    gather(p);
    if (!by_leaf)
        scatter(p);
}

/* The operands of `fit`. Those with a number per sample start at sample 0. */
typedef struct {
    Strip strip;
    const real *given, *weights;
    real *residuals;
} Fit;

/* A number for each sample of a group, or for as many as a vector holds. */
#define BUNDLE (LANES < GROUP ? LANES : GROUP)
typedef real bundle __attribute__((vector_size(BUNDLE * ITEMSIZE), aligned(ITEMSIZE), may_alias));

INLINE bundle first_of(const int count, const real *numbers)
{
    bundle found = {0};
    if (count >= BUNDLE)
        return *(const bundle *)numbers;
    UNROLL for (int j = 0; j < count; j++)
        found[j] = numbers[j];
    return found;
}

/* Each leaf stays in registers from its dot product until its slope is known. */
INLINE void fit_group(const int group, const int vectors, const Fit *p, ptrdiff_t s,
                      const vector *hub, vector *hub_sum)
{
    vector leaf[GROUP][FITTED_VECTORS(VECTOR)], dot[GROUP];
    vector *leaf_sum[GROUP];
    const Items leaves = p->strip.leaves, leaf_sums = p->strip.leaf_sums;
    for (int j = 0; j < group && leaf_sums.far; j++) {
        fetch(leaves, s + j + AHEAD, vectors * VECTOR);
        fetch(leaf_sums, s + j + AHEAD, vectors * VECTOR);
    }
    UNROLL for (int j = 0; j < group; j++) {
        const vector *stored = (vector *)item(leaves, s + j);
        leaf_sum[j] = (vector *)((uintptr_t)stored + (leaf_sums.origin - leaves.origin));
        UNROLL for (int v = 0; v < vectors; v++) {
            leaf[j][v] = load(stored + v);
            if (v == 0)
                dot[j] = hub[v] * leaf[j][v];
            else
                dot[j] += hub[v] * leaf[j][v];
        }
    }
    UNROLL for (int first = 0; first < group; first += BUNDLE) {
        const int count = least(BUNDLE, group - first);
        const vector16 low = some_totals(count, dot + first);
#if BUNDLE * ITEMSIZE == 16
        bundle slopes = low;
#else
        const vector16 high = count > 2 ? some_totals(count - 2, dot + 2) : low;
        bundle slopes = {low[0], low[1], high[0], high[1]};
#endif
        slopes -= first_of(count, p->given + s + first);
        *(bundle *)(p->residuals + s + first) = slopes;
        if (p->weights)
            slopes *= first_of(count, p->weights + s + first);
        UNROLL for (int j = 0; j < count; j++)
            UNROLL for (int v = 0; v < vectors; v++) {
                hub_sum[v] += slopes[j] * leaf[first + j][v];
                leaf_sum[first + j][v] += slopes[j] * hub[v];
            }
    }
}

INLINE void fit_fibres(const int vectors, const Fit *fit)
{
    const int group = least(GROUP, (REGISTERS - 2 * vectors) / (vectors + 1));
    const Fit p = *fit;
    for (ptrdiff_t f = 0; f < p.strip.fibres.count; f++) {
        const vector *stored_hub = (vector *)item(p.strip.hubs, f);
        vector *stored_sum = (vector *)item(p.strip.hub_sums, f);
        vector hub[FITTED_VECTORS(VECTOR)], sum[FITTED_VECTORS(VECTOR)];
        UNROLL for (int v = 0; v < vectors; v++)
            hub[v] = stored_hub[v], sum[v] = (vector){0};
        ptrdiff_t s = p.strip.fibres.starts[f], stop = p.strip.fibres.starts[f + 1];
        for (; s + group <= stop; s += group)
            fit_group(group, vectors, &p, s, hub, sum);
        if (group > 2 && s + 2 <= stop)
            fit_group(2, vectors, &p, s, hub, sum), s += 2;
        if (s < stop)
            fit_group(1, vectors, &p, s, hub, sum);
        if (p.strip.add)
            UNROLL for (int v = 0; v < vectors; v++)
                sum[v] += stored_sum[v];
        UNROLL for (int v = 0; v < vectors; v++)
            stored_sum[v] = sum[v];
    }
}

static void fit(const Fibres *fibres, const Stack *hubs, const Stack *leaves, const Stack *hub_sums,
                const Stack *leaf_sums, const char *given, const char *weights, char *residuals,
                int add)
{
    const ptrdiff_t first = fibres->starts[0];
    const Strip strip = {*fibres, items(hubs, 0), items(leaves, 0), items(hub_sums, 0),
                         items(leaf_sums, 0), .add = add};
    const Fit p = {strip, (const real *)given - first,
                   weights ? (const real *)weights - first : NULL, (real *)residuals - first};
    WITH_CONSTANT(V, fibres->bytes / VECTOR, FITTED_VECTORS(VECTOR), fit_fibres(V, &p))
}

static void subtract(ptrdiff_t count, char *restrict x, const char *restrict y)
{
    for (ptrdiff_t s = 0; s < count; s++)
        ((real *)x)[s] -= ((const real *)y)[s];
}

static void weigh(ptrdiff_t count, char *restrict out, const char *restrict x,
                  const char *restrict weights)
{
    for (ptrdiff_t s = 0; s < count; s++)
        ((real *)out)[s] = ((const real *)x)[s] * ((const real *)weights)[s];
}

static double inner(ptrdiff_t count, const char *x, const char *y)
{
    const real *a = (const real *)x, *b = (const real *)y, *end = a + count;
    vector sum[4] = {0};
    for (; end - a >= 4 * LANES; a += 4 * LANES, b += 4 * LANES)
        UNROLL for (int v = 0; v < 4; v++)
            sum[v] += ((const vector *)a)[v] * ((const vector *)b)[v];
    for (; end - a >= LANES; a += LANES, b += LANES)
        sum[0] += *(const vector *)a * *(const vector *)b;
    vector all = (sum[0] + sum[1]) + (sum[2] + sum[3]);
    real total;
    totals(1, &all, &total, 1);
    while (a < end)
        total += *a++ * *b++;
    return total;
}

/* Where the entries of a slice lie in two stacks. Rows alone are too short to loop over. */
#define PIECE 256
typedef struct {
    ptrdiff_t count, to[PIECE], from[PIECE];
    int dense; /* in one order and without gaps in both */
} Piece;

INLINE void scale_piece(const int add, char *to, const char *from, const Piece *piece, real scale)
{
    if (piece->dense) {
        real *restrict x = (real *)(to + piece->to[0]);
        const real *restrict y = (const real *)(from + piece->from[0]);
        for (ptrdiff_t e = 0; e < piece->count; e++)
            x[e] = add ? x[e] + scale * y[e] : scale * y[e];
        return;
    }
    _Pragma("GCC unroll 4") for (ptrdiff_t e = 0, count = piece->count; e < count; e++) {
        real *x = (real *)(to + piece->to[e]), y = *(const real *)(from + piece->from[e]);
        *x = add ? *x + scale * y : scale * y;
    }
}

INLINE char *slice_at(const Stack *stack, ptrdiff_t number)
{
    return stack->data + (number - stack->first) * stack->slice_step;
}

static void combine(ptrdiff_t start, ptrdiff_t stop, const Stack *out, const Stack *sources,
                    ptrdiff_t count, double scale, int add)
{
    const ptrdiff_t entries = out->rows * out->columns;
    const int by_column = out->row_step < out->column_step;
    for (ptrdiff_t first = 0, row = 0, column = 0; first < entries; first += PIECE) {
        Piece piece;
        piece.count = least(entries - first, PIECE);
        piece.dense = 1;
        for (ptrdiff_t e = 0; e < piece.count; e++) {
            piece.to[e] = row * out->row_step + column * out->column_step;
            piece.from[e] = row * sources->row_step + column * sources->column_step;
            piece.dense &= piece.to[e] - piece.to[0] == e * (ptrdiff_t)sizeof(real) &&
                           piece.from[e] - piece.from[0] == e * (ptrdiff_t)sizeof(real);
            if (by_column && ++row == out->rows)
                row = 0, column++;
            if (!by_column && ++column == out->columns)
                column = 0, row++;
        }
        for (ptrdiff_t i = start; i < stop; i++) {
            char *to = slice_at(out, i);
            int written = add;
            for (const Stack *source = sources; source < sources + count; source++) {
                if (i < source->first || i >= source->first + source->slices)
                    continue;
                if (written++)
                    scale_piece(1, to, slice_at(source, i), &piece, scale);
                else
                    scale_piece(0, to, slice_at(source, i), &piece, scale);
            }
            for (ptrdiff_t e = 0; !written && e < piece.count; e++)
                *(real *)(to + piece.to[e]) = 0;
        }
    }
}

#include "products.h"

const Micro NAME = {
    multiply, multiply_small, dots, spread, fit, subtract, weigh, inner, combine, products,
};
