"""A Gaussian field on a grid: its most likely values in the gaps, and learning its covariance.

The covariance is diagonal in a `Basis`, and the diagonal is the spectrum. Beside the data, a twin
is drawn from the current covariance and filled through the same gaps. Where the filled data has
more power than the filled twin, the spectrum is too low. That is MacKay's fixed point for the
marginal likelihood, with the trace estimated by the twin.

References
----------
Guinness (2019), Spectral density estimation for random fields via periodic embeddings.
Lei and Sun (2024), Generalized least squares kernelized tensor factorization.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, HostArray
from trmanifold._complete.models.basis import Basis, times
from trmanifold._complete.statistics import along

_KNOTS_PER_OCTAVE = 1.2  # the logarithm of the spectrum changes linearly between them
_PRIOR_COEFFICIENTS = 20  # a band with fewer follows its neighbours rather than its own power
_ENOUGH = 0.02  # of the squared residual; while it learns, a solve need not go further
_WHITENING = 0.6  # at 0 the few strongest fibres would set the vectors, and at 1 the noise
_FIBRES_PER_VECTOR = 25  # with fewer, learned vectors serve an ordered mode worse than cosines
_WINDOWS = 27, 9, 3  # entries along the ordered modes, over which the first fill takes means
_RANGE = 1e8  # of the spectrum, which float32 can still invert
# The share of waves, over that of samples, that the preconditioner takes to be pinned by them.
# The first settles the middle of wide gaps quickly, and the second their rims.
_WIDE, _NARROW, _NARROW_STEPS = 0.02, 0.7, 3


class State(NamedTuple):
    """All that learning changes. `stack` holds the filled data, and the filled twin."""

    basis: Basis
    spectrum: Array
    stack: Array
    twin: Array  # as it was drawn, without gaps


class Kriging:
    """Fills a host tensor of values of size about 1, computing in float32 where `like` is.

    Along the ordered modes the first spectrum falls as frequency^(-2 power).
    """

    def __init__(
        self,
        values: HostArray,
        seen: HostArray,
        ordered: tuple[int, ...],
        power: float,
        like: Array,
        generator: np.random.Generator,
    ) -> None:
        self._like = arrays.from_host(np.zeros(1, np.float32), like)
        self._xp, self._shape = arrays.namespace(self._like), values.shape
        basis = Basis.of(values.shape, ordered, self._like)
        self._learnable = [
            mode
            for mode in basis.vectors
            if mode not in ordered or values.size >= _FIBRES_PER_VECTOR * values.shape[mode] ** 2
        ]
        self._margins = [(0, m - n) for m, n in zip(basis.shape, values.shape, strict=True)]
        self._hats = [self._moved(_hats(basis.frequencies(k))) for k in range(values.ndim)]
        noise = generator.standard_normal((1, *basis.shape), np.float32)
        self._noise = basis.analyse(self._moved(noise))
        spectrum = self._moved(_first_spectrum(basis, ordered, power))
        twin = basis.synthesise(self._noise * self._xp.sqrt(spectrum))
        pair = np.stack([values, self._cropped(twin)], dtype=np.float32)
        stack = self._xp.concat([self._padded(x) for x in _guessed(pair, seen, basis, ordered)])
        self.state = State(basis, spectrum, stack, twin)
        self.observe(values, seen)

    def observe(self, values: HostArray, seen: HostArray) -> None:
        """Take new samples. In the gaps, the fill so far is where the next solve starts."""
        self._free, self._density = 1 - self._padded(seen), float(seen.mean())
        known = self._xp.concat([self._padded(values), self.state.twin])
        self.state = self.state._replace(stack=known + self._free * (self.state.stack - known))

    def filled(self) -> HostArray:
        """Return the current fill."""
        return self._cropped(self.state.stack)

    def whitened(self) -> HostArray:
        """Return the white noise that the fill is made of; its squares add up to xᵀ K⁻¹ x."""
        basis, spectrum, stack, _ = self.state
        return self._cropped(basis.filter(stack[:1, ...], spectrum**-0.5))

    def with_gains(self, gains: HostArray, offset: HostArray | None) -> Self:
        """Return a copy whose spectrum is multiplied by `gains`, and whose gaps gain `offset`."""
        other, (basis, spectrum, stack, twin) = copy.copy(self), self.state
        if offset is not None:
            stack = stack + self._free * self._padded(offset)
        other.state = State(basis, spectrum * self._moved(gains), stack, twin)
        return other

    def solve(self, steps: int, is_last: Callable[[], bool], *, twin: bool = True) -> int:
        """Lower xᵀ K⁻¹ x over the gaps by conjugate gradients, and return the steps taken.

        The twin takes the same steps, so that the two compare fairly before they have converged.
        """
        basis, spectrum, stack, _ = self.state
        precision, xp = 1 / spectrum, self._xp
        some = arrays.to_host(
            xp.reshape(precision, (-1,))[:: math.prod(spectrum.shape) // 9973 | 1]
        )
        x = stack if twin else stack[:1, ...]
        residual = -self._free * basis.filter(x, precision)
        taken = 0
        for share, count in (_WIDE, steps), (_NARROW, _NARROW_STEPS):
            gains = 1 / (precision + float(np.quantile(some, share * self._density)))
            search, size, first = 0.0, math.inf, None
            for _ in range(count):
                sharpened = self._free * basis.filter(residual, gains)
                old_size, size = size, arrays.dot([residual], [sharpened])
                first = first or size
                if twin and size < _ENOUGH * first:
                    break
                taken += 1
                search = sharpened + size / old_size * search
                product = self._free * basis.filter(search, precision)
                if not min(size, curvature := arrays.dot([search], [product])) > 1e-20:
                    break
                x, residual = x + size / curvature * search, residual - size / curvature * product
                if is_last():
                    break
        self.state = self.state._replace(stack=x if twin else xp.concat([x, stack[1:, ...]]))
        return taken

    def learn(self) -> None:
        """Improve the spectrum and the vectors."""
        (basis, spectrum, stack, twin), xp = self.state, self._xp
        power = xp.abs(basis.analyse(stack)) ** 2 / spectrum
        for mode, hats in enumerate(self._hats):
            power = times(power, hats, mode + 1)
        found, expected = arrays.to_host(power).astype(np.float64)
        change = self._moved(np.log(_ratios(found, expected)))
        for mode, hats in enumerate(self._hats):
            change = times(change, hats.mT, mode)
        spectrum = spectrum * xp.exp(change)
        spectrum = xp.maximum(spectrum, xp.max(spectrum) / _RANGE)
        error = stack[1:, ...] - twin
        if self._learnable:
            # The fill alone lacks the variance that the gaps hide. The twin's error has it.
            coefficients = basis.analyse(stack[:1, ...] - error)[0, ...]
            turned = {
                k: basis.vectors[k] @ self._turn(coefficients, spectrum, k) for k in self._learnable
            }
            basis = Basis(basis.shape, {**basis.vectors, **turned})
        twin = basis.synthesise(self._noise * xp.sqrt(spectrum))
        error = error * math.sqrt(found.sum() / (expected.sum() or 1))
        self.state = State(basis, spectrum, xp.concat([stack[:1, ...], twin + error]), twin)

    def _turn(self, coefficients: Array, spectrum: Array, mode: int) -> Array:
        """Return the eigenvectors of a mode's covariance, to which every fibre adds alike."""
        xp = self._xp
        even = coefficients * xp.exp(
            -0.5 * _WHITENING * xp.mean(xp.log(spectrum), axis=mode, keepdims=True)
        )
        rows = xp.reshape(xp.moveaxis(even, mode, 0), (even.shape[mode], -1))
        covariance = arrays.to_host(rows @ xp.conj(rows).mT).real.astype(np.float64)
        vectors = np.linalg.eigh(covariance)[1][:, ::-1]
        return self._moved(vectors * np.where(np.diag(vectors) < 0, -1, 1))  # keeps the twin alike

    def _moved(self, array: HostArray) -> Array:
        return arrays.floats_like(array, self._like)

    def _padded(self, tensor: HostArray) -> Array:
        return self._moved(np.pad(tensor.astype(np.float32), self._margins)[None])

    def _cropped(self, stack: Array) -> HostArray:
        return arrays.to_host(stack[(0, *map(slice, self._shape))])


