"""What each of the ring search's heuristics gains: `complete` without it, beside `complete`.

Cells are the error and the processor time over those of the whole search, as geometric means.
"""

import argparse
import contextlib
import math
import statistics
import time
import warnings
from unittest.mock import patch

import cases
import gap_cases
from timing import table

import trmanifold as trm
from trmanifold._complete.models.search import candidate, fitter, moves
from trmanifold._complete.tuning import search as tuning


def _without_moves(*names):
    return patch.multiple(moves.Moves, **dict.fromkeys(names, lambda *_: None))


VARIANTS = {
    "polishing": lambda: patch.object(tuning, "POLISHING_SWEEPS", 0),
    "shrinking bonds": lambda: _without_moves("_shrunk"),
    "second differences": lambda: _without_moves("_other_differences"),
    "growing one bond repeatedly": lambda: patch.object(tuning, "GOOD_GROWTH", math.inf),
    "loosening after growth": lambda: patch.object(fitter.Fitter, "loosened", lambda *a: a[-1]),
    "nudging when λ falls": lambda: patch.object(moves.resize, "nudged", lambda *a: a[0]),
    "smoothing only ordered modes": lambda: patch.object(tuning, "ORDERED", -1),
    "the price of size": lambda: patch.object(candidate, "PRICE_OF_SIZE", 0),
    "float32": lambda: patch.object(tuning, "FLOAT32_ERROR", math.inf),
}


def _of_gaps(case):
    return cases.from_masks(case.truth, case.seen, case.seen | case.hidden)


def groups():
    smooth = [(name, 0.01, seed, 1000) for name in cases.FUNCTIONS for seed in (5, 6)]
    return {
        "functions": [cases.function(*arguments) for arguments in smooth],
        "exact": [
            cases.exact_ring((20, 20, 20), (1, 5, 2), 2500, seed, tests=1000) for seed in (5, 6)
        ],
        "Indian Pines": [cases.indian_pines()],
        "real gaps": [
            _of_gaps(gap_cases.CASES[name](None, 5)) for name in ("height-clouds", "photo-holes")
        ],
    }


def measured(group):
    began = time.process_time()
    fits = [trm.complete(case.train, local=False, progress=False) for case in group]
    seconds = time.process_time() - began
    errors = (
        case.relative_error(fit.predict(case.test.indices))
        for case, fit in zip(group, fits, strict=True)
    )
    return statistics.geometric_mean(error + 1e-10 for error in errors), seconds


def sizes(names):
    """Print how many parameters the search spends on small rings, with and without noise."""
    kinds = ((1, 5, 2), 0), (2, 0.01), ((1, 2, 2), 0.1)
    rings = [
        cases.exact_ring((20, 20, 20), rank, 2500, seed, noise=noise, tests=1000)
        for rank, noise in kinds
        for seed in (5, 6)
    ]

    def row(name):
        with VARIANTS.get(name, contextlib.nullcontext)():
            fits = [trm.complete(case.train, local=False, progress=False) for case in rings]
        counts = (sum(core.size for core in fit.ring.cores) for fit in fits)
        return name, round(statistics.geometric_mean(counts))

    table(["Without", "Parameters"], map(row, ["nothing", *names]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--without", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    parser.add_argument("--sizes", action="store_true", help="compare sizes instead of errors")
    options = parser.parse_args()
    if options.sizes:
        sizes(options.without)
        return
    problems = groups()

    def row(context):
        with context, warnings.catch_warnings(action="ignore"):
            return [measured(group) for group in problems.values()]

    def ratios(name):
        pairs = zip(row(VARIANTS[name]()), whole, strict=True)
        return [name, *(f"{e / e0:.2f}, {t / t0:.2f}" for (e, t), (e0, t0) in pairs)]

    whole = row(contextlib.nullcontext())
    table(["Without", *problems], map(ratios, options.without))


if __name__ == "__main__":
    main()
