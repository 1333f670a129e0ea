"""The starts that take no steps: random, identity and spectral."""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, HostArray
from trmanifold._data.samples import LocalSamples, Samples
from trmanifold._geometry.uniform import UniformRingManifold
from trmanifold._kernels.cores import bonds, fold, unfold
from trmanifold._kernels.grams import subchain_grams
from trmanifold._problem.cost import Cost
from trmanifold._problem.features import unwhitened
from trmanifold._problem.losses import Loss
from trmanifold._problem.measured import Measured
from trmanifold._problem.start import is_one_signed, random_start
from trmanifold._ring import algebra
from trmanifold._ring.ring import as_ring
from trmanifold._starts.spectral import sampled_svd

_NOISE = 0.3  # of the product of an identity start's slices, whatever the order
_CLIP = 2.0  # times the root mean square
FEW_SAMPLES = 20_000  # up to here, a spectral start costs about as much as a short descent
# More samples than these hardly sharpen it: per parameter, and per rank times √(n₁ ⋯ n_d).
_PER_PARAMETER, _PER_ROOT, _MOST_NUMBERS = 8, 10, 2**24
_POWER_SWEEPS = 3
# From a start that has the data's mean already, undamped descent lets the unfoldings lose rank, and
# then crawls. A ring that has to grow first avoids that, and needs no more steps under damping.
_FIRST_SHARE = 0.1
_SHRINKINGS = 20


def random(cost: Cost, generator: np.random.Generator) -> list[Array]:
    """Draw cores without structure."""
    start = random_start(cost.summary, cost.manifold.rank, generator, uniform=is_uniform(cost))
    factor = _FIRST_SHARE ** (1 / len(start)) if is_one_signed(cost.summary) else 1.0
    return _finished(cost, unwhitened(cost.samples.roots, [factor * matrix for matrix in start]))


def identity(cost: Cost, generator: np.random.Generator) -> list[Array]:
    """Draw a nearly constant tensor, whose slices neither explode nor vanish in long products."""
    return _fitted(cost, _near_identity(cost, generator), generator)


def spectral(cost: Cost, generator: np.random.Generator) -> list[Array]:
    """Decompose the tensor along which the cost falls fastest from zero."""
    if (samples := downhill(cost, generator)) is None:
        cores = _power_method(cost, _near_identity(cost, generator))
    else:
        cores = sampled_svd(samples, cost.manifold.rank, generator) if samples.values.any() else []
    return _fitted(cost, cores, generator)


BY_NAME: dict[str, Callable[[Cost, np.random.Generator], list[Array]]] = {
    "random": random,
    "identity": identity,
    "spectral": spectral,
}


