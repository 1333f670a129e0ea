"""The observed entries of a tensor."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array, HostArray
from trmanifold._data.axes import Axes
from trmanifold._data.repeats import averaged, find_repeats
from trmanifold._data.samples import LocalSamples, Observed


class Observations(Observed):
    """The observed entries of a tensor: ``A[indices[s]] = values[s]``.

    The arguments are copied, and the samples stay in the order given.

    Parameters
    ----------
    indices : array_like, shape (m, d)
        Zero-based positions.
    values : array_like, shape (m,)
        Finite, and real or complex. Floats of up to 32 bits become float32 (or complex64), and all
        else float64 (or complex128). Their array library and device are those of everything
        computed from these observations.
    shape : sequence of d ints
        The shape of the whole tensor, with d ≥ 2.
    weights : array_like, shape (m,), optional
        How much each sample counts: the cost sums ``weights[s] * error[s] ** 2``, so noise of
        variance σ² calls for 1 / σ². Only ratios matter. A sample of weight 0 is left out.
    duplicates : {"raise", "mean"}
        Whether a repeated index is an error, or stands once with the mean of its values. With
        `weights` that is their weighted mean, and it gets the sum of their weights.
    labels : mapping of str to sequence of str, optional
        For each mode in order, its name and the label of each of its indices.

    Examples
    --------
    >>> len(Observations([[0, 1], [2, 0]], [1.5, 2.5], shape=(3, 2)))
    2
    """

    _samples: LocalSamples
    _axes: Axes | None
    _dtype: np.dtype[Any] | None = None

    def __init__(
        self,
        indices: Array,
        values: Array,
        shape: Sequence[int],
        weights: Array | None = None,
        *,
        duplicates: Literal["raise", "mean"] = "raise",
        labels: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        checks.choice("duplicates", duplicates, ("raise", "mean"))
        sizes = checks.shape(shape)
        texts = checks.labels(labels, sizes)
        values = checks.numeric_array("values", values)
        samples = checked_samples(indices, values, sizes, weights, duplicates)
        if not len(samples):
            cause = "indices and values hold" if weights is None else "the weights leave"
            raise ValueError(f"{cause} no samples. Observe at least one entry.")
        samples = averaged(samples) if duplicates == "mean" else samples
        axes = None if texts is None else Axes(texts)
        self.__setstate__({"_samples": samples, "_axes": axes, "_dtype": _numpy_dtype(values)})

    @classmethod
    def from_dense(cls, array: Array, mask: Array | None = None) -> Self:
        """Collect the entries of an array that are not missing.

        Parameters
        ----------
        array : array_like, shape (n_1, ..., n_d)
            NaN entries are missing, and so are masked ones: those of a masked array, of a list
            of them, or of a netCDF4 variable, for example.
        mask : array_like of bool, shape (n_1, ..., n_d), optional
            True where observed. What lies under False has no effect.

        Returns
        -------
        Observations
            The entries in row-major order.
        """
        array, hidden = checks.unmasked("array", array)
        array = checks.numeric_array("array", array)
        host = _on_host(array)
        shape = checks.shape(host.shape, "array.shape")
        observed = ~np.isnan(host)
        if hidden is not None:
            observed &= ~hidden
        if mask is not None:
            observed &= checks.mask(mask, shape)
        if not (count := int(np.count_nonzero(observed))):
            raise ValueError("array has no samples: every entry is NaN or masked. Check the mask.")
        size = count * (16 * len(shape) + max(host.itemsize, 8))  # positions are 64-bit at first
        checks.fits_in_memory(f"Listing {count:,} samples", size, "Use a part of the array.")
        values = arrays.from_host(host[observed], like=array)
        checks.finite("array", [checks.floats("array", values)], "Mark them missing with NaN.")
        return cls(np.argwhere(observed), values, shape)

    @classmethod
    def from_sparse(cls, array: Any, *, duplicates: Literal["raise", "mean"] = "raise") -> Self:
        """Collect the stored entries of a sparse array. All others are missing, not zero.

        Parameters
        ----------
        array : scipy.sparse array or matrix, or sparse.SparseArray
            Of any format and any order from 2 up. A stored zero is an observed zero.
        duplicates : {"raise", "mean"}
            As for `Observations`. Entries stored twice are not summed.

        Returns
        -------
        Observations
            Of NumPy arrays, in the order of the array's COO form.
        """
        if not arrays.is_sparse(array):
            raise TypeError(
                f"array must be a sparse array of SciPy or pydata/sparse, got "
                f"{type(array).__name__}. For an array with NaNs, use Observations.from_dense."
            )
        shape, stored = checks.shape(array.shape, "array.shape"), array.asformat("coo")
        checks.finite("array", [checks.floats("array", stored.data)], "Do not store those.")
        return cls(np.transpose(stored.coords), stored.data, shape, duplicates=duplicates)

    def take(self, rows: Array | slice) -> Self:
        """Pick some of the samples, such as a batch for a stochastic method.

        A problem on them is quick to set up, and does not warn of the slices that they miss.

        Parameters
        ----------
        rows : array_like of int or of bool, or slice
            As they would index `values`. A row that is repeated counts as often.

        Returns
        -------
        Observations
            Of the same shape and labels, in the order of `rows`.
        """
        return self._holding(self._samples.take(_checked_rows(rows, len(self))), _is_batch=True)

    @property
    def indices(self) -> Array:
        """The positions, as int32 of shape (m, d)."""
        return arrays.from_host(self._samples.positions, like=self.values)

    @property
    def values(self) -> Array:
        """The values, of shape (m,)."""
        return self._samples.values

    @property
    def weights(self) -> Array | None:
        """The weights, of shape (m,) and scaled to a mean of 1, or None if none were given."""
        return self._samples.weights

    @property
    def labels(self) -> dict[str, tuple[str, ...]] | None:
        """Each mode's name and labels, or None."""
        return None if self._axes is None else dict(self._axes.labels)

    def __repr__(self) -> str:
        kind = "entries" if self.weights is None else "weighted entries"
        return f"<Observations: {len(self)} {kind} of shape {self.shape}, {self.values.dtype}>"

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_samples" not in state:  # as version 0.1 pickled it
            samples = LocalSamples(state["_positions"], state["_values"], state["_shape"])
            state = {"_samples": samples, "_axes": state["_labels"] and Axes(state["_labels"])}
        super().__setstate__(state)
        for array in self._samples.positions, self.values, self.weights:
            if isinstance(array, np.ndarray):
                array.flags.writeable = False


