"""The starts by name."""

from trmanifold._base import checks
from trmanifold._base.arrays import Array
from trmanifold._problem.problem import RingProblem
from trmanifold._starts import draws
from trmanifold._starts.race import race


def starting_point(problem: RingProblem, method: str, seed: checks.Seed) -> list[Array]:
    """Do the work of `initial_point`."""
    checks.choice("method", method, (*draws.BY_NAME, "race"))
    if method == "race":
        return race(problem, checks.generator(seed))
    return draws.BY_NAME[method](problem._function, checks.generator(seed))
