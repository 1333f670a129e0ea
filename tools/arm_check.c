/* Checks each micro-kernel against plain loops, on seeded random operands of the type `real`.
   It needs only the C library, so that it runs under an emulator: see arm_check.sh. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "micro.h"

#define EACH(i, count) for (int i = 0; i < (count); i++)
enum { SIZE = sizeof(real), ROUNDS = 600, FIBRES = 6, LEAVES = 5, LONGEST = 11 };
enum { SAMPLES = FIBRES * LONGEST + OVERRUN };

static char arena[1 << 23] __attribute__((aligned(64)));
static size_t used;
static long compared;
static int vector;
static const Micro *micro;
static const int32_t counting[FIBRES] = {0, 1, 2, 3, 4, 5};

static int up_to(int most)
{
    return 1 + rand() % most;
}

/* Eighths, whose sums and products are exact: so no tolerance can hide a mistake. */
static real draw(void)
{
    return (rand() % 17 - 8) / 8.0;
}

static void expect(const char *kernel, double found, double truth)
{
    compared++;
    if (found != truth) {
        fprintf(stderr, "%s gave %.17g for %.17g\n", kernel, found, truth);
        exit(1);
    }
}

static real *entry(Stack s, int slice, int term, int row, int column)
{
    return (real *)(s.data + (slice - s.first) * s.slice_step + term * s.term_step +
                    row * s.row_step + column * s.column_step);
}

static int whole_vectors(int entries)
{
    return (entries * SIZE + vector - 1) / vector * vector;
}

/* Random entries and zero padding. Rows are padded to whole vectors, unless `packed`. */
static Stack stack(const int32_t *ids, int slices, int terms, int rows, int columns, int packed)
{
    int row_step = packed ? columns * SIZE : whole_vectors(columns);
    int slot = whole_vectors(((rows - 1) * row_step + whole_vectors(columns)) / SIZE);
    Stack s = {arena + used, ids, 0, slices, terms, rows, columns,
               terms * slot, slot, row_step, SIZE};
    memset(s.data, 0, slices * s.slice_step);
    used += slices * s.slice_step;
    EACH(i, slices) EACH(term, terms) EACH(row, rows) EACH(column, columns)
        *entry(s, i, term, row, column) = draw();
    return s;
}

static Stack copied(Stack s)
{
    s.data = memcpy(arena + used, s.data, s.slices * s.slice_step);
    used += s.slices * s.slice_step;
    return s;
}

static Stack transposed(Stack s)
{
    Stack t = s;
    t.rows = s.columns, t.row_step = s.column_step, t.columns = s.rows, t.column_step = s.row_step;
    return t;
}

static void expect_equal(const char *kernel, Stack found, Stack truth)
{
    EACH(i, truth.slices) EACH(term, truth.terms) EACH(row, truth.rows) EACH(k, truth.columns)
        expect(kernel, *entry(found, i, term, row, k), *entry(truth, i, term, row, k));
}

static void check_multiply(void)
{
    int rows = up_to(17), inner = up_to(6), columns = up_to(5 * vector / SIZE), add = rand() % 2;
    int line = rand() % 2, left_terms = line ? up_to(11) : 1, right_terms = line ? up_to(5) : 1;
    int terms = rand() % 4 ? left_terms + right_terms - 1 : up_to(left_terms);
    int32_t parents[FIBRES], slices[FIBRES];
    EACH(t, FIBRES)
        parents[t] = rand() % 2, slices[t] = rand() % 3;
    Stack left = rand() % 2 ? stack(parents, 2, left_terms, rows, inner, 1)
                            : transposed(stack(parents, 2, left_terms, inner, rows, 0));
    Stack right = stack(slices, 3, right_terms, inner, columns, 0);
    Stack out = stack(add ? parents : counting, FIBRES, terms, rows, columns, !add && rand() % 2);
    Stack truth = copied(out);
    EACH(t, FIBRES) EACH(power, terms) EACH(i, rows) EACH(j, columns) {
        real *sum = entry(truth, out.ids[t], power, i, j);
        *sum *= add;
        EACH(a, left_terms) EACH(k, power - a >= 0 && power - a < right_terms ? inner : 0)
            *sum += *entry(left, parents[t], a, i, k) * *entry(right, slices[t], power - a, k, j);
    }
    micro->multiply(FIBRES, &out, &left, &right, add);
    expect_equal("multiply", out, truth);
}

