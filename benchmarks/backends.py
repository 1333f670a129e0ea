"""The gradient's speed on each array library, as a multiple of the NumPy baseline's.

`OMP_NUM_THREADS=1 taskset -c 0 python benchmarks/backends.py [workload ...]` prints a Markdown
table. JAX ignores OMP_NUM_THREADS, hence taskset. Libraries that are absent are left out.
"""

import argparse
import functools
import importlib.util
import math
import operator
import time
import warnings

import numpy as np
from timing import table, typical_times
from workloads import WORKLOADS, baseline_gradient, make

import trmanifold as trm

LIBRARIES = {"NumPy": "numpy", "PyTorch": "torch", "JAX": "jax.numpy"}
# Autograd keeps every sample's slices. In chunks it is faster, and fits in memory.
AUTOGRAD_CHUNK = 4096


def ours(xp, indices, values, shape, cores):
    ring = trm.TensorRing([xp.asarray(core) for core in cores])
    manifold = trm.ProductUnfoldingManifold(shape, ring.rank)
    with trm.use_kernels("array-api"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some slices have no samples")
        problem = trm.CompletionProblem(
            manifold, trm.Observations(indices, xp.asarray(values), shape)
        )
    point, rate = manifold.from_ring(ring), len(values) / math.prod(shape)
    # Reading the result also waits for JAX.
    return lambda: [rate * np.asarray(part) for part in problem.cost_and_gradient(point)[1]]


def autograd(torch, indices, values, cores):
    """Differentiate the per-sample formula, tr(U_1(i_1) ⋯ U_d(i_d))."""
    leaves = [torch.tensor(core.transpose(1, 0, 2).copy(), requires_grad=True) for core in cores]
    indices, values = torch.tensor(indices), torch.tensor(values)

    def gradient():
        for leaf in leaves:
            leaf.grad = None
        chunks = indices.split(AUTOGRAD_CHUNK), values.split(AUTOGRAD_CHUNK)
        for index, observed in zip(*chunks, strict=True):
            *slices, last = (leaf.index_select(0, index[:, k]) for k, leaf in enumerate(leaves))
            entries = (functools.reduce(operator.matmul, slices) * last.mT).sum((1, 2))
            (0.5 * (entries - observed).square().sum()).backward()
        return [leaf.grad.mT.flatten(1).numpy() for leaf in leaves]

    return gradient


def contenders(workload):
    indices, values, _, cores = data = make(workload)
    found = {
        name: importlib.import_module(module)
        for name, module in LIBRARIES.items()
        if importlib.util.find_spec(module.partition(".")[0])
    }
    functions = {"baseline": lambda: baseline_gradient(indices, values, cores)}
    functions |= {name: ours(xp, *data) for name, xp in found.items()}
    if torch := found.get("PyTorch"):
        functions["PyTorch autograd"] = autograd(torch, indices, values, cores)
    return functions


def checked_times(functions):
    expected = functions["baseline"]()
    for name, function in functions.items():
        for part, truth in zip(function(), expected, strict=True):
            assert np.linalg.norm(part - truth) <= 1e-10 * np.linalg.norm(truth), name
    return typical_times(time.process_time, **functions)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS), help=", ".join(WORKLOADS))
    arguments = parser.parse_args()
    if unknown := set(arguments.workloads) - set(WORKLOADS):
        parser.error(f"{', '.join(unknown)} is none of {', '.join(WORKLOADS)}")
    rows = []
    for workload in arguments.workloads:
        times = checked_times(contenders(workload))
        baseline = times.pop("baseline")
        ratios = (f"{baseline / seconds:.2f}×" for seconds in times.values())
        rows.append([f"`{workload}`", f"{baseline * 1e3:.1f} ms", *ratios])
    table(["workload", "baseline", *times], rows)


if __name__ == "__main__":
    main()
