/* Vector micro-kernels: the inner loops that the Cython walks are made of. They check nothing. */
#ifndef TRMANIFOLD_MICRO_H
#define TRMANIFOLD_MICRO_H

#include <stddef.h>
#include <stdint.h>

/* The kernels take samples in groups and fetch ahead. So they may read the leaves of this many
   samples after the last, and write as many results. */
#define OVERRUN 9

/* Up to this many vectors, a hub and its sum fit in the registers together. */
#define SHORT_VECTORS 6

/* Up to this many, the leaves of a few samples fit beside them, given the size of a vector. */
#ifdef __aarch64__
#define FITTED_VECTORS(size) 7
#else
#define FITTED_VECTORS(size) ((size) == 64 ? 7 : 3)
#endif

/* Slices of one shape, each a matrix polynomial with `terms` coefficients. Steps are in bytes.
   Item t of a batch is slice ids[t]; `data` holds the slices from number `first` on. */
typedef struct {
    char *data;
    const int32_t *ids;
    ptrdiff_t first, slices, terms, rows, columns;
    ptrdiff_t slice_step, term_step, row_step, column_step;
} Stack;

/* Fibre f is samples starts[f] .. starts[f + 1], at least one. They share one product of slices,
   the hub, and differ in their leaf. Their entries take `bytes`, in whole vectors. */
typedef struct {
    ptrdiff_t count, bytes;
    const int32_t *starts;
} Fibres;

/* The same samples in runs that share a leaf, where there are few leaves and many samples. */
typedef struct {
    Fibres runs;
    const int32_t *leaves;         /* of each run */
    const int32_t *hubs, *samples; /* of each of its members */
} ByLeaf;

/* A ring and features for each of its modes. Samples come in blocks, whose real parts take
   CHAIN_BYTES for each feature, as do their imaginary parts if there are two `planes`. */
#define CHAIN_BYTES 256
typedef struct {
    ptrdiff_t order, planes, features_per_sample, largest; /* rank */
    const ptrdiff_t *sizes, *ranks; /* with the first rank again at the end */
    const char *features, *tables;  /* the unfoldings, one after another */
    char *numbers;                  /* one per sample */
} Chain;

/* Arrays with a number per sample start at the first fibre's first sample. */
typedef struct {
    /* out[t] = (or +=) left[t] @ right[t] for t < count, up to as many terms as `out` has. Rows of
       `right` are read and rows of `out` written in whole vectors, the last row last. */
    void (*multiply)(ptrdiff_t count, const Stack *out, const Stack *left, const Stack *right,
                     int add);
    /* The same for matrices of up to 4 × 4 that have one term. Returns 0 if it declines. */
    int (*multiply_small)(ptrdiff_t count, const Stack *out, const Stack *left, const Stack *right,
                          int add);
    /* The coefficients of <hub, leaf> from power `start` to before `stop`, `out_step` bytes apart.
       Terms lie side by side: a hub's ascending, and a leaf's descending by the same step.
       `next` has a number per sample, and is fetched into the cache meanwhile. */
    void (*dots)(const Fibres *fibres, const Stack *hubs, const Stack *leaves, ptrdiff_t start,
                 ptrdiff_t stop, char *out, ptrdiff_t out_step, const char *next);
    /* hub_sums[f] = (or +=) the sum of slopes[s] * leaf, and leaf_sums[s] += slopes[s] * hub.
       `by_leaf` may be NULL. */
    void (*spread)(const Fibres *fibres, const ByLeaf *by_leaf, const Stack *hubs,
                   const Stack *leaves, const Stack *hub_sums, const Stack *leaf_sums,
                   const char *slopes, int add);
    /* In one pass, for up to FITTED_VECTORS: residuals = <hub, leaf> - given, and then `spread`
       of weights * residuals. `weights` may be NULL. Leaves and their sums share one step. */
    void (*fit)(const Fibres *fibres, const Stack *hubs, const Stack *leaves, const Stack *hub_sums,
                const Stack *leaf_sums, const char *given, const char *weights, char *residuals,
                int add);
    void (*subtract)(ptrdiff_t count, char *x, const char *y);
    void (*weigh)(ptrdiff_t count, char *out, const char *x, const char *weights);
    double (*inner)(ptrdiff_t count, const char *x, const char *y);
    /* out[i] = (or +=) scale * the sum of those of the `count` sources that hold slice i, for
       start <= i < stop. The sources have the same steps. */
    void (*combine)(ptrdiff_t start, ptrdiff_t stop, const Stack *out, const Stack *sources,
                    ptrdiff_t count, double scale, int add);
    /* For the blocks from `start` to before `stop`, write the chain's values to its numbers. Or,
       if `sums` has a vector for each number of the tables, add the gradient of numbers @ values.
       `room` has CHAIN_BYTES * (order + planes * (2 order + 4) * largest²) bytes. */
    void (*products)(const Chain *chain, ptrdiff_t start, ptrdiff_t stop, char *sums, char *room);
} Micro;

/* The size in bytes of the widest vectors that this build and this processor both support. */
int widest_vector(void);

/* The narrowest vector that holds `bytes`, up to `widest`. */
static inline int vector_for(ptrdiff_t bytes, int widest)
{
    int vector = 16;
    while (vector < bytes && vector < widest)
        vector *= 2;
    return vector;
}

const Micro *micro_for(int vector, ptrdiff_t itemsize);

#endif