static Fibres random_fibres(int entries, int32_t *starts, int32_t *leaves)
{
    int longest = rand() % 2 ? LONGEST : 2;
    starts[0] = 0;
    EACH(f, FIBRES)
        starts[f + 1] = starts[f] + up_to(longest);
    EACH(s, SAMPLES)
        leaves[s] = rand() % LEAVES;
    return (Fibres){FIBRES, whole_vectors(entries), starts};
}

static void check_dots(void)
{
    int entries = up_to(18 * vector / SIZE), line = rand() % 3, lowest = rand() % 4 == 0;
    int hub_terms = line ? up_to(rand() % 2 ? 4 : 12) : 1, leaf_terms = line ? up_to(5) : 1;
    int terms = hub_terms + leaf_terms - 1;
    int32_t starts[FIBRES + 1], ids[SAMPLES];
    Fibres fibres = random_fibres(entries, starts, ids);
    Stack hubs = stack(counting, FIBRES, hub_terms, 1, entries, 0);
    Stack leaves = stack(ids, LEAVES, leaf_terms, 1, entries, 0);
    leaves.data += (leaf_terms - 1) * leaves.term_step, leaves.term_step *= -1;
    real out[16][SAMPLES];
    micro->dots(&fibres, &hubs, &leaves, lowest, terms, (char *)out[lowest], sizeof out[0], arena);
    EACH(f, FIBRES) for (int s = starts[f]; s < starts[f + 1]; s++) {
        double truth[16] = {0};
        EACH(a, hub_terms) EACH(b, leaf_terms) EACH(e, entries)
            truth[a + b] += *entry(hubs, f, a, 0, e) * *entry(leaves, ids[s], b, 0, e);
        for (int power = lowest; power < terms; power++)
            expect("dots", out[power][s], truth[power]);
    }
}

static void check_spread(void)
{
    int entries = up_to(30 * vector / SIZE), add = rand() % 2, members = 0, runs = 0;
    int32_t starts[FIBRES + 1], ids[SAMPLES];
    int32_t run_starts[LEAVES + 1] = {0}, run_leaves[LEAVES], run_hubs[SAMPLES], samples[SAMPLES];
    Fibres fibres = random_fibres(entries, starts, ids);
    Stack hubs = stack(counting, FIBRES, 1, 1, entries, 0), hub_sums = copied(hubs);
    Stack leaves = stack(ids, LEAVES, 1, 1, entries, 0), leaf_sums = copied(leaves);
    Stack hub_truth = copied(hub_sums), leaf_truth = copied(leaf_sums);
    real slopes[SAMPLES];
    memset(hub_truth.data, 0, add ? 0 : FIBRES * hub_truth.slice_step);
    EACH(leaf, LEAVES) {
        EACH(f, FIBRES) for (int s = starts[f]; s < starts[f + 1]; s++) {
            if (ids[s] != leaf)
                continue;
            slopes[s] = draw(), run_hubs[members] = f, samples[members++] = s;
            EACH(e, entries) {
                *entry(hub_truth, f, 0, 0, e) += slopes[s] * *entry(leaves, leaf, 0, 0, e);
                *entry(leaf_truth, leaf, 0, 0, e) += slopes[s] * *entry(hubs, f, 0, 0, e);
            }
        }
        if (members > run_starts[runs])
            run_leaves[runs] = leaf, run_starts[++runs] = members;
    }
    ByLeaf by_leaf = {{runs, fibres.bytes, run_starts}, run_leaves, run_hubs, samples};
    micro->spread(&fibres, rand() % 2 ? &by_leaf : NULL, &hubs, &leaves, &hub_sums, &leaf_sums,
                  (char *)slopes, add);
    expect_equal("spread", hub_sums, hub_truth);
    expect_equal("spread", leaf_sums, leaf_truth);
}

static void check_fit(void)
{
    int entries = up_to(FITTED_VECTORS(vector) * vector / SIZE), add = rand() % 2;
    int32_t starts[FIBRES + 1], ids[SAMPLES];
    Fibres fibres = random_fibres(entries, starts, ids);
    Stack hubs = stack(counting, FIBRES, 1, 1, entries, 0), hub_sums = copied(hubs);
    Stack leaves = stack(ids, LEAVES, 1, 1, entries, 0), leaf_sums = copied(leaves);
    Stack hub_truth = copied(hub_sums), leaf_truth = copied(leaf_sums);
    real given[SAMPLES], weights[SAMPLES], truth[SAMPLES], residuals[SAMPLES], slopes[SAMPLES];
    int weighted = rand() % 2;
    micro->dots(&fibres, &hubs, &leaves, 0, 1, (char *)given, 0, arena);
    EACH(s, starts[FIBRES]) {
        given[s] -= truth[s] = draw(), weights[s] = draw();
        slopes[s] = weighted ? weights[s] * truth[s] : truth[s];
    }
    micro->spread(&fibres, NULL, &hubs, &leaves, &hub_truth, &leaf_truth, (char *)slopes, add);
    micro->fit(&fibres, &hubs, &leaves, &hub_sums, &leaf_sums, (char *)given,
               weighted ? (char *)weights : NULL, (char *)residuals, add);
    EACH(s, starts[FIBRES])
        expect("fit", residuals[s], truth[s]);
    expect_equal("fit", hub_sums, hub_truth);
    expect_equal("fit", leaf_sums, leaf_truth);
}

