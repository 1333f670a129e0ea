"""The starts by name."""

from trmanifold._base import checks
from trmanifold._base.arrays import Array
from trmanifold._problem.problem import CompletionProblem
from trmanifold._starts import draws
from trmanifold._starts.race import race

_METHODS: dict[str, draws.Draw] = {**draws.BY_NAME, "race": race}


def starting_point(problem: CompletionProblem, method: str, seed: checks.Seed) -> list[Array]:
    """Do the work of `initial_point`."""
    checks.choice("method", method, tuple(_METHODS))
    return _METHODS[method](problem, checks.generator(seed))