def local_samples(observations: Observations) -> LocalSamples:
    """Return the samples that `observations` holds."""
    return observations._samples


def axes_of(observations: Observations) -> Axes | None:
    """Return what `observations` knows of its modes."""
    return observations._axes


def with_axes(observations: Observations, axes: Axes | None) -> Observations:
    """Return the same samples under other names and labels."""
    other = copy.copy(observations)
    other._axes = axes
    return other


def stored_dtype(observations: Observations) -> np.dtype[Any]:
    """Return the dtype in which the values were given, such as uint8 for a photograph."""
    dtype = observations._dtype
    return _numpy_dtype(observations.values) if dtype is None else dtype


def checked_samples(
    indices: Array, values: Array, shape: tuple[int, ...], weights: Array | None, duplicates: str
) -> LocalSamples:
    """Check and copy the arguments of `Observations`, which may hold no samples.

    Under ``duplicates="mean"`` repeats are left for the caller to average.
    """
    positions = checks.indices(indices, shape)
    values = arrays.detached(checks.per_sample("values", values, len(positions)))
    for name, given in ("indices", indices), ("weights", weights):
        if arrays.is_foreign(given):
            checks.together(f"{name} and values", [given, values])
    samples, rows = LocalSamples(positions, arrays.copy(values), shape), None
    if weights is not None:
        weights = checks.sample_weights(weights, len(positions))
        rows = np.flatnonzero(weights)
        samples = samples.subset(weights > 0).with_weights(weights[rows])
    checks.finite("values", [samples.values], "Leave missing entries out, or use from_dense.")
    if duplicates == "mean":
        return samples
    later, firsts = find_repeats(samples.positions)
    if len(later):
        first, second = (row if rows is None else rows[row] for row in (firsts[0], later[0]))
        raise ValueError(
            f"indices has duplicates: {tuple(positions[first].tolist())} is repeated in rows "
            f"{first} and {second}. Remove the repeats, or average them with "
            + checks.option("duplicates", "mean")
            + "."
        )
    return samples


def _checked_rows(rows: Array | slice, count: int) -> HostArray:
    if isinstance(rows, slice):
        rows = np.arange(*rows.indices(count))
    found = arrays.to_host(rows if type(rows) is np.ndarray else checks.real_array("rows", rows))
    if found.dtype == bool and found.shape == (count,):
        found = np.flatnonzero(found)
    if not found.size:
        raise ValueError("rows picks no samples. Pick at least one.")
    if found.ndim != 1 or found.dtype.kind not in "iu":
        raise TypeError(
            f"rows must be a vector of integers, a mask of length {count} or a slice, got "
            f"{found.dtype} of shape {found.shape}."
        )
    lowest = int(found.min())
    for row in lowest, int(found.max()):
        if not -count <= row < count:
            raise ValueError(f"rows has {row}, but there are {count} samples. Count from 0.")
    return found.astype(np.intp, copy=False) if lowest >= 0 else found.astype(np.intp) % count


def _on_host(array: Array) -> HostArray:
    if arrays.is_foreign(array) and arrays.namespace(array).isdtype(array.dtype, "real floating"):
        array = checks.floats("array", array)  # NumPy lacks some, such as bfloat16
    return arrays.to_host(array)


def _numpy_dtype(values: Array) -> np.dtype[Any]:
    return _on_host(values[:1]).dtype.newbyteorder("=")