/* On two modes a value is bilinear, so both its gradients are simple sums. */
static void check_products(void)
{
    enum { SPAN = CHAIN_BYTES / SIZE, MOST = 5, TABLES = 2 * MOST * MOST * MOST };
    const int n = up_to(MOST), p = up_to(MOST), q = up_to(MOST), lanes = vector / SIZE;
    const ptrdiff_t sizes[] = {n, n}, ranks[] = {p, q, p};
    real features[2 * MOST][SPAN], tables[TABLES], values[SPAN], slopes[SPAN];
    real sums[TABLES * 64 / SIZE] = {0};
    double truth[SPAN] = {0}, gradient[TABLES] = {0};
    EACH(s, SPAN) {
        slopes[s] = rand() % 3 - 1;
        EACH(i, 2 * n)
            features[i][s] = rand() % 3 - 1;
    }
    EACH(e, TABLES)
        tables[e] = draw();
    EACH(s, SPAN) EACH(i, n) EACH(j, n) EACH(a, p) EACH(b, q) {
        int first = (i * q + b) * p + a, second = ((n + j) * p + a) * q + b;
        real factor = features[i][s] * features[n + j][s];
        truth[s] += factor * tables[first] * tables[second];
        gradient[first] += slopes[s] * factor * tables[second];
        gradient[second] += slopes[s] * factor * tables[first];
    }
    Chain chain = {2, 1, 2 * n, MOST, sizes, ranks, (char *)features, (char *)tables};
    chain.numbers = (char *)values, micro->products(&chain, 0, 1, NULL, arena);
    chain.numbers = (char *)slopes, micro->products(&chain, 0, 1, (char *)sums, arena);
    EACH(s, SPAN)
        expect("products", values[s], truth[s]);
    EACH(e, 2 * n * p * q) {
        double total = 0;
        EACH(lane, lanes)
            total += sums[e * lanes + lane];
        expect("products' gradient", total, gradient[e]);
    }
}

static void check_residuals(void)
{
    int count = up_to(SAMPLES);
    real x[SAMPLES], y[SAMPLES], weights[SAMPLES], weighted[SAMPLES];
    double truth = 0;
    EACH(s, count) {
        x[s] = draw(), y[s] = draw(), weights[s] = draw();
        truth += weights[s] * pow(x[s] - y[s], 2);
    }
    micro->subtract(count, (char *)x, (char *)y);
    micro->weigh(count, (char *)weighted, (char *)x, (char *)weights);
    expect("subtract, weigh or inner", micro->inner(count, (char *)x, (char *)weighted), truth);
}

static void check_combine(void)
{
    int rows = up_to(20), columns = up_to(20), packed = rand() % 2, add = rand() % 2;
    Stack parts[] = {stack(NULL, 2, 1, rows, columns, packed),
                     stack(NULL, 2, 1, rows, columns, packed)};
    parts[1].first = 1; /* so slice 1 has two sources, and slice 3 none */
    Stack out = rand() % 2 ? stack(NULL, 4, 1, rows, columns, 1)
                           : transposed(stack(NULL, 4, 1, columns, rows, 0));
    Stack before = copied(out);
    micro->combine(0, 4, &out, parts, 2, 0.5, add);
    EACH(i, 4) EACH(row, rows) EACH(column, columns) {
        double truth = add * *entry(before, i, 0, row, column);
        EACH(k, 2)
            truth += i == k || i == k + 1 ? *entry(parts[k], i, 0, row, column) / 2 : 0;
        expect("combine", *entry(out, i, 0, row, column), truth);
    }
}

int main(void)
{
    vector = widest_vector();
    micro = micro_for(vector, SIZE);
    EACH(round, ROUNDS) {
        used = 0;
        check_multiply(), check_dots(), check_spread(), check_fit(), check_residuals();
        check_combine(), check_products();
    }
    printf("float%d, %d-byte vectors: all %ld numbers agree\n", 8 * SIZE, vector, compared);
    return 0;
}
