"""Rings from truncated SVDs of a dense array or a larger ring. On the host, in double precision.

Where the ring is cut open, and how the error is shared among the bonds, decide its size. Both
functions try several ways, and keep the smallest that is accurate enough, or the most accurate.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from trmanifold._base.arrays import HostArray, hermitian
from trmanifold._ring import algebra
from trmanifold._ring.algebra import turned

FINEST = 1e-14  # a relative error that rounding alone may cause
_MOST_CUTS = 8  # that rounding tries, which keeps its time linear in the order


class Found(NamedTuple):
    """Cores, and a bound on their relative error."""

    cores: list[HostArray]
    error: float

    @property
    def size(self) -> int:
        return sum(core.size for core in self.cores)


def decomposed(array: HostArray, most: Sequence[int], tolerance: float) -> Found:
    """Return a ring of at most the ranks `most`, within the relative `tolerance` if they allow."""
    largest = float(np.abs(array).max()) or 1.0
    array = array / np.float64(largest)
    array /= (norm := float(np.linalg.norm(array)) or 1.0)
    tries = (
        Found(turned(cores, -cut), error)
        for cut in range(array.ndim)
        for cores, error in _sweeps(
            np.moveaxis(array, range(cut), range(-cut, 0)), turned(most, cut), tolerance
        )
    )
    return _best(tries, tolerance, math.log(largest) + math.log(norm))


def _sweeps(array: HostArray, most: Sequence[int], tolerance: float) -> Iterator[Found]:
    """Yield rings that are cut open before the first mode."""
    first = _Spectrum(array.reshape(len(array), -1))
    sweep = functools.partial(_sweep, first, array.shape, tolerance)
    yield (even := sweep(most, 1))
    yield sweep(most, 1, square=True)
    if even.error > tolerance:
        return
    yield from (sweep(most, thrift) for thrift in (0.4, 2.5))
    # The least rank that serves every bond of a ring, and of a train, if that could be smaller.
    highest = math.isqrt(even.size // sum(array.shape)), max(len(core) for core in even.cores)
    for limits, high in zip((most, [1, *most[1:]]), highest, strict=True):
        low = 1
        while low <= high:
            rank = (low + high) // 2
            yield (level := sweep([min(limit, rank) for limit in limits], math.inf))
            low, high = (low, rank - 1) if level.error <= tolerance else (rank + 1, high)


def _sweep(
    first: "_Spectrum",
    shape: tuple[int, ...],
    tolerance: float,
    limits: Sequence[int],
    thrift: float,
    square: bool = False,
) -> Found:
    """Split off one core after another. Their errors are orthogonal, so the squares add up.

    With j splits to go, the next may spend the share j^-thrift of what is left. The first deals
    its vectors to two bonds: evenly if `square`, else with as few as possible to the closing one.
    """
    needed = first.needed(tolerance**2 * (len(shape) - 1) ** -thrift, limits[0] * limits[1])
    closing = max(-(-needed // limits[1]), min(math.isqrt(needed), limits[0]) if square else 1)
    count = math.prod(sides := (closing, -(-needed // closing)))
    basis, rest, lost = first.split(count)
    if spare := count - len(rest):
        basis, rest = np.pad(basis, [(0, 0), (0, spare)]), np.pad(rest, [(0, spare), (0, 0)])
    cores = [basis.reshape(-1, *sides).transpose(1, 0, 2)]
    rest = rest.reshape(*sides, -1).transpose(1, 2, 0)
    for k, size in enumerate(shape[1:-1], 1):
        spectrum = _Spectrum(rest.reshape(len(rest) * size, -1))
        allowed = (tolerance**2 - lost) * (len(shape) - 1 - k) ** -thrift
        basis, rest, squares = spectrum.split(spectrum.needed(allowed, limits[k + 1]))
        cores.append(basis.reshape(-1, size, len(rest)))
        lost += squares
    return Found([*cores, rest.reshape(len(rest), shape[-1], -1)], math.sqrt(lost))


def rounded(cores: Sequence[HostArray], most: Sequence[int], tolerance: float) -> Found:
    """Return what `decomposed` would, from the cores of a ring."""
    cores, log_scale = _orthogonalised(cores)  # so that parts which cancel do so before any norm
    norm, order = float(algebra.norm(cores)) or 1.0, len(cores)
    # Closing a bond of rank r multiplies an error by up to √r, but seldom does. So larger errors
    # are tried first, unless they are too small to be measured.
    safe = 0.5 / math.sqrt(max(len(core) for core in cores))
    slacks = np.geomspace(2, safe, 8) if tolerance > 1e-6 else [safe]

    def tries() -> Iterator[Found]:
        for cut in range(0, order, math.ceil(order / _MOST_CUTS)):
            for slack in slacks:
                result, bound = cores, 0.0
                for start in cut, (cut + order // 2) % order:  # the second reaches the first's cut
                    limits = turned(most, start)
                    result, error = _trimmed(
                        turned(result, start), limits, slack * tolerance * norm
                    )
                    bound += math.sqrt(len(result[0])) * error
                    result = turned(result, -start)
                if bound > tolerance * norm:
                    difference = algebra.added(cores, [-result[0], *result[1:]])
                    bound = min(bound, math.hypot(algebra.norm(difference), math.sqrt(FINEST)))
                yield Found(result, bound / norm)
                if bound <= tolerance * norm:
                    break

    return _best(tries(), tolerance, log_scale)


def _orthogonalised(cores: Sequence[HostArray]) -> tuple[list[HostArray], float]:
    """Give all cores but the first orthonormal rows, and that one norm 1; also return log scale."""
    result, factor, log_scale = [], np.eye(len(cores[0])), 0.0
    for k, core in reversed(list(enumerate(cores))):
        largest = float(np.abs(core).max()) or 1.0
        core = core / np.float64(largest) @ factor
        norm = float(np.linalg.norm(core)) or 1.0
        core, log_scale = core / norm, log_scale + math.log(largest) + math.log(norm)
        if k:
            basis, triangle = np.linalg.qr(core.reshape(len(core), -1).T)
            core, factor = basis.T.reshape(-1, *core.shape[1:]), triangle.T
        result.append(core)
    return result[::-1], log_scale


def _trimmed(cores: Sequence[HostArray], limits: Sequence[int], error: float) -> Found:
    """Truncate the train that a ring becomes when its first bond is left open at both ends."""
    cores, log_scale = _orthogonalised(cores)
    cores[0], lost = math.exp(log_scale) * cores[0], 0.0
    for k in range(1, len(cores)):
        spectrum = _Spectrum(cores[k - 1].reshape(-1, len(cores[k])))
        allowed = (error**2 - lost) / (len(cores) - k)
        basis, rest, squares = spectrum.split(spectrum.needed(allowed, limits[k]))
        cores[k - 1] = basis.reshape(*cores[k - 1].shape[:2], -1)
        cores[k], lost = np.tensordot(rest, cores[k], 1), lost + squares
    return Found(cores, math.sqrt(lost))


def _best(tries: Iterator[Found], tolerance: float, log_scale: float) -> Found:
    """Pick one, and multiply it by the scale, such that all its cores have one norm."""
    cores, error = min(tries, key=lambda found: (max(found.error, tolerance), found.size))
    norms = [float(np.linalg.norm(core)) or 1.0 for core in cores]
    even = math.exp((log_scale + sum(map(math.log, norms))) / len(cores))
    return Found([core / norm * even for core, norm in zip(cores, norms, strict=True)], error)


class _Spectrum:
    """The singular vectors on the short side of a matrix, and the error of each truncation."""

    def __init__(self, matrix: HostArray) -> None:
        self._matrix, self._wide = matrix, len(matrix) <= matrix.shape[1]
        self._tall = hermitian(matrix) if self._wide else matrix
        squares, vectors = np.linalg.eigh(hermitian(self._tall) @ self._tall)
        self._vectors, self._blur = vectors[:, ::-1], FINEST * squares[-1]
        self._tails = np.r_[np.cumsum(abs(squares))[::-1] + self._blur, 0]

    def needed(self, allowed: float, most: int) -> int:
        """Return the least rank, up to `most`, whose squared error is within `allowed`."""
        rank = min(max(int(np.count_nonzero(self._tails[:-1] > allowed)), 1), most)
        at_stake = self._tails[min(rank, len(self._tails) - 2)]
        if at_stake >= 1e7 * self._blur or (allowed <= 0 and not self._tails[rank]):
            return rank
        # The Gram matrix is far quicker than an SVD, but blurs values this small.
        _, values, rows = np.linalg.svd(np.linalg.qr(self._tall, mode="r"))
        self._vectors, self._blur = hermitian(rows), 0.0
        self._tails = np.r_[np.cumsum(values[::-1] ** 2)[::-1], 0]
        return self.needed(allowed, most)

    def split(self, rank: int) -> tuple[HostArray, HostArray, float]:
        """Return an orthonormal basis, the matrix's coordinates in it, and the squared error."""
        kept = self._vectors[:, :rank]
        basis = kept if self._wide else np.linalg.qr(self._matrix @ kept)[0]
        return basis, hermitian(basis) @ self._matrix, float(self._tails[kept.shape[1]])
