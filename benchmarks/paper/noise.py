"""Errors on a noisy ring of norm one, in units of the noise level σ."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import cases

import trmanifold as trm

from . import methods
from .report import Report, legend, panels

REGULARIZATION = 1e-12
LEVELS = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)


class Settings(NamedTuple):
    size: int
    rank: int
    samples: int
    fewer_samples: int
    levels: Sequence[float]
    max_iterations: int


SCALES = {
    "quick": Settings(30, 2, 6000, 1700, (1e-3, 1e-8), 200),
    "default": Settings(100, 3, 50_000, 13_000, LEVELS, 1000),
}
SCALES["full"] = SCALES["default"]


def run(settings, data, parts):
    size, rank, samples, fewer_samples, levels, max_iterations = settings
    # A change of basis on each of the three bonds keeps the tensor; one common factor does nothing.
    freedom = 3 * size * rank**2 - 3 * rank**2 + 1

    def measure(name, level, count=samples, regularization=REGULARIZATION):
        train, test = _unit_norm(cases.exact_ring((size,) * 3, rank, count, 0, noise=level))
        outcome = methods.fit_ring(
            name,
            train,
            rank,
            test=test,
            regularization=regularization,
            max_iterations=max_iterations,
            max_time=120,
        )
        return {
            "Method": name,
            "σ": level,
            "Samples": count,
            "λ": regularization,
            "Iterations": outcome.iterations,
            "Training / σ": outcome.training_errors[-1] / level,
            "Expected training": math.sqrt(1 - freedom / count),
            "Test / σ": outcome.test_errors[-1] / level,
            "Expected test": math.sqrt(count / (count - freedom)),
        }

    figure, [axes] = panels(1, 2, sharey=True)
    rows = []
    for name, marker in zip(methods.SOLVERS, "os^x+", strict=True):
        series = [measure(name, level) for level in levels]
        rows += series
        for panel, kind in zip(axes, ("Training", "Test"), strict=True):
            errors = [row[f"{kind} / σ"] * row["σ"] for row in series]
            panel.loglog(levels, errors, marker=marker, fillstyle="none", label=name)
            panel.set(xlabel="σ", title=f"{kind} error")
    legend(figure)
    # Two controls for the places where the paper's table departs from its stated setting.
    rows.append(measure("TR-RCG", levels[0], count=fewer_samples))
    rows.append(measure("TR-RCG", levels[-1], regularization=0.0))
    caption = (
        f"Shape {(size,) * 3}, rank {rank}. "
        f"Expected errors are those of least squares with {freedom} degrees of freedom."
    )
    return Report(caption, rows, figure)


def _unit_norm(case):
    # λ is absolute, so it means the same as in the paper only at the paper's scale.
    shape = case.train.shape
    norm = math.sqrt(math.prod(shape) * (case.train.values**2).mean())
    parts = case.train, case.test
    return [trm.Observations(part.indices, part.values / norm, shape) for part in parts]
