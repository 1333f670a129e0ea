"""Compare TensorRing.from_dense with TensorLy's tensor_ring, and print the table of docs/rings.md.

TensorLy takes a rank. It gets each of several, as a ring and as a train, from its best first mode.
Ours is then asked for the error that TensorLy reached, and chooses the ranks itself.
"""

import statistics
import time

import numpy as np
import tensorly
from tensorly.decomposition import tensor_ring
from timing import table

import trmanifold as trm

RANKS = 2, 3, 4, 6, 8, 12


def tensors():
    rng = np.random.default_rng(0)
    a, b, c, d, e = np.meshgrid(*[np.linspace(0, 1, 12)] * 5, indexing="ij", sparse=True)
    ring = trm.TensorRing([rng.standard_normal((3, 20, 3)) for _ in range(4)]).full()
    yield "Indian Pines, cropped", tensorly.datasets.load_indian_pines().tensor[:80, :80, :100]
    yield "Kinetic", np.nan_to_num(tensorly.datasets.load_kinetic().tensor)
    yield "exp(cos(x₁x₅ + x₂ + x₃ + x₄))", np.exp(np.cos(a * e + b + c + d))
    yield "Ring of rank 3, 1% noise", ring + 0.01 * ring.std() * rng.standard_normal(ring.shape)


def measured(array, decompose, *arguments, **options):
    """Return the relative error, the number of parameters and the seconds."""
    start = time.process_time()
    result = decompose(array, *arguments, **options)
    seconds = time.process_time() - start
    ring = result if isinstance(result, trm.TensorRing) else trm.TensorRing(result)
    error = np.linalg.norm(ring.full() - array) / np.linalg.norm(array)
    return error, sum(core.size for core in ring.cores), seconds


def theirs(array, rank, closing):
    """Return TensorLy's most accurate result over the first mode, and the time of one call."""
    runs = []
    for mode in range(array.ndim):
        if closing * rank <= array.shape[mode]:  # or it refuses
            turned = np.moveaxis(array, range(mode), range(-mode, 0))
            ranks = [closing, *[rank] * (array.ndim - 1), closing]
            runs.append(measured(turned, tensor_ring, ranks))
    return runs and (*min(runs)[:2], statistics.median(run[2] for run in runs))


def main():
    rows = []
    for name, array in tensors():
        array = np.asarray(array, float)
        for form in "ring", "train":
            ratios, times = [], []
            for rank in RANKS:
                if not (found := theirs(array, rank, rank if form == "ring" else 1)):
                    continue
                error, size, seconds = found
                tolerance = error * (1 + 1e-6)  # so that a tie is not lost to rounding
                ours = measured(array, trm.TensorRing.from_dense, tolerance=tolerance)
                assert ours[0] <= tolerance
                ratios.append(ours[1] / size)
                times.append((ours[2], seconds))
            sizes = f"{min(ratios):.2f} to {max(ratios):.2f}"
            milliseconds = [f"{1e3 * t:.0f}" for t in np.median(times, axis=0)]
            rows.append((name, " × ".join(map(str, array.shape)), form, sizes, *milliseconds))
    heads = "Tensor", "Shape", "TensorLy as a", "Our size over its", "Ours (ms)", "TensorLy (ms)"
    table(heads, rows)


if __name__ == "__main__":
    main()
