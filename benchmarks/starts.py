"""How often each start recovers an exact ring, beside TensorLy and teneva.

In brackets are the CPU seconds of a start and of the 300 steps after it.

    OMP_NUM_THREADS=1 python benchmarks/starts.py [starts] [peers] [ablation] [order]
"""

import argparse
import math
import time
from functools import partial
from unittest import mock

import cases
import numpy as np

import trmanifold as trm
from trmanifold._starts import draws
from trmanifold._starts.race import Race

RECOVERED = 1e-4
LARGEST_DENSE = 300_000  # entries that TensorLy is given

# Cores, shape, rank and samples.
COMMON = [
    ("normal", (60,) * 3, 3, 8000),
    ("normal", (10,) * 4, 2, 1900),
    ("normal", (16,) * 4, 3, 7000),
    ("normal", (8,) * 5, 2, 1900),
    ("normal", (6,) * 6, 2, 2900),
    ("normal", (4,) * 8, 2, 6400),
    ("skewed", (16,) * 3, 2, 2300),
    ("skewed", (10,) * 4, 2, 1900),
    ("positive", (2,) * 20, 2, 5000),
    ("positive", (2,) * 40, 2, 5000),
    ("wave", (2,) * 20, 2, 5000),
]
HARD = [
    ("normal", (70,) * 3, 3, 6000),
    ("normal", (7,) * 6, 2, 1500),
    ("skewed", (24,) * 3, 3, 4000),
    ("skewed", (7,) * 6, 2, 3000),
    ("positive", (120,) * 3, 3, 4800),
    ("wave", (3,) * 14, 2, 2000),
]
SHUFFLED = [
    *(("normal", (n,) * d, 2, 1000 * d) for n, d in [(8, 5), (6, 6), (5, 7), (4, 8)]),
    ("positive", (6,) * 6, 2, 6000),
    ("skewed", (6,) * 6, 2, 6000),
]


def sample(kind, shape, rank, count, seed, tests=1000):
    """Sample a ring, or a sine of the number whose digits the indices are."""
    generator = np.random.default_rng([seed, count, *shape])
    numbers = generator.choice(math.prod(shape), count + tests, replace=False)
    indices = np.column_stack(np.unravel_index(numbers, shape))
    if kind == "wave":
        frequency, phase = generator.uniform([20, 0], [60, 2 * math.pi])
        values = np.sin(frequency * numbers / math.prod(shape) + phase)
        truth = None
    else:
        truth = trm.TensorRing([_core(kind, (rank, n, rank), generator) for n in shape])
        values = truth.at(indices)
    parts = slice(count), slice(count, None)
    return cases.Case(*(trm.Observations(indices[p], values[p], shape) for p in parts)), truth


def _core(kind, shape, generator):
    core = generator.random(shape) if kind == "positive" else generator.standard_normal(shape)
    if kind != "skewed":
        return core
    left, _, right = np.linalg.svd(core.swapaxes(0, 1).reshape(shape[1], -1), full_matrices=False)
    unfolding = left * np.geomspace(1, 0.01, len(right)) @ right
    return unfolding.reshape(shape[1], shape[0], shape[2]).swapaxes(0, 1)


def ours(method, case, truth, rank, seed):
    manifold = trm.ProductUnfoldingManifold(case.train.shape, rank)
    problem = trm.CompletionProblem(manifold, case.train)
    start = problem.initial_point(seed, method)
    result = trm.LBFGS(max_iterations=300).run(problem, initial_point=start)
    return manifold.to_ring(result.point).at(case.test.indices)


def race_with(patch, *arguments):
    with patch():
        return ours("race", *arguments)


def without(word):
    kept = [name for name in Race.entrants if word not in name]
    if word == "penalised":
        kept = [name.removeprefix("penalised ") for name in Race.entrants]
    return partial(race_with, partial(mock.patch.object, Race, "entrants", kept))