def _hats(frequencies: HostArray) -> HostArray:
    """Return the weight of each knot at each frequency."""
    places = _KNOTS_PER_OCTAVE * np.sign(frequencies) * np.log2(1 + np.abs(frequencies))
    knots = np.arange(np.floor(places.min()), np.ceil(places.max()) + 1)
    return np.asarray(np.maximum(0, 1 - np.abs(places[:, None] - knots)))


def _first_spectrum(basis: Basis, ordered: tuple[int, ...], power: float) -> HostArray:
    """Return a Matérn spectrum along the ordered modes, with a common part along the others."""
    order, roughness, shared = (
        len(basis.shape),
        np.array(0.01 if power > 1 else 1e-4),
        np.array(1.0),
    )
    for mode, size in enumerate(basis.shape):
        frequencies = along(basis.frequencies(mode), mode, order)
        if mode in ordered:
            roughness = roughness + 2 - 2 * np.cos(np.pi * frequencies / size)
        else:
            shared = shared * (1 + (size > 8) * size * (frequencies == 0))
    spectrum = shared * roughness**-power
    return np.asarray(spectrum / spectrum.mean())


def _guessed(
    stack: HostArray, seen: HostArray, basis: Basis, ordered: tuple[int, ...]
) -> HostArray:
    """Start from the means of long fibres and then of ever smaller neighbourhoods.

    Conjugate gradients would spend many steps on those.
    """
    present = seen[None].astype(np.float32)
    rest, guess = stack * present, np.zeros_like(stack)
    for mode in sorted(basis.vectors, key=lambda k: -seen.shape[k]) * 2:
        if seen.shape[mode] > 8:
            sums, counts = (x.sum(mode + 1, keepdims=True) for x in (rest, present))
            means = sums / (counts + 0.5)
            guess, rest = guess + means, rest - means * present
    for width in _WINDOWS if ordered else ():
        near = np.concat([rest, present])
        for _ in range(2):  # one pass would leave steps
            near = scipy.ndimage.uniform_filter(near, width, axes=[k + 1 for k in ordered])
        means = near[:-1] / (near[-1] + 0.03 * present.mean())
        guess, rest = guess + means, rest - means * present
    return np.asarray(guess + rest)


def _ratios(found: HostArray, expected: HostArray) -> HostArray:
    """Return found / expected for each knot, shrunk to a product of ratios along single modes."""
    prior = _PRIOR_COEFFICIENTS
    ratios = np.full(found.shape, (found.sum() + 1e-9) / (expected.sum() + 1e-9))
    for mode in range(found.ndim):
        others = tuple(k for k in range(found.ndim) if k != mode)
        above, below = (x.sum(others, keepdims=True) for x in (found / ratios, expected))
        ratios *= (above + prior) / (below + prior)
    return np.asarray(ratios * (found / ratios + prior) / (expected + prior))
