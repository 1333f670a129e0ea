"""A field's covariance: a spectrum in a product basis of the grid."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy  # its submodules load on first use

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, HostArray
from trmanifold._complete.models.lanes import by_halves
from trmanifold._complete.statistics import along
from trmanifold._complete.stored import Stored
from trmanifold._complete.tuning.field import FEWEST_WAVES, LEVELS, MOST_VECTORS


@dataclass(frozen=True, eq=False)
class Covariance(Stored):
    """Diagonal in waves along some modes, and in the columns of a matrix along each other.

    Its methods take a stack of tensors. Waves are periodic, so `shape` has a margin between the
    ends of an ordered mode. Unlike cosines they tell one diagonal from the other, as traffic needs.
    """

    shape: tuple[int, ...]
    waves: tuple[int, ...]  # the last has no negative frequencies
    vectors: Mapping[int, Array]
    spectrum: Array

    @classmethod
    def first(cls, shape: tuple[int, ...], ordered: tuple[int, ...], power: float) -> "Covariance":
        """Fall as frequency^(-2 power) along ordered modes, with a common part along the others."""
        found, shared = cls(shape, (), {}, None), np.array(1.0)
        for mode, size in enumerate(shape):
            learnable = size <= MOST_VECTORS and 2 * size**2 <= math.prod(shape)
            is_short = size < FEWEST_WAVES or (learnable and mode not in ordered)
            found = found._with_mode(
                mode, size, None if is_short else size // 10 * (mode in ordered)
            )
        found = replace(found, waves=tuple(sorted(found.waves)))
        roughness = np.array(0.01 if power > 1 else 1e-4)
        for mode, size in enumerate(found.shape):
            frequencies = along(found.frequencies(mode), mode, len(shape))
            if mode in ordered:
                roughness = roughness + 2 - 2 * np.cos(np.pi * frequencies / size)
            else:
                shared = shared * (1 + (size > 8) * size * (frequencies == 0))
        spectrum = shared * roughness**-power
        return replace(found, spectrum=spectrum / spectrum.mean())

    def _with_mode(self, mode: int, size: int, margin: int | None) -> "Covariance":
        """Give a mode waves, or cosines if it gets no margin, and leave the spectrum as it is."""
        waves, vectors = self.waves, {k: v for k, v in self.vectors.items() if k != mode}
        if margin is None:
            vectors[mode] = scipy.fft.dct(np.eye(size), norm="ortho")
        else:
            unit = 2**LEVELS if margin else 1  # so that the grid can be thinned
            size = unit * scipy.fft.next_fast_len(-(-(size + margin) // unit), True)
            waves = waves if mode in waves else (mode, *waves)
        shape = (*self.shape[:mode], size, *self.shape[mode + 1 :])
        return Covariance(shape, waves, vectors, self.spectrum)

    def for_slices(self, mode: int, size: int, is_ordered: bool, is_centred: bool) -> "Covariance":
        """Return, on the host, the covariance of `size` other slices along a mode.

        Slices without an order are exchangeable, and the others stationary. They share a common
        part, unless the data `is_centred` on that.
        """
        old, count = self.on(np.zeros(1, np.float32)), self.shape[mode]
        spectrum = old.spectrum
        if mode in old.vectors:  # those belong to the old slices, so their power goes to cosines
            overlaps = scipy.fft.dct(old.vectors[mode], axis=0, norm="ortho")
            spectrum = times(spectrum, np.square(overlaps).T, mode)
        constant, rest = np.split(np.moveaxis(spectrum, mode, 0), [1])
        rest = rest if len(rest) else constant
        usual = rest[:1] if is_ordered else rest.mean(axis=0, keepdims=True)
        margin = max(size // 10, min(size - 1, count // 10)) * is_ordered
        has_waves = mode in old.waves or size >= FEWEST_WAVES
        new = old._with_mode(mode, size, margin if has_waves else None)
        places, wanted = (each.frequencies(mode) / each.shape[mode] for each in (old, new))
        if is_ordered and min(count, size) > 1:
            spectrum = _resampled(np.concat([usual, rest]), places, wanted)
        else:
            spectrum = np.concat([usual, rest]).mean(axis=0, keepdims=True).repeat(len(wanted), 0)
        spectrum[:1] += (not is_centred) * (constant - usual).clip(0) * new.shape[mode] / count
        return replace(new, spectrum=np.moveaxis(spectrum, 0, mode))

    def thinned(self, kept: tuple[slice, ...]) -> tuple["Covariance", Array]:
        """Return the covariance of every other entry along some modes with waves.

        Also return the gains that interpolate from those entries, where the others are 0.
        """
        spectrum, sizes = arrays.to_host(self.spectrum), [self.shape[k] for k in self.waves]
        lags = scipy.fft.irfftn(spectrum.astype(float), sizes, self.waves)
        comb = np.zeros_like(lags)
        comb[kept] = lags[kept]
        aliased = scipy.fft.rfftn(comb, axes=self.waves).real.clip(spectrum.min() / 8)
        coarse = replace(self, shape=lags[kept].shape)
        first = tuple(slice(len(coarse.frequencies(k))) for k in range(lags.ndim))
        gains = arrays.floats_like(spectrum / aliased, self.spectrum)
        return replace(coarse, spectrum=aliased[first]).on(self.spectrum), gains

    def on(self, like: Array) -> "Covariance":
        """Return it in the library, device and dtype of `like`."""

        def moved(array: Array) -> Array:
            return arrays.floats_like(np.ascontiguousarray(arrays.to_host(array)), like)

        vectors = {mode: moved(matrix) for mode, matrix in self.vectors.items()}
        return replace(self, vectors=vectors, spectrum=moved(self.spectrum))

    def frequencies(self, mode: int) -> HostArray:
        """Return the half-periods of each wave or first vector, as the coefficients are ordered."""
        size = self.shape[mode]
        if mode in self.vectors:
            return np.arange(size, dtype=float)
        transform = np.fft.rfftfreq if mode == self.waves[-1] else np.fft.fftfreq
        return 2 * size * transform(size)

    def analyse(self, stack: Array) -> Array:
        """Return the coefficients."""
        for mode, vectors in self.vectors.items():
            stack = times(stack, vectors, mode + 1)
        axes = [mode + 1 for mode in self.waves]
        return _fft(stack).rfftn(stack, axes=axes, norm="ortho") if axes else stack

    def synthesise(self, stack: Array) -> Array:
        """Undo `analyse`."""
        if axes := [mode + 1 for mode in self.waves]:
            sizes = [self.shape[mode] for mode in self.waves]
            stack = _fft(stack).irfftn(stack, s=sizes, axes=axes, norm="ortho")
        for mode, vectors in self.vectors.items():
            stack = times(stack, vectors.mT, mode + 1)
        return stack

    def filter(self, stack: Array, gains: Array, mask: Array | None = None) -> Array:
        """Multiply each coefficient by its gain, and then each entry by its factor in `mask`."""

        def filtered(part: Array) -> Array:
            coefficients = self.analyse(part)
            coefficients *= gains
            found = self.synthesise(coefficients)
            if mask is not None:
                found *= mask
            return found

        return by_halves(filtered, stack)


def _resampled(spectrum: HostArray, places: HostArray, wanted: HostArray) -> HostArray:
    """Interpolate the rows to other frequencies, averaging them first where those are fewer."""
    is_signed, order = places.min() < 0, np.argsort(places)
    width = 2 * int(abs(wanted[1] / places[1]) / 2) + 1
    ends = "wrap" if is_signed else "mirror"
    even = scipy.ndimage.uniform_filter1d(spectrum, width, 0, float, ends)[order]
    rows = np.interp(wanted if is_signed else np.abs(wanted), places[order], np.arange(len(order)))
    low, high = (even[side(rows).astype(int)] for side in (np.floor, np.ceil))
    return np.asarray(low + along(rows % 1, 0, spectrum.ndim) * (high - low))


def times(tensor: Array, matrix: Array, axis: int) -> Array:
    """Contract an axis of `tensor` with the rows of `matrix`."""
    xp, shape = arrays.namespace(tensor), tensor.shape
    after = math.prod(shape[axis + 1 :])
    if after == 1:
        product = xp.reshape(tensor, (-1, shape[axis])) @ matrix
    else:
        product = matrix.mT @ xp.reshape(tensor, (-1, shape[axis], after))
    return xp.reshape(product, (*shape[:axis], -1, *shape[axis + 1 :]))


def _fft(array: Array) -> Array:
    return scipy.fft if isinstance(array, np.ndarray) else arrays.namespace(array).fft
