"""Ratings as user × movie × week, at two ring ranks, beside other formats of the same size."""

from collections.abc import Sequence
from typing import NamedTuple

import cases

from . import files, methods
from .report import Report, legend, panels

METHODS = (*methods.SOLVERS, "TT-RCG", "CP-WOPT", "geomCG")
REGULARIZATION = 1.0
RANKS = ((6, 6, 6), (6, 10, 3))
TUCKER_PROPORTIONS = ((36, 36, 36), (60, 30, 18))


class Settings(NamedTuple):
    ranks: Sequence[tuple]
    max_iterations: int
    max_time: float


SCALES = {
    "quick": Settings(((2, 2, 2), (2, 3, 2)), 30, 60),
    "default": Settings(RANKS, 40, 60),
    "full": Settings(RANKS, 10_000, 500),
}


def run(settings, data, parts):
    path = files.ratings(data)
    case = cases.movielens(path)
    mean_error = case.relative_error(case.train.values.mean())
    figure, [axes] = panels(1, len(settings.ranks), (5, 3.6), sharey=True)
    rows = []
    for ring_rank, tucker, panel in zip(settings.ranks, TUCKER_PROPORTIONS, axes, strict=True):
        ranks = methods.matched_ranks(case.train.shape, ring_rank, tucker)
        for name in METHODS:
            key = path.name, name, ring_rank
            row, errors = parts.kept(key, _fit, case, name, ranks[name], settings)
            rows.append(row)
            panel.plot(errors, label=name)
        panel.axhline(mean_error, color="black", linestyle=":", label="mean rating")
        # Some methods overfit without bound, which would flatten the others' curves.
        panel.set(title=f"ring rank {ring_rank}", xlabel="iteration", ylim=(0, 2 * mean_error))
    axes[0].set(ylabel="test error")
    legend(figure)
    caption = (
        f"{path.name}: shape {case.train.shape}, {len(case.train)} training ratings. "
        f"Predicting their mean has test error {mean_error:.4f}. {methods.TIMES}"
    )
    return Report(caption, rows, figure)


def _fit(case, name, rank, settings):
    rules = {"max_iterations": settings.max_iterations, "max_time": settings.max_time}
    outcome = methods.fit(
        name, case.train, rank, test=case.test, regularization=REGULARIZATION, **rules
    )
    row = {
        "Method": name,
        "Rank": rank,
        "Parameters": outcome.parameters,
        "Iterations": outcome.iterations,
        "Seconds": f"{outcome.times[-1]:.1f}",
        "Training error": outcome.training_errors[-1],
        "Test error": outcome.test_errors[-1],
        "Lowest test error": outcome.test_errors.min(),
    }
    return row, outcome.test_errors
