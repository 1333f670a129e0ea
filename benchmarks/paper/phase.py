"""How many samples recover an exact ring of size n × ... × n."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import cases
import numpy as np

import trmanifold as trm

from . import methods
from .report import Report, panels

RECOVERED, STEPS = 1e-4, 250
CONFIRMATIONS = 2  # cells in a row that end a scan


class Settings(NamedTuple):
    sizes: Sequence[int]
    samples: Sequence[int]
    rank: int
    seeds: int
    order: int = 3
    normal: bool = False  # the paper's cores are uniform on [0, 1)
    methods: Sequence[str] = ("TR-RGD", "TR-RCG", "TR-ALS", "race")


SCALES = {
    "quick": Settings((20,), (150, 2500), 2, 1),
    "default": Settings((60, 100, 140, 180), (2000, 4000, 6000, 8000, 12_000, 20_000), 3, 3),
    "full": Settings(range(60, 181, 10), range(1000, 20_001, 500), 3, 5),
}


def run(settings, data, parts):
    sizes, samples, seeds = settings.sizes, settings.samples, settings.seeds
    figure, [axes] = panels(1, len(settings.methods), (2.5, 3), sharey=True)
    rows = []
    for name, panel in zip(settings.methods, axes, strict=True):
        columns, first = [], 0
        for size in sizes:
            count = partial(_recoveries, parts, settings, name, size)
            column, tried = scanned(count, samples, seeds, first)
            first = int(np.argmax(np.append(column[:-1], 1) > 0))
            columns.append(column)
            cells = (n if run else f"({n})" for n, run in zip(column, tried, strict=True))
            rows.append({"Method": name, "n": size, **dict(zip(samples, cells, strict=True))})
        shades = np.transpose(columns)
        image = panel.imshow(shades, "gray", vmin=0, vmax=seeds, origin="lower", aspect="auto")
        panel.set(title=name, xlabel="n")
        _label(panel.xaxis, sizes)
    _label(axes[0].yaxis, samples)
    axes[0].set(ylabel="samples")
    figure.colorbar(image, ticks=range(seeds + 1), label="recoveries")
    caption = (
        f"Runs out of {seeds} with a test error below {RECOVERED}, by samples, at order "
        f"{settings.order} and rank {settings.rank}. Cells in brackets were not run: they lie "
        f"beyond {CONFIRMATIONS} in a row in which all runs succeeded, or all failed."
    )
    return Report(caption, rows, figure)


def scanned(count, samples, seeds, first):
    """Run the cells up and down from `first` until they agree. Also tell which were run."""
    found = {}
    for cells, end in (range(first, len(samples)), seeds), (range(first, -1, -1), 0):
        streak = 0
        for cell in cells:
            if cell not in found:
                found[cell] = count(samples[cell])
            streak = streak + 1 if found[cell] == end else 0
            if streak == CONFIRMATIONS:
                break
    cells = range(len(samples))
    return [found.get(cell, seeds * (cell > first)) for cell in cells], [c in found for c in cells]


def _recoveries(parts, settings, name, size, samples):
    def recovered(seed):
        shape, rank = (size,) * settings.order, settings.rank
        case = cases.exact_ring(shape, rank, samples, seed, normal=settings.normal, tests=1000)
        predict = _fit(name, case.train, rank, seed)
        return case.relative_error(predict(case.test.indices)) < RECOVERED

    return parts.kept((name, size, samples), lambda: sum(map(recovered, range(settings.seeds))))


def _fit(name, train, rank, seed):
    """Run one of the paper's methods, or L-BFGS from the start of this name."""
    rules = {"max_iterations": STEPS, "tolerance": RECOVERED / 1000}
    if name in methods.SOLVERS:
        return methods.fit_ring(name, train, rank, seed=seed, **rules).predict
    problem = methods.ring_problem(train, rank, None, 0.0)
    result = trm.LBFGS(**rules).run(problem, initial_point=problem.initial_point(seed, name))
    return problem.manifold.to_ring(result.point).at


def _label(axis, values):
    step = 1 + len(values) // 8
    axis.set_ticks(range(len(values))[::step], values[::step])
