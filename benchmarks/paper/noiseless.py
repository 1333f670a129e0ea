"""Convergence on an exact ring: the paper's plain methods beside our damped defaults."""

from typing import NamedTuple

import cases
import numpy as np

from . import methods
from .report import Report, legend, panels

RATE = 0.3
RECOVERED = 1e-10


class Settings(NamedTuple):
    size: int
    rank: int
    seeds: int
    max_iterations: int
    max_time: float


SCALES = {
    "quick": Settings(25, 2, 1, 300, 60),
    "default": Settings(100, 6, 3, 10_000, 20),
    "full": Settings(100, 6, 3, 10_000, 1800),
}


def run(settings, data, parts):
    size, rank, seeds, max_iterations, max_time = settings
    shape, samples = (size,) * 3, round(RATE * size**3)
    problems = [cases.exact_ring(shape, rank, samples, seed) for seed in range(seeds)]
    rules = {"max_iterations": max_iterations, "max_time": max_time}
    figure, [[by_iteration, by_time]] = panels(1, 2, (5, 3.6), sharey=True)
    rows = []
    for number, name in enumerate(methods.SOLVERS):
        # The Euclidean metric has no damped form.
        for variant in ["plain"] if name == "TR-GD" else ["plain", "default"]:
            plain = variant == "plain"
            runs = [
                methods.fit_ring(
                    name, case.train, rank, test=case.test, plain=plain, seed=seed, **rules
                )
                for seed, case in enumerate(problems)
            ]
            errors = [outcome.test_errors[-1] for outcome in runs]
            rows.append(
                {
                    "Method": name,
                    "Variant": variant,
                    "Recovered": int(np.sum(np.less(errors, RECOVERED))),
                    "Iterations": ", ".join(str(outcome.iterations) for outcome in runs),
                    "Seconds": ", ".join(f"{outcome.times[-1]:.1f}" for outcome in runs),
                    "Test error": ", ".join(f"{error:.0e}" for error in errors),
                }
            )
            style = {"color": f"C{number}", "linestyle": "--" if plain else "-"}
            by_iteration.semilogy(runs[0].test_errors, label=f"{name}, {variant}", **style)
            by_time.semilogy(runs[0].times, runs[0].test_errors, **style)
    by_iteration.set(
        xlabel="iteration", xscale="log", xlim=(1, None), ylabel="test error, first seed"
    )
    by_time.set(xlabel="seconds", xscale="log")
    legend(figure)
    caption = (
        f"Shape {shape}, rank {rank}, p = {RATE}, at most {max_time} s. One figure per seed. "
        f"Recovered counts test errors below {RECOVERED}."
    )
    return Report(caption, rows, figure)
