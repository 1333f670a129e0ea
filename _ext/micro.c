/* The micro-kernels of micro.h, for one ITEMSIZE and one VECTOR size, both in bytes.

   The build compiles this file once per pair. Ranks are run-time values: each kernel switches to
   a copy of its loop in which the tile size is a constant, so that the tile lives in registers. */
#include "micro.h"

#include <string.h>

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
#define UNROLL _Pragma("GCC unroll 16")

/* Stops the compiler from keeping a register for each offset from `pointer`, and running out. */
#define OPAQUE(pointer) __asm__("" : "+r"(pointer))

/* What fits in the 32 registers of AVX-512, or in 16. */
#define TILE_ROWS (VECTOR == 64 ? 8 : 6)
#define TILE_VECTORS (VECTOR == 64 ? 3 : 2)
#define HUB_VECTORS 14
#define STRIP_VECTORS (VECTOR == 64 ? 14 : 7) /* of a hub, and of its sum */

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

INLINE vector *item(const Stack *stack, ptrdiff_t t)
{
    return (vector *)slice_at(stack, stack->ids[t]);
}

/* The size of one of the fewest pieces, all nearly equal and at most `limit`, that make `whole`. */
INLINE ptrdiff_t share(ptrdiff_t whole, ptrdiff_t limit)
{
    return whole <= limit ? whole : whole / ((whole + limit - 1) / limit);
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

INLINE real total(vector v)
{
    vector16 x = fold(v);
#if ITEMSIZE == 4
    return (x[0] + x[2]) + (x[1] + x[3]);
#else
    return x[0] + x[1];
#endif
}

INLINE void multiply_tile(const int rows, const int vectors, const ptrdiff_t terms, const int add,
                          ptrdiff_t count, Stack out, Stack left, Stack right)
{
    vector sum[TILE_ROWS][TILE_VECTORS] = {0};
    for (ptrdiff_t t = 0; t < count; t++) {
        for (ptrdiff_t term = 0; term < terms; term++) {
            const char *a = (char *)item(&left, t) + term * left.term_step;
            const char *b = (char *)item(&right, t) + term * right.term_step;
            const char *lower = a + 4 * left.row_step;
            ptrdiff_t k = left.columns;
            do {
                vector row[TILE_VECTORS];
                UNROLL for (int v = 0; v < vectors; v++)
                    row[v] = load(b + v * VECTOR);
                UNROLL for (int i = 0; i < rows; i++) {
                    real x = *(const real *)((i < 4 ? a : lower) + i % 4 * left.row_step);
                    UNROLL for (int v = 0; v < vectors; v++)
                        sum[i][v] += x * row[v];
                }
                a += left.column_step;
                lower += left.column_step;
                b += right.row_step;
                OPAQUE(a);
                if (rows > 4)
                    OPAQUE(lower);
            } while (--k);
        }
        if (add && t + 1 < count && out.ids[t + 1] == out.ids[t])
            continue; /* siblings add to one parent, and stores are dear */
        char *c = (char *)item(&out, t);
        UNROLL for (int i = 0; i < rows; i++) {
            UNROLL for (int v = 0; v < vectors; v++) {
                if (add)
                    sum[i][v] += ((vector *)c)[v];
                ((vector *)c)[v] = sum[i][v];
                sum[i][v] = (vector){0};
            }
            c += out.row_step;
            OPAQUE(c);
        }
    }
}

/* A function per tile size, as within one large function the inner loops lose their registers. */
#define DEFINE_TILE(rows, vectors)                                                              \
    static void tile_##rows##_##vectors(ptrdiff_t count, const Stack *out, const Stack *left,   \
                                        const Stack *right, int add)                            \
    {                                                                                           \
        if (rows > TILE_ROWS || vectors > TILE_VECTORS)                                         \
            return;                                                                             \
        if (left->terms > 1)                                                                    \
            multiply_tile(rows, vectors, left->terms, add, count, *out, *left, *right);         \
        else if (add)                                                                           \
            multiply_tile(rows, vectors, 1, 1, count, *out, *left, *right);                     \
        else                                                                                    \
            multiply_tile(rows, vectors, 1, 0, count, *out, *left, *right);                     \
    }
#define NAME_TILE(rows, vectors) tile_##rows##_##vectors,
#define EACH_HEIGHT(DO, v) DO(1, v) DO(2, v) DO(3, v) DO(4, v) DO(5, v) DO(6, v) DO(7, v) DO(8, v)
#define EACH_TILE(DO) EACH_HEIGHT(DO, 1) EACH_HEIGHT(DO, 2) EACH_HEIGHT(DO, 3)

