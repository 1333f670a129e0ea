"""A Gaussian field on a grid: its most likely values given some samples, and learning it.

Beside the data, a twin is drawn from the current covariance and filled through the same gaps. Where
the filled data has more power than the filled twin, the spectrum is too low. That is MacKay's fixed
point for the marginal likelihood, with the trace estimated by the twin.

References
----------
Guinness (2019), Spectral density estimation for random fields via periodic embeddings.
Lei and Sun (2024), Generalized least squares kernelized tensor factorization.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, HostArray
from trmanifold._complete.models.covariance import Covariance, times
from trmanifold._complete.models.smoother import smoothings
from trmanifold._complete.tuning import field as tuning
from trmanifold._solvers.linear import conjugate_gradients

Stop = Callable[[], bool]


@dataclass(frozen=True, eq=False)
class Kriging:
    """Fills stacks of tensors of size about 1, in float32, where the covariance is and on its grid.

    A sample that is not `free` is exact. Another has noise of variance `noise` / `precision`.
    """

    covariance: Covariance
    noise: float
    ordered: tuple[int, ...]
    seen: HostArray
    is_scattered: bool  # whether gaps are hardly longer than random ones, along every mode
    free: Array
    precision: Array | None

    @classmethod
    def of(
        cls,
        covariance: Covariance,
        noise: float,
        ordered: tuple[int, ...],
        seen: HostArray,
        doubt: HostArray | None,
    ) -> "Kriging":
        """Take the samples' places, and their relative variances if those are not all 0."""
        ends = (np.count_nonzero(np.diff(seen, axis=k)) for k, n in enumerate(seen.shape) if n > 4)
        is_scattered = 2 * seen.size * seen.var() < tuning.CLUMPING * min(ends, default=0)
        self = cls(covariance, noise, ordered, seen, bool(is_scattered), None, None)
        if doubt is None:
            return replace(self, free=1 - self.padded(seen))
        noisy = seen & (doubt > 0)
        precision = np.divide(1, doubt, out=np.zeros(seen.shape), where=noisy)
        return replace(self, free=1 - self.padded(seen & ~noisy), precision=self.padded(precision))

    def padded(self, tensor: HostArray) -> Array:
        """Move a host tensor here, as a stack of one."""
        margins = [(0, m - n) for m, n in zip(self.covariance.shape, tensor.shape, strict=True)]
        return self.moved(np.pad(tensor.astype(np.float32), margins)[None])

    def cropped(self, stack: Array) -> HostArray:
        """Return the first tensor of a stack on the host."""
        return arrays.to_host(stack[(0, *map(slice, self.seen.shape))])

    def moved(self, array: HostArray) -> Array:
        return arrays.floats_like(array, self.covariance.spectrum)

    def start(self, values: HostArray, stop: Stop) -> Array:
        """Fill from a solve on every other entry, which settles wide gaps in far fewer steps."""
        shape = self.covariance.shape
        modes = {k for k in self.covariance.waves if shape[k] >= tuning.FEWEST_TO_THIN}
        modes = {k for k in modes if k in self.ordered and shape[k] % 2 == 0}
        kept = tuple(slice(None, None, 1 + (k in modes)) for k in range(values.ndim))
        if self.is_scattered or not (modes and self.seen[kept].any()):
            return self._smoothed(values)
        covariance, gains = self.covariance.thinned(kept)
        free, precision = (
            x if x is None else x[(slice(None), *kept)] * 1 for x in (self.free, self.precision)
        )
        coarse = Kriging(
            covariance, self.noise, self.ordered, self.seen[kept], False, free, precision
        )
        known, start = coarse.padded(values[kept]), coarse.start(values[kept], stop)
        solution, _ = coarse.solve(known, start, tuning.COARSE_STEPS * len(modes), 0, stop)
        comb = np.zeros(shape, np.float32)
        comb[kept] = arrays.to_host(solution)[0]
        return self.covariance.filter(self.moved(comb[None]), gains)

    def _smoothed(self, values: HostArray) -> Array:
        """Fill by the means of long fibres and then of ever smaller neighbourhoods."""
        present = self.seen.astype(np.float32)
        rest, guess = values.astype(np.float32) * present, np.zeros(1, np.float32)
        for mode in sorted(self.covariance.vectors, key=lambda k: -present.shape[k]) * 2:
            if present.shape[mode] > 8:
                means = rest.sum(mode, keepdims=True) / (present.sum(mode, keepdims=True) + 0.5)
                guess, rest = guess + means, rest - means * present
        if self.ordered:
            guess = guess + [*smoothings(rest, present, self.ordered, tuning.WINDOWS)][-1]
        return self.padded(np.where(self.seen, values, guess))

    def solve(
        self, known: Array, start: Array, steps: int, accuracy: float, stop: Stop
    ) -> tuple[Array, int]:
        """Lower xᵀ K⁻¹ x plus the misfit to `known`, and return x with the steps taken.

        The tensors of a stack take the same steps, so they compare fairly before they converge.
        """
        xp, inverse, taken = arrays.namespace(known), 1 / self.covariance.spectrum, 0
        some = arrays.to_host(xp.reshape(inverse, (-1,))[:: math.prod(inverse.shape) // 997 | 1])
        pull = None if self.precision is None else self.precision / self.noise

        def apply(x: Array, origin: Array = 0.0) -> Array:
            product = self.covariance.filter(x, inverse, self.free)
            return product if pull is None else product + pull * (x - origin)

        x = start + (1 - self.free) * (known - start)
        rest = apply(x, known)
        stages = (tuning.WIDE, steps), (tuning.NARROW, tuning.NARROW_STEPS)
        single = [(tuning.SCATTERED, steps + tuning.NARROW_STEPS)]
        for share, count in single if self.is_scattered else stages:
            shift = float(np.quantile(some, share * self.seen.mean()))
            sharpen = self._preconditioner(inverse, shift, pull)
            found = conjugate_gradients(apply, sharpen, rest, accuracy, count, stop=stop)
            x, rest, taken = x - found.solution, found.rest, taken + found.iterations
        return x, taken

    def _preconditioner(
        self, inverse: Array, shift: float, pull: Array | None
    ) -> Callable[[Array], Array]:
        """Invert K⁻¹ + shift, but only the diagonal at samples that pull far harder than that."""
        gains, filtered = 1 / (inverse + shift), self.covariance.filter
        if pull is None:
            return lambda residual: filtered(residual, gains, self.free)
        loose = self.free * (shift / (shift + pull)) ** 0.5
        diagonal = (self.free - loose**2) / (pull + arrays.namespace(pull).mean(inverse))
        return lambda residual: filtered(loose * residual, gains, loose) + diagonal * residual

    def _twin(self, coefficients: Array, white: Array) -> tuple[Array, Array]:
        """Colour white noise to a field, and to its samples with their noise."""
        field = self.covariance.synthesise(coefficients * self.covariance.spectrum**0.5)
        if self.precision is None:
            return field, field
        spread = (self.noise * self.precision) ** 0.5 / (self.precision + 1e-30)
        return field, field + spread * white

    def rounds(
        self, values: HostArray, most: int, generator: np.random.Generator, stop: Stop
    ) -> Iterator[tuple["Kriging", Array]]:
        """Yield ever likelier covariances with their fills, for about `most` steps in all."""
        xp, data, now = arrays.namespace(self.free), self.padded(values), self
        draws = (generator.standard_normal(data.shape, np.float32) for _ in range(2))
        coefficients, white = self.covariance.analyse(self.moved(next(draws))), self.moved(*draws)
        hats = [self.moved(_hats(self.covariance.frequencies(k))) for k in range(values.ndim)]
        twin, sampled = now._twin(coefficients, white)
        stack = xp.concat([self.start(x, stop) for x in (values, self.cropped(sampled))])
        stride = max(most / tuning.STEPS[0], 1)
        for number in itertools.count():
            known, steps = xp.concat([data, sampled]), round(stride * (1 + 2 * number))
            stack, taken = now.solve(known, stack, steps, tuning.ROUGHLY, stop)
            yield now, stack[:1, ...]
            if (most := most - taken - 1) <= 0:
                return
            error = stack[1:, ...] - twin
            now, growth = now._learned(known, stack, error, hats)
            twin, sampled = now._twin(coefficients, white)
            stack = xp.concat([stack[:1, ...], twin + math.sqrt(growth) * error])

    def _learned(
        self, known: Array, stack: Array, error: Array, hats: list[Array]
    ) -> tuple["Kriging", float]:
        """Improve the spectrum, the vectors and the noise. Also return how far the power grew."""
        old, noise, xp = self.covariance, self.noise, arrays.namespace(stack)
        power = xp.abs(old.analyse(stack)) ** 2 / old.spectrum
        for mode, knots in enumerate(hats):
            power = times(power, knots, mode + 1)
        found, expected = arrays.to_host(power).astype(np.float64)
        change = self.moved(np.log(_ratios(found, expected)))
        for mode, knots in enumerate(hats):
            change = times(change, knots.mT, mode)
        spectrum = old.spectrum * xp.exp(change)
        spectrum = xp.maximum(spectrum, xp.max(spectrum) / tuning.RANGE)
        is_known = self.seen.size >= tuning.FIBRES_PER_VECTOR * np.square(self.seen.shape)
        vectors = dict(old.vectors)
        if learnable := [k for k in vectors if k not in self.ordered or is_known[k]]:
            # The fill alone lacks the variance that the gaps hide. The twin's error has it.
            coefficients = old.analyse(stack[:1, ...] - error)[0, ...]
            vectors |= {k: vectors[k] @ self._turn(coefficients, spectrum, k) for k in learnable}
        if self.precision is not None:
            misfits = self.precision * (stack - known) ** 2
            above, below = (float(xp.sum(misfits[k, ...])) + 1e-30 for k in (0, 1))
            noise = max(noise * above / below, 1 / tuning.RANGE)
        new = replace(old, vectors=vectors, spectrum=spectrum)
        return replace(self, covariance=new, noise=noise), found.sum() / (expected.sum() or 1)

    def _turn(self, coefficients: Array, spectrum: Array, mode: int) -> Array:
        """Return the eigenvectors of a mode's covariance, to which every fibre adds alike."""
        xp = arrays.namespace(spectrum)
        logs = xp.mean(xp.log(spectrum), axis=mode, keepdims=True)
        even = coefficients * xp.exp(-0.5 * tuning.WHITENING * logs)
        rows = xp.reshape(xp.moveaxis(even, mode, 0), (even.shape[mode], -1))
        covariance = arrays.to_host(rows @ arrays.hermitian(rows)).real.astype(np.float64)
        vectors = np.linalg.eigh(covariance)[1][:, ::-1]
        return self.moved(vectors * np.where(np.diag(vectors) < 0, -1, 1))  # keeps the twin alike


def _hats(frequencies: HostArray) -> HostArray:
    """Return the weight of each knot at each frequency."""
    places = tuning.KNOTS_PER_OCTAVE * np.sign(frequencies) * np.log2(1 + np.abs(frequencies))
    knots = np.arange(np.floor(places.min()), np.ceil(places.max()) + 1)
    return np.asarray(np.maximum(0, 1 - np.abs(places[:, None] - knots)))


def _ratios(found: HostArray, expected: HostArray) -> HostArray:
    """Return found / expected for each knot, shrunk to a product of ratios along single modes."""
    prior = tuning.PRIOR_COEFFICIENTS
    ratios = np.full(found.shape, (found.sum() + 1e-9) / (expected.sum() + 1e-9))
    for mode in range(found.ndim):
        others = tuple(k for k in range(found.ndim) if k != mode)
        above, below = (x.sum(others, keepdims=True) for x in (found / ratios, expected))
        ratios *= (above + prior) / (below + prior)
    return np.asarray(ratios * (found / ratios + prior) / (expected + prior))
