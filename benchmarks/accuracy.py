"""The accuracy of `trm.complete` with default arguments, beside other libraries.

Each rival is shown at the rank with the least *test* error, with the time of that one fit.
Where a case has several seeds, cells give medians, and for exact rings the number recovered.
Times are processor seconds, which a busy machine disturbs less; run it on one thread.
"""

import argparse
import functools
import math
import statistics
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import cases
import rivals
from timing import table

import trmanifold as trm

SEEDS = range(5)
RECOVERED = 1e-4


@dataclass(frozen=True)
class Row:
    name: str
    make: Callable  # from a seed to a case
    ranks: dict  # to try, per rival
    metric: str = "relative_error"
    seeds: range = range(1)
    given_rank: int | None = None


def _ranks(cp, tucker, train):
    return {"parafac": cp, "tucker": tucker, "gcp_opt": cp, "teneva": train}


def rows(folder):
    """Return the rows of each group; those that need files are left out without a folder."""
    groups = {
        "pines": [
            Row(
                "Indian Pines",
                lambda _: cases.indian_pines(),
                {
                    **_ranks((60, 90, 130, 180, 250), (10, 15, 20, 35), (6, 10, 15)),
                    "parafac": (60, 90, 130),  # each takes minutes
                },
            )
        ],
        "exact": [
            Row(
                f"{kind} cores, {samples:,} samples",
                functools.partial(
                    cases.exact_ring, (100,) * 3, 3, samples, normal=kind == "normal"
                ),
                _ranks((1, 3, 9, 27), (1, 3, 9), (1, 3, 9)),
                seeds=SEEDS,
                given_rank=3,
            )
            for kind, samples in (("uniform", 3500), ("normal", 12_000))
        ],
        "functions": [
            Row(
                f"{name.replace('|x|', '‖x‖')}, p = {rate} (paper: {best:.1e})",
                functools.partial(cases.function, name, rate),
                _ranks((1, 3, 8, 16), (1, 2, 4), (1, 2, 4, 6)),
                seeds=SEEDS,
            )
            for name in cases.FUNCTIONS
            for rate, best in zip(cases.FUNCTION_RATES, cases.PAPER_BEST[name], strict=True)
        ],
    }
    if folder:
        ratings = folder / "ml-latest-small" / "ratings.csv"
        ranks = _ranks((5, 10, 15, 20), (3, 5, 7, 10), (4, 6, 8, 12))
        groups["hangzhou"] = [Row("Hangzhou", lambda _: cases.hangzhou(folder), ranks, "rmse")]
        ranks = {**ranks, "teneva": (1, 2, 3)}
        groups["movielens"] = [Row("MovieLens", lambda _: cases.movielens(ratings), ranks, "rmse")]
    return groups


def scored(row, case, fit):
    """Return the test error and the seconds of one fit."""
    began = time.process_time()
    predict = fit(case.train)
    seconds = time.process_time() - began
    error = getattr(case, row.metric)(predict(case.test.indices))
    return error if math.isfinite(error) else math.inf, seconds


def summary(row, runs):
    errors, seconds = zip(*runs, strict=True)
    cell = f"{statistics.median(errors):.4g}, {statistics.median(seconds):.1f} s"
    if row.given_rank:
        cell += f", {sum(error < RECOVERED for error in errors)} of {len(errors)}"
    return cell


def ours(row):
    def fit(train):
        return trm.complete(train, rank=row.given_rank, progress=False).predict

    return summary(row, (scored(row, row.make(seed), fit) for seed in row.seeds))


def rival(row, name):
    """Choose the rank on the first seed, and run the other seeds at that rank."""
    case = row.make(row.seeds[0])
    if name in rivals.NEEDS_DENSE and math.prod(case.train.shape) > rivals.LARGEST_DENSE:
        return "too large"
    method = rivals.METHODS[name]
    runs = {r: scored(row, case, functools.partial(method, rank=r)) for r in row.ranks[name]}
    for rank, (error, seconds) in runs.items():
        print(f"<!-- {row.name}, {name}, rank {rank}: {error:.3g}, {seconds:.1f} s -->")
    best = min(runs, key=runs.get)
    fit = functools.partial(method, rank=best)
    others = (scored(row, row.make(seed), fit) for seed in row.seeds[1:])
    return f"{summary(row, [runs[best], *others])} (rank {best})"


def additive(row):
    fits = [functools.partial(rivals.additive, shrinkage=weight) for weight in (1, 3, 5, 10, 30)]
    errors = (min(scored(row, case, fit)[0] for fit in fits) for case in map(row.make, row.seeds))
    return f"{statistics.median(errors):.4g}"


COLUMNS = {
    "complete": ours,
    **{name: functools.partial(rival, name=name) for name in rivals.METHODS},
    "additive": additive,
}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", nargs="?", type=Path, help="has Hangzhou_tensor.mat, ml-latest-small"
    )
    parser.add_argument("--cases", nargs="+", choices=rows(Path()))
    parser.add_argument("--methods", nargs="+", choices=COLUMNS, default=list(COLUMNS))
    options = parser.parse_args(arguments)
    groups = rows(options.data)
    if missing := set(options.cases or ()) - set(groups):
        parser.error(f"{' and '.join(sorted(missing))} needs the data folder")
    chosen = (row for group in options.cases or groups for row in groups[group])
    lines = ([row.name, *(COLUMNS[name](row) for name in options.methods)] for row in chosen)
    with warnings.catch_warnings(action="ignore"):  # of empty slices, and the rivals' own
        table(["case", *options.methods], lines)


if __name__ == "__main__":
    main()