EACH_TILE(DEFINE_TILE)
static __typeof__(tile_1_1) *const tiles[] = {EACH_TILE(NAME_TILE)};

static void multiply(ptrdiff_t count, const Stack *out, const Stack *left, const Stack *right,
                     int add)
{
    /* Right to left and top to bottom: where rows are packed, whatever a row's last vector spills
       into the next row is overwritten later. */
    ptrdiff_t column = (right->columns + LANES - 1) / LANES;
    while (column > 0) {
        ptrdiff_t vectors = share(column, TILE_VECTORS);
        column -= vectors;
        for (ptrdiff_t row = 0, rows; row < left->rows; row += rows) {
            rows = share(left->rows - row, TILE_ROWS);
            Stack a = *left, b = *right, c = *out;
            a.data += row * a.row_step;
            b.data += column * VECTOR;
            c.data += row * c.row_step + column * VECTOR;
            tiles[8 * (vectors - 1) + rows - 1](count, &c, &a, &b, add);
        }
    }
}

INLINE real dot(const ptrdiff_t vectors, const vector *x, const vector *y)
{
    vector even = x[0] * y[0];
    if (vectors == 1)
        return total(even);
    vector odd = x[1] * y[1];
    UNROLL for (ptrdiff_t v = 2; v + 1 < vectors; v += 2) {
        even += x[v] * y[v];
        odd += x[v + 1] * y[v + 1];
    }
    if (vectors % 2)
        even += x[vectors - 1] * y[vectors - 1];
    return total(even + odd);
}

/* With `held`, the hub stays in registers for the length of its fibre. */
INLINE void dots_of_length(const ptrdiff_t vectors, const int held, Fibres fibres, Stack hubs,
                           Stack leaves, real *out)
{
    for (ptrdiff_t f = 0; f < fibres.count; f++) {
        const vector *hub = item(&hubs, f);
        vector registers[HUB_VECTORS];
        UNROLL for (ptrdiff_t v = 0; held && v < vectors; v++)
            registers[v] = hub[v];
        for (ptrdiff_t s = fibres.starts[f], stop = fibres.starts[f + 1]; s < stop; s++)
            *out++ = dot(vectors, held ? registers : hub, item(&leaves, s));
    }
}

static void dots(const Fibres *fibres, const Stack *hubs, const Stack *leaves, char *out)
{
    ptrdiff_t vectors = fibres->bytes / VECTOR;
    real *values = (real *)out;
    WITH_CONSTANT(V, vectors, HUB_VECTORS, dots_of_length(V, 1, *fibres, *hubs, *leaves, values))
    if (vectors > HUB_VECTORS)
        dots_of_length(vectors, 0, *fibres, *hubs, *leaves, values);
}

INLINE void line_dots_of_terms(const int terms, Fibres fibres, Stack hubs, Stack leaves, char *out,
                               ptrdiff_t out_step)
{
    for (ptrdiff_t f = 0; f < fibres.count; f++)
        for (ptrdiff_t s = fibres.starts[f]; s < fibres.starts[f + 1]; s++, out += sizeof(real)) {
            const char *hub = (char *)item(&hubs, f), *leaf = (char *)item(&leaves, s);
            vector sum[MAX_LINE_TERMS + 1];
            UNROLL for (int j = 0; j <= terms; j++)
                sum[j] = (vector){0};
            for (const char *end = hub + fibres.bytes; hub < end; hub += VECTOR, leaf += VECTOR) {
                vector constant = load(leaf), slope = load(leaf + leaves.term_step);
                UNROLL for (int j = 0; j < terms; j++) {
                    vector x = load(hub + j * hubs.term_step);
                    sum[j] += x * constant;
                    sum[j + 1] += x * slope;
                }
            }
            UNROLL for (int j = 0; j <= terms; j++)
                *(real *)(out + j * out_step) = total(sum[j]);
        }
}

static void line_dots(const Fibres *fibres, const Stack *hubs, const Stack *leaves, char *out,
                      ptrdiff_t out_step)
{
    WITH_CONSTANT(T, hubs->terms, MAX_LINE_TERMS,
                  line_dots_of_terms(T, *fibres, *hubs, *leaves, out, out_step))
}

static void subtract(ptrdiff_t count, char *restrict x, const char *restrict y)
{
    for (ptrdiff_t s = 0; s < count; s++)
        ((real *)x)[s] -= ((const real *)y)[s];
}

