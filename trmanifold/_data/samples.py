"""What a problem needs from observations, wherever they are held."""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array, HostArray, Point
from trmanifold._kernels.contractions import Contractions, Sums

Wrap: TypeAlias = Callable[[Contractions], Sums]

_T = TypeVar("_T")

_CHUNK = 2**20
# Orders of magnitude that a norm may be away from 1, leaving room for its square and for rounding.
_FLOAT32_DIGITS, _FLOAT64_DIGITS = 12, 130


@dataclass(frozen=True)
class Summary:
    """Statistics of values a with weights w of mean 1. Those of shards add up with ``+``."""

    count: int
    total: complex  # Σ w a; a float for real values
    norm: float  # √Σ w |a|²
    slice_counts: tuple[HostArray, ...]  # per mode and index, whatever the weights
    like: Array  # a small array with the library, device and dtype of the values
    rate: float | None = None  # of measurements other than entries, which stands in for p

    @classmethod
    def of(cls, samples: "LocalSamples") -> "Summary":
        positions, values, shape = samples.positions, samples.values, samples.shape
        if sum(shape) > _CHUNK:  # before counting along a vast mode
            checks.room_to_fit(shape, [1] * len(shape))
        weights = None if samples.weights is None else arrays.to_host(samples.weights)
        host, total, norm = arrays.to_host(values), 0.0, 0.0
        counts: tuple[HostArray, ...] = ()
        for start in range(0, len(host) or 1, _CHUNK):  # chunks bound the widened copies
            chunk = host[start : start + _CHUNK]
            largest = np.float64(np.abs(chunk).max(initial=0) or 1.0)
            chunk = chunk / largest  # so that no square overflows or vanishes
            weighted = chunk if weights is None else chunk * weights[start : start + _CHUNK]
            total += (largest * weighted.sum()).item()
            norm = math.hypot(
                norm, largest * math.sqrt(arrays.real(weighted * arrays.conj(chunk)).sum())
            )
            columns = zip(positions[start : start + _CHUNK].T, shape, strict=True)
            seen = [np.bincount(column, minlength=size) for column, size in columns]
            counts = tuple(map(np.add, counts, seen) if start else seen)
        return cls(len(host), total, norm, counts, arrays.copy(values[: min(len(host), 1)]))

    def __add__(self, other: "Summary") -> "Summary":
        counts = tuple(a + b for a, b in zip(self.slice_counts, other.slice_counts, strict=True))
        norm = math.hypot(self.norm, other.norm)
        return Summary(self.count + other.count, self.total + other.total, norm, counts, self.like)

    @property
    def mean(self) -> Any:
        return self.total / self.count

    @property
    def rms(self) -> float:
        return self.norm / math.sqrt(self.count)

    @functools.cached_property
    def inverse_rate(self) -> float:
        """1/p. The tensor's size may overflow every fixed-width type, but not Python's integers."""
        if self.rate is not None:
            return 1 / self.rate
        size = math.prod(len(counts) for counts in self.slice_counts)
        return size / self.count if size < 2**1000 else math.inf

    @property
    def full_norm(self) -> float:
        """N = ‖P_Ω A‖ / √p, which estimates the norm of the whole tensor."""
        return self.norm * math.sqrt(self.inverse_rate)

    def relative(self, squares: float) -> float:
        """Turn a sum of squares into a relative error; for all-zero data, an absolute one."""
        return math.sqrt(squares) / (self.norm or 1.0)


class Samples(abc.ABC):
    """Checked samples, in this process or on a cluster."""

    shape: tuple[int, ...]
    roots: Sequence[Any] = ()  # which whiten the features of other measurements

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @property
    @abc.abstractmethod
    def summary(self) -> Summary:
        """Their statistics."""

    @abc.abstractmethod
    def split(self, count: int, generator: np.random.Generator) -> tuple["Samples", "Samples"]:
        """Hold out `count` samples at random; return the kept ones first."""

    @abc.abstractmethod
    def sums(self, rank: tuple[int, ...], wrap: Wrap | None = None) -> Sums:
        """Prepare the sums for rings of one rank. `wrap` changes them where the samples are."""

    @abc.abstractmethod
    def map(self, function: Callable[["LocalSamples"], "LocalSamples"]) -> "Samples":
        """Apply a change that treats each sample on its own."""

    @abc.abstractmethod
    def collect(self, function: Callable[["LocalSamples"], _T]) -> list[_T]:
        """Return what `function` gives for each shard, in order."""


