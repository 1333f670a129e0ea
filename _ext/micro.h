/* Vector micro-kernels: the inner loops that the Cython walks are made of. */
#ifndef TRMANIFOLD_MICRO_H
#define TRMANIFOLD_MICRO_H

#include <stddef.h>
#include <stdint.h>

#define MAX_LINE_TERMS 12

/* Slices of one shape, each a matrix polynomial with `terms` coefficients. Steps are in bytes.
   Item t of a batch is slice ids[t]; `data` holds the slices from number `first` on. */
typedef struct {
    char *data;
    const int32_t *ids;
    ptrdiff_t first, slices, terms, rows, columns;
    ptrdiff_t slice_step, term_step, row_step, column_step;
} Stack;

/* Fibre f is samples starts[f] .. starts[f + 1]. They share one product of slices, the hub, and
   differ in their leaf. A hub or a leaf is `bytes` long, a whole number of vectors. */
typedef struct {
    ptrdiff_t count, bytes;
    const int32_t *starts;
} Fibres;

typedef struct {
    /* out[t] = (or +=) the sum over terms of left[t] @ right[t], for t < count. Rows of `right`
       are read and rows of `out` written in whole vectors, the last row last. */
    void (*multiply)(ptrdiff_t count, const Stack *out, const Stack *left, const Stack *right,
                     int add);
    /* out[s] = <hub, leaf>. Like `weights` below, `out` starts at the first fibre's first sample. */
    void (*dots)(const Fibres *fibres, const Stack *hubs, const Stack *leaves, char *out);
    /* Every coefficient of <hub, leaf> in one pass, `out_step` bytes apart, for leaves of two terms
       and hubs of up to MAX_LINE_TERMS. */
    void (*line_dots)(const Fibres *fibres, const Stack *hubs, const Stack *leaves, char *out,
                      ptrdiff_t out_step);
    /* hub_sums[f] = (or +=) the sum of w * leaf, and leaf_sums[s] += w * hub, where w is
       weights[s]; or <hub, leaf> - weights[s], given `scratch` with room for a number per sample.
       Returns the sum of w^2. */
    double (*spread)(const Fibres *fibres, const Stack *hubs, const Stack *leaves,
                     const Stack *hub_sums, const Stack *leaf_sums, const char *weights,
                     char *scratch, int add);
    void (*subtract)(ptrdiff_t count, char *x, const char *y);
    void (*weigh)(ptrdiff_t count, char *out, const char *x, const char *weights);
    double (*inner)(ptrdiff_t count, const char *x, const char *y);
    /* out[i] = scale * the sum of those of the `count` sources that hold slice i, for
       start <= i < stop. The sources have the same steps. */
    void (*combine)(ptrdiff_t start, ptrdiff_t stop, const Stack *out, const Stack *sources,
                    ptrdiff_t count, double scale);
} Micro;

static inline char *slice_at(const Stack *stack, ptrdiff_t number)
{
    return stack->data + (number - stack->first) * stack->slice_step;
}

/* The size in bytes of the widest vectors that this build and this processor both support. */
int widest_vector(void);

/* The narrowest vector that holds `bytes`, up to `widest`. */
int vector_for(ptrdiff_t bytes, int widest);

const Micro *micro_for(int vector, ptrdiff_t itemsize);

#endif