def tensorly_als(case, truth, rank, seed):
    """Decompose the whole tensor, as TensorLy's ring ALS takes no mask."""
    from tensorly.decomposition import tensor_ring_als

    if truth is None or math.prod(truth.shape) > LARGEST_DENSE:
        return None
    ranks = [rank] * (len(truth.shape) + 1)
    ring = tensor_ring_als(truth.full(), ranks, "normal_eq", 100, 1e-9, random_state=seed)
    return trm.TensorRing(list(ring)).at(case.test.indices)


def teneva_als(case, truth, rank, seed):
    """Fit a train of the rank that is exact: r² for a ring of rank r, and 2 for a sine."""
    import teneva

    train, rank = case.train, rank if truth is None else rank**2
    scale = np.sqrt(np.mean(train.values**2))
    values = train.values / scale
    start = teneva.anova(train.indices, values, rank, noise=0.01, seed=seed)
    cores = teneva.als(train.indices, values, start, nswp=50, e=1e-8, lamb=1e-9)
    return scale * teneva.get_many(cores, case.test.indices)


def compare(methods, problems, seeds):
    print("| Cores | Shape | Rank | Samples |", *(f"{name} |" for name in methods))
    print("|---|---|--:|--:|" + "--:|" * len(methods))
    for kind, shape, rank, count in problems:
        samples, cells = [sample(kind, shape, rank, count, seed) for seed in seeds], []
        for method in methods.values():
            began = time.process_time()
            found = [method(*each, rank, seed) for each, seed in zip(samples, seeds, strict=True)]
            seconds = (time.process_time() - began) / len(seeds)
            if found[0] is None:
                cells.append("|")
                continue
            errors = [case.relative_error(x) for (case, _), x in zip(samples, found, strict=True)]
            cells.append(f"{np.less(errors, RECOVERED).sum()} ({seconds:.2f}) |")
        print(f"| {kind} | {shape[0]}^{len(shape)} | {rank} | {count} |", *cells, flush=True)


def orders(seeds):
    print("| Cores | Shape | Samples | Recovered | Median seconds | Most |\n|---|---|" + "--:|" * 4)
    for kind, shape, rank, count in SHUFFLED:
        recovered, seconds = 0, []
        for seed in seeds:
            case, _ = sample(kind, shape, rank, count, seed)
            shuffle = np.random.default_rng(seed).permutation(len(shape))
            train, test = case.train.transpose(shuffle), case.test.transpose(shuffle)
            began = time.process_time()
            order = trm.find_mode_order(train, rank, seed)
            seconds.append(time.process_time() - began)
            case = cases.Case(train.transpose(order), test.transpose(order))
            recovered += case.relative_error(ours("race", case, None, rank, seed)) < RECOVERED
        times = f"{np.median(seconds):.1f} | {max(seconds):.1f}"
        print(f"| {kind} | {shape[0]}^{len(shape)} | {count} | {recovered} | {times} |", flush=True)


STARTS = {name: partial(ours, name) for name in ("random", "identity", "spectral", "race")}
ABLATIONS = {
    "race": STARTS["race"],
    **{f"no {word}": without(word) for word in ("spectral", "identity", "penalised", "whitened")},
    "no clipping": partial(race_with, partial(mock.patch.object, draws, "_CLIP", 1e6)),
}
TABLES = {
    "starts": partial(compare, STARTS, COMMON + HARD),
    "peers": partial(compare, {"TensorLy": tensorly_als, "teneva": teneva_als}, COMMON),
    "ablation": partial(compare, ABLATIONS, HARD),
    "order": orders,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; by default all")
    parser.add_argument("--seeds", type=int, default=6)
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"no table {unknown.pop()!r}; choose from {', '.join(TABLES)}")
    for name in options.tables or TABLES:
        print(f"\n## {name}: recoveries of {options.seeds}\n")
        TABLES[name](range(options.seeds))


if __name__ == "__main__":
    main()