@dataclass(frozen=True, eq=False)
class LocalSamples(Samples):
    """Samples in this process. `positions` is on the host, and the rest in any one library.

    `weights` are positive, have the real dtype of `values`, and average 1 (in a shard, over all
    the shards). They were divided by `weight_unit` for that, which keeps shards comparable.
    """

    positions: HostArray
    values: Array
    shape: tuple[int, ...]
    weights: Array | None = None
    weight_unit: float = 1.0

    def __len__(self) -> int:
        return len(self.positions)

    @functools.cached_property
    def summary(self) -> Summary:
        return Summary.of(self)

    def split(self, count: int, generator: np.random.Generator) -> tuple[Self, Self]:
        held_out = np.arange(len(self)) < count
        generator.shuffle(held_out)
        return self.subset(~held_out), self.subset(held_out)

    def sums(self, rank: tuple[int, ...], wrap: Wrap | None = None) -> Sums:
        contractions = Contractions(self.positions, self.values, self.shape, rank, self.weights)
        return wrap(contractions) if wrap else contractions

    def map(self, function: Callable[["LocalSamples"], "LocalSamples"]) -> "LocalSamples":
        return function(self)

    def collect(self, function: Callable[["LocalSamples"], _T]) -> list[_T]:
        return [function(self)]

    def subset(self, chosen: HostArray) -> Self:
        """Return the samples at which `chosen` is true."""
        return self.take(np.flatnonzero(chosen))

    def take(self, rows: HostArray) -> Self:
        """Return the samples in these rows."""
        ids = arrays.from_host(rows, like=self.values)
        part = type(self)(
            self.positions.take(rows, axis=0), arrays.take(self.values, ids), self.shape
        )
        if self.weights is None:
            return part
        return part.with_weights(arrays.to_host(self.weights)[rows], self.weight_unit)

    def with_values(self, values: Array) -> Self:
        """Return other values at the same positions."""
        weights = None if self.weights is None else arrays.cast(self.weights, arrays.real(values))
        return replace(self, values=values, weights=weights)

    def with_weights(self, weights: HostArray, unit: float = 1.0) -> Self:
        """Return these samples with the positive weights ``unit * weights`` for their own."""
        largest = float(weights.max(initial=0)) or 1.0
        shares = np.divide(weights, largest, dtype=np.float64)  # so that no sum overflows
        mean = float(shares.mean()) if len(shares) else 1.0
        weights = arrays.floats_like(shares / mean, arrays.real(self.values))
        return replace(self, weights=weights, weight_unit=unit * largest * mean)


