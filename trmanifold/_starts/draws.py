"""The starts that take no steps: random, identity and spectral."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, HostArray
from trmanifold._data.samples import LocalSamples
from trmanifold._geometry.uniform import UniformRingManifold
from trmanifold._kernels.cores import bonds, unfold
from trmanifold._problem.cost import Cost
from trmanifold._problem.losses import Loss
from trmanifold._problem.problem import CompletionProblem
from trmanifold._problem.start import default_start, tamed
from trmanifold._ring import algebra
from trmanifold._starts.spectral import sampled_svd

Draw = Callable[[CompletionProblem, np.random.Generator], list[Array]]

_NOISE = 0.3  # of the product of an identity start's slices, whatever the order
_CLIP = 2.0  # times the root mean square
# More samples than this hardly sharpen a spectral start, and it costs far more than a gradient.
_PER_PARAMETER, _ALWAYS, _MOST_NUMBERS = 30, 20_000, 2**24


def random(problem: CompletionProblem, generator: np.random.Generator) -> list[Array]:
    """Draw cores without structure."""
    cost, uniform = problem._function, isinstance(problem.manifold, UniformRingManifold)
    start = default_start(cost.summary, cost.manifold.rank, generator, uniform=uniform)
    return start if cost.loss is None else tamed(start, cost)


def identity(problem: CompletionProblem, generator: np.random.Generator) -> list[Array]:
    """Draw slices near the identity, whose products neither explode nor vanish at high orders."""
    shape, rank = problem.manifold.shape, problem.manifold.rank
    spread = _NOISE / math.sqrt(len(shape))
    draw = functools.partial(arrays.normal, generator, complex_valued=problem.manifold.complex_valued)
    cores = [
        np.eye(left, right)[:, None] + spread * draw((left, size, right))
        for size, (left, right) in zip(shape, bonds(rank), strict=True)
    ]
    return _fitted(problem._function, cores, generator)


def spectral(problem: CompletionProblem, generator: np.random.Generator) -> list[Array]:
    """Decompose the tensor along which the cost falls fastest from zero."""
    samples = downhill(problem, generator)
    if not samples.values.any():
        return random(problem, generator)
    return _fitted(problem._function, sampled_svd(samples, problem.manifold.rank, generator), generator)


def downhill(problem: CompletionProblem, generator: np.random.Generator) -> LocalSamples:
    """Return enough samples of minus the cost's gradient at the zero tensor, on the host."""
    samples, manifold = problem._observations, problem.manifold
    room = _MOST_NUMBERS // max(manifold.rank) ** 2
    count = max(_ALWAYS, min(_PER_PARAMETER * manifold.dim, room))
    if count < len(samples):
        samples = samples.split(count, generator)[1]
    parts = samples.collect(functools.partial(_slopes, problem._function.loss))
    positions, values = map(np.concatenate, zip(*parts, strict=True))
    # Products of many cores have heavy tails, and a few large values would decide every split.
    sizes = abs(values)
    limit = _CLIP * scipy.linalg.norm(sizes) / math.sqrt(len(sizes))
    return LocalSamples(positions, values / np.maximum(sizes, limit or 1.0), manifold.shape)


def on_host(parts: Sequence[Array]) -> list[HostArray]:
    """Return arrays of any library as NumPy's, in double precision."""
    return [arrays.to_host(part) * np.float64(1) for part in parts]


def _slopes(loss: Loss | None, part: LocalSamples) -> tuple[HostArray, HostArray]:
    values = part.values if loss is None else -loss.derivative(0 * part.values, part.values)
    weights = 1.0 if part.weights is None else arrays.to_host(part.weights)
    return part.positions, on_host([values])[0] * weights


def _fitted(cost: Cost, cores: Sequence[HostArray], generator: np.random.Generator) -> list[Array]:
    """Make a point of cores, with the norm of the data and the better sign."""
    uniform = isinstance(cost.manifold, UniformRingManifold)
    if uniform:
        cores = [cores[generator.integers(len(cores))]] * len(cores)
    cores = [core / np.linalg.norm(core) for core in cores]
    factor = (cost.summary.full_norm / float(algebra.norm(cores))) ** (1 / len(cores))
    point = [arrays.floats_like(factor * unfold(core), cost.summary.like) for core in cores]
    opposite = [-matrix if uniform or not k else matrix for k, matrix in enumerate(point)]
    point = min(point, opposite, key=cost)
    return point if cost.loss is None else tamed(point, cost)


BY_NAME: dict[str, Draw] = {"random": random, "identity": identity, "spectral": spectral}