static void weigh(ptrdiff_t count, char *out, const char *x, const char *weights)
{
    for (ptrdiff_t s = 0; s < count; s++)
        ((real *)out)[s] = ((const real *)x)[s] * ((const real *)weights)[s];
}

/* A strip of the hub and of its sum stay in registers for the length of their fibre. */
INLINE double spread_strip(const ptrdiff_t vectors, Fibres fibres, Stack hubs, Stack leaves,
                           Stack hub_sums, Stack leaf_sums, const real *weights, int fit, int add)
{
    double squares = 0;
    for (ptrdiff_t f = 0; f < fibres.count; f++) {
        vector *stored_hub = item(&hubs, f), *stored_sum = item(&hub_sums, f);
        vector hub[STRIP_VECTORS], sum[STRIP_VECTORS];
        UNROLL for (ptrdiff_t v = 0; v < vectors; v++) {
            hub[v] = stored_hub[v];
            if (add)
                sum[v] = stored_sum[v];
            else
                sum[v] = (vector){0};
        }
        for (ptrdiff_t s = fibres.starts[f], stop = fibres.starts[f + 1]; s < stop; s++) {
            const vector *leaf = item(&leaves, s);
            vector *leaf_sum = item(&leaf_sums, s);
            real weight = fit ? dot(vectors, hub, leaf) - *weights : *weights;
            weights++;
            squares += (double)weight * weight;
            UNROLL for (ptrdiff_t v = 0; v < vectors; v++)
                sum[v] += weight * leaf[v];
            UNROLL for (ptrdiff_t v = 0; v < vectors; v++)
                leaf_sum[v] += weight * hub[v];
        }
        UNROLL for (ptrdiff_t v = 0; v < vectors; v++)
            stored_sum[v] = sum[v];
    }
    return squares;
}

static double spread(const Fibres *fibres, const Stack *hubs, const Stack *leaves,
                     const Stack *hub_sums, const Stack *leaf_sums, const char *weights,
                     char *scratch, int add)
{
    ptrdiff_t remaining = fibres->bytes / VECTOR;
    int fit = scratch != NULL;
    if (fit && remaining > STRIP_VECTORS) { /* one strip does not see the whole dot product */
        dots(fibres, hubs, leaves, scratch);
        subtract(fibres->starts[fibres->count] - fibres->starts[0], scratch, weights);
        weights = scratch;
        fit = 0;
    }
    double squares = 0;
    Stack a = *hubs, b = *leaves, c = *hub_sums, d = *leaf_sums;
    while (remaining) {
        ptrdiff_t vectors = share(remaining, STRIP_VECTORS), bytes = vectors * VECTOR;
        WITH_CONSTANT(V, vectors, STRIP_VECTORS,
                      squares = spread_strip(V, *fibres, a, b, c, d, (real *)weights, fit, add))
        a.data += bytes, b.data += bytes, c.data += bytes, d.data += bytes;
        remaining -= vectors;
    }
    return squares;
}

static double inner(ptrdiff_t count, const char *x, const char *y)
{
    ptrdiff_t vectors = count / LANES;
    double sum = vectors ? dot(vectors, (vector *)x, (vector *)y) : 0;
    for (ptrdiff_t s = vectors * LANES; s < count; s++)
        sum += (double)((const real *)x)[s] * ((const real *)y)[s];
    return sum;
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

static void combine(ptrdiff_t start, ptrdiff_t stop, const Stack *out, const Stack *sources,
                    ptrdiff_t count, double scale)
{
    const ptrdiff_t entries = out->rows * out->columns;
    const int by_column = out->row_step < out->column_step;
    for (ptrdiff_t first = 0; first < entries; first += PIECE) {
        Piece piece;
        piece.count = entries - first < PIECE ? entries - first : PIECE;
        piece.dense = 1;
        for (ptrdiff_t e = 0; e < piece.count; e++) {
            ptrdiff_t row = by_column ? (first + e) % out->rows : (first + e) / out->columns;
            ptrdiff_t column = by_column ? (first + e) / out->rows : (first + e) % out->columns;
            piece.to[e] = row * out->row_step + column * out->column_step;
            piece.from[e] = row * sources->row_step + column * sources->column_step;
            piece.dense &= piece.to[e] - piece.to[0] == e * (ptrdiff_t)sizeof(real) &&
                           piece.from[e] - piece.from[0] == e * (ptrdiff_t)sizeof(real);
        }
        for (ptrdiff_t i = start; i < stop; i++) {
            char *to = slice_at(out, i);
            int written = 0;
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

const Micro NAME = {multiply, dots, line_dots, spread, subtract, weigh, inner, combine};