def downhill(cost: Cost, generator: np.random.Generator) -> LocalSamples | None:
    """Return enough entries of that tensor, on the host, if the measurements give entries."""
    samples, shape = cost.samples, cost.manifold.shape
    rank = max(cost.manifold.rank)
    enough = max(
        _PER_PARAMETER * cost.manifold.dim, _PER_ROOT * rank * math.isqrt(math.prod(shape))
    )
    count = max(FEW_SAMPLES, min(enough, _MOST_NUMBERS // rank**2))
    if isinstance(samples, Samples):
        samples = samples.split(count, generator)[1] if count < len(samples) else samples
        parts = samples.collect(functools.partial(_slopes, cost.loss))
        positions, values = map(np.concatenate, zip(*parts, strict=True))
    elif cost.loss is None and (dense := samples.back_projection()) is not None:
        values = on_host([dense])[0].ravel()
        picks = generator.choice(len(values), min(count, len(values)), replace=False)
        positions, values = np.stack(np.unravel_index(picks, shape), axis=1), values[picks]
    else:
        return None
    # Products of many cores have heavy tails, and a few large values would decide every split.
    limit = _CLIP * scipy.linalg.norm(values) / math.sqrt(len(values))
    return LocalSamples(positions, values / np.maximum(abs(values), limit or 1.0), shape)


def on_host(parts: Sequence[Array]) -> list[HostArray]:
    """Return arrays of any library as NumPy's, in double precision."""
    return [arrays.to_host(part) * np.float64(1) for part in parts]


def is_uniform(cost: Cost) -> bool:
    """Tell whether all cores have to be equal."""
    return isinstance(cost.manifold, UniformRingManifold)


def is_regression(cost: Cost) -> bool:
    """Tell whether the measurements have features that can express a constant, as a basis does."""
    if not isinstance(cost.samples, Measured) or not (constant := cost.samples.constant()):
        return False
    ring = as_ring(_point(cost, [ones[:, None] for ones in constant]), (1,) * len(constant))
    return bool(arrays.to_host(cost.samples.measurements.apply(ring)).real.mean() > 0.9)


def _slopes(loss: Loss | None, part: LocalSamples) -> tuple[HostArray, HostArray]:
    values = part.values if loss is None else -loss.derivative(0 * part.values, part.values)
    weights = 1.0 if part.weights is None else arrays.to_host(part.weights)
    return part.positions, on_host([values])[0] * weights


def _near_identity(cost: Cost, generator: np.random.Generator) -> list[HostArray]:
    manifold, cores = cost.manifold, []
    constant = cost.samples.constant() if isinstance(cost.samples, Measured) else None
    constant = constant or [np.ones(size) for size in manifold.shape]
    for ones, (left, right) in zip(constant, bonds(manifold.rank), strict=True):
        noise = arrays.normal(generator, (left, len(ones), right), manifold.complex_valued)
        spread = _NOISE * (np.linalg.norm(ones) or 1) / math.sqrt(len(ones) * len(manifold.shape))
        cores.append(np.eye(left, right)[:, None] * ones[:, None] + spread * noise)
    return cores


def _power_method(cost: Cost, cores: Sequence[HostArray]) -> list[HostArray]:
    """Fit that tensor one core at a time. It is seen only through the gradient at a zero core."""
    rank, matrices = cost.manifold.rank, [unfold(core) / np.linalg.norm(core) for core in cores]
    for mode in list(range(len(rank))) * _POWER_SWEEPS:
        point = _point(cost, [0 * each if k == mode else each for k, each in enumerate(matrices)])
        slope = cost.differential(point)[mode]
        if roots := cost.samples.roots:
            slope = arrays.hermitian(roots[mode].inverse) @ slope
        gram = subchain_grams(matrices, rank)[mode]
        change = -on_host([slope])[0] @ np.linalg.pinv(gram, hermitian=True)
        matrices[mode] = change / (np.linalg.norm(change) or 1)
    return list(map(fold, matrices, rank))


def _fitted(cost: Cost, cores: Sequence[HostArray], generator: np.random.Generator) -> list[Array]:
    """Make a point of cores, with the norm of the data and the better sign."""
    cores = [core / (np.linalg.norm(core) or 1) for core in cores]
    if cores and is_uniform(cost):
        cores = [cores[generator.integers(len(cores))]] * len(cores)
    if not cores or not (norm := float(algebra.norm(cores))):
        return random(cost, generator)  # the data point nowhere
    factor = (cost.summary.full_norm / norm) ** (1 / len(cores))
    point = _point(cost, [factor * unfold(core) for core in cores])
    opposite = [-matrix if is_uniform(cost) or not k else matrix for k, matrix in enumerate(point)]
    return _finished(cost, min(point, opposite, key=cost))


def _finished(cost: Cost, start: list[Array]) -> list[Array]:
    """Take a complex start off the real rings, which descent on real values would never leave.

    A loss may take x on another scale, so then shrink it until it costs about what zero does.
    """
    if cost.manifold.complex_valued and not any(x.imag.any() for x in on_host(start)):
        spread = _NOISE / math.sqrt(len(start))  # from one seed each, as a uniform ring needs
        angles = (np.random.default_rng(0).normal(0, spread, x.shape) for x in start)
        turns = (arrays.floats_like(np.exp(1j * angle), start[0]) for angle in angles)
        start = list(map(operator.mul, start, turns))
    if cost.loss is not None:
        zero = cost([0 * matrix for matrix in start])
        for _ in range(_SHRINKINGS):
            if cost(start) <= zero + 2 * abs(zero):
                break
            start = [0.25 ** (1 / len(start)) * matrix for matrix in start]
    return start


def _point(cost: Cost, matrices: Sequence[HostArray]) -> list[Array]:
    like = cost.summary.like
    return unwhitened(cost.samples.roots, [arrays.floats_like(each, like) for each in matrices])