class Observed:
    """The base of the public holders of samples."""

    _samples: Samples
    _is_batch = False  # and so expected to miss some slices

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the whole tensor."""
        return self._samples.shape

    def __len__(self) -> int:
        return len(self._samples)

    def split(self, fraction: float, seed: checks.Seed = None) -> tuple[Self, Self]:
        """Hold out a random part of the samples.

        Parameters
        ----------
        fraction : float
            The share to hold out, between 0 and 1. Each part gets at least one sample.
        seed : int or numpy.random.Generator, optional
            Fixes the choice. Shards choose otherwise than `Observations` of the same samples.

        Returns
        -------
        kept, held_out
            Both of this type, and in the order given.
        """
        fraction = checks.number("fraction", fraction, positive=True, below=1)
        if len(self) < 2:
            raise ValueError("One sample cannot be split in two. Observe more entries.")
        count = min(max(round(fraction * len(self)), 1), len(self) - 1)
        kept, held_out = self._samples.split(count, checks.generator(seed))
        return self._holding(kept), self._holding(held_out)

    def transpose(self, order: Sequence[int | str] | None = None) -> Self:
        """Put the modes in another order, with their names and labels.

        Parameters
        ----------
        order : sequence of d ints or names, optional
            Mode k of the result is mode ``order[k]``, as in `numpy.transpose`. By default the
            modes are reversed.

        Returns
        -------
        Of this type, with the samples in the same order.
        """
        axes = getattr(self, "_axes", None)
        modes = checks.permutation(order, len(self.shape), axes and axes.names)
        samples = self._samples.map(functools.partial(_transposed, modes))
        return self._holding(samples, _axes=axes and axes.transposed(modes))

    def _holding(self, samples: Samples, **changes: object) -> Self:
        other = object.__new__(type(self))
        other.__setstate__({**vars(self), "_samples": samples, **changes})
        return other

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)


def _transposed(modes: tuple[int, ...], part: LocalSamples) -> LocalSamples:
    shape = tuple(part.shape[mode] for mode in modes)
    return replace(part, positions=part.positions.take(modes, axis=1), shape=shape)


def samples_of(name: str, value: object, shape: tuple[int, ...] | None = None) -> Samples:
    """Check for observations, of a tensor of the given shape, and return their samples."""
    samples = value._samples if isinstance(value, Observed) else value
    if not isinstance(samples, Samples):
        raise TypeError(
            f"{name} must be Observations, got {type(value).__name__}. "
            "For an array with NaNs, use Observations.from_dense."
        )
    if shape is not None and samples.shape != shape:
        raise ValueError(f"{name} has shape {samples.shape}, but must have the shape {shape}.")
    return samples


def promoted(samples: Samples, like: Array) -> Samples:
    """Return the samples in a dtype that holds the numbers of `like` too."""
    own = samples.summary.like
    if arrays.is_complex(like) and not arrays.is_complex(own):
        samples = samples.map(as_complex)
    return samples.map(_widened) if arrays.epsilon(like) < arrays.epsilon(own) else samples


def within_range(samples: Samples) -> Samples:
    """Return samples whose cost, of the size of ‖P_Ω A‖² / p, neither overflows nor vanishes."""
    return samples.map(_widened) if needs_float64(samples.summary) else samples


def needs_float64(summary: Summary) -> bool:
    """Tell whether the cost leaves the range of the values' float32, and refuse worse."""
    extremes = summary.full_norm, summary.rms, math.sqrt(summary.inverse_rate)
    digits = max(abs(math.log10(size or 1.0)) for size in extremes)
    if digits > _FLOAT64_DIGITS:
        raise ValueError(
            f"The cost would leave the range of float64: the values have a typical size of "
            f"{summary.rms:.3g}, and their squares count {summary.inverse_rate:.3g} times. "
            "Rescale the values or the measurements, or use a tensor of lower order."
        )
    if digits <= _FLOAT32_DIGITS or arrays.epsilon(summary.like) < 1e-9:
        return False
    if arrays.widest_float(summary.like) == arrays.namespace(summary.like).float32:
        raise ValueError(
            "The cost would leave the range of float32, and the observations' library or "
            "device has no float64. Rescale the values, or enable it (in JAX, jax_enable_x64)."
        )
    return True


def in_precision(name: str, values: Array) -> Array:
    """Convert real or complex values to the precision of "float32" or "float64"."""
    xp = arrays.namespace(values)
    return arrays.cast(values, xp.zeros((), dtype=getattr(xp, name), device=arrays.device(values)))


def in_dtype(name: str, part: LocalSamples) -> LocalSamples:
    """Convert the values and the weights. Complex values stay complex."""
    return part.with_values(in_precision(name, part.values))


_widened = functools.partial(in_dtype, "float64")


def as_complex(part: LocalSamples) -> LocalSamples:
    """Return the samples with complex values."""
    return part.with_values(arrays.as_complex(part.values))


def warn_of_empty_slices(samples: Samples, smoothness: Sequence[float]) -> None:
    """Warn of slices that neither samples nor smoothness determine."""
    empty = {
        mode: np.flatnonzero(counts == 0)
        for mode, counts in enumerate(samples.summary.slice_counts)
        if not smoothness[mode] and not counts.all()
    }
    if empty:
        listed = "; ".join(
            f"{len(i)} in mode {k}, the first at index {i[0]}" for k, i in empty.items()
        )
        checks.warn(
            f"Some slices have no samples ({listed}), so the data do not determine their entries. "
            "Observe some, or smooth that mode if its indices have an order."
        )


class RelativeError:
    """The map from a point to ‖P_Γ(X - A)‖ / ‖P_Γ A‖ on some samples Γ, for rings of one rank."""

    def __init__(self, samples: Samples, rank: tuple[int, ...]) -> None:
        self._samples, self._rank = samples, rank
        self._sums: dict[object, Sums] = {}

    def __call__(self, point: Point) -> float:
        summary, dtype = self._samples.summary, point[0].dtype
        checks.together("The point and the held-out observations", [point[0], summary.like])
        if dtype not in self._sums:
            self._sums[dtype] = promoted(self._samples, point[0]).sums(self._rank)
        *point, _ = arrays.promoted([*point, summary.like])
        error = summary.relative(self._sums[dtype].squares(point))
        return math.inf if math.isnan(error) else error
