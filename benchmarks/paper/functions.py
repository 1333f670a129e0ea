"""exp(-‖x‖) and 1/‖x‖ on a 20⁴ grid, with the rank raised one bond at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import baselines
import cases
import numpy as np

import trmanifold as trm

from . import methods
from .report import Report, legend, panels

METHODS = ("TR-RGD", "TR-RCG", "TR-ALS", "TT-RCG")
# The size of the paper's test sets, and of our validation set.
SET_SIZE = 100
TEST_SETS = 100


class Settings(NamedTuple):
    rates: Sequence[float]
    ring_rank: int
    train_rank: int
    max_iterations: int
    seeds: int


SCALES = {
    "quick": Settings((0.02,), 2, 3, 15, 1),
    "default": Settings(cases.FUNCTION_RATES, 4, 5, 50, 3),
    "full": Settings(cases.FUNCTION_RATES, 4, 5, 50, 9),
}


def run(settings, data, parts):
    figure, [axes] = panels(1, len(cases.FUNCTIONS), sharey=True)
    rows = []
    for function, panel in zip(cases.FUNCTIONS, axes, strict=True):
        for name in METHODS:
            series = [
                parts.kept((function, rate, name), _row, function, rate, name, settings)
                for rate in settings.rates
            ]
            rows += series
            panel.loglog(settings.rates, [row["Median"] for row in series], "o-", label=name)
        panel.loglog(cases.FUNCTION_RATES, cases.PAPER_BEST[function], "k:", label="paper's best")
        panel.set(title=function, xlabel="p")
    axes[0].set(ylabel="test error")
    legend(figure)
    caption = (
        f"Relative errors on {TEST_SETS} test sets of {SET_SIZE} entries: their percentiles, and "
        f"the error on all together. Each is the median over {settings.seeds} seeds."
    )
    return Report(caption, rows, figure)


def _row(function, rate, name, settings):
    figures = []
    for seed in range(settings.seeds):
        case = cases.function(function, rate, seed, tests=(1 + TEST_SETS) * SET_SIZE)
        test, validation = case.test.split(1 / (1 + TEST_SETS), seed)
        predict = _fit(name, case.train, validation, settings, seed)
        truth = test.values.reshape(TEST_SETS, SET_SIZE)
        misfit = predict(test.indices).reshape(truth.shape) - truth
        errors = np.linalg.norm(misfit, axis=1) / np.linalg.norm(truth, axis=1)
        overall = np.linalg.norm(misfit) / np.linalg.norm(truth)
        figures.append([*np.percentile(errors, (50, 5, 95)), overall])
    columns = zip(("Median", "5%", "95%", "All"), np.median(figures, axis=0), strict=True)
    return {"Function": function, "p": rate, "Method": name, **dict(columns)}


def _fit(name, train, validation, settings, seed):
    if name in methods.SOLVERS:
        solver = methods.SOLVERS[name](max_iterations=settings.max_iterations)
        result = trm.increase_rank(train, validation, settings.ring_rank, solver=solver, seed=seed)
        return result.ring.at
    return baselines.tt_rcg_increasing_rank(
        train.indices,
        train.values,
        train.shape,
        (1, *[settings.train_rank] * 3, 1),
        validation=(validation.indices, validation.values),
        max_iterations=settings.max_iterations,
        seed=seed,
    ).predict
