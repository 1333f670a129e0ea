"""The array-API kernels on each library: their speed, and how often a step waits for its device.

`OMP_NUM_THREADS=1 taskset -c 0 python benchmarks/backends.py [workload ...]` prints Markdown
tables. JAX ignores OMP_NUM_THREADS, hence taskset. Libraries that are absent are left out.
With `--check cupy` it runs CuPy's tests instead, and then times it beside the compiled kernels.
"""

import argparse
import functools
import importlib.util
import math
import operator
import subprocess
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from timing import table, typical_times
from workloads import WORKLOADS, baseline_gradient, gradient_of, make, prepared

import trmanifold as trm
from trmanifold._base import arrays

LIBRARIES = {"NumPy": "numpy", "PyTorch": "torch", "JAX": "jax.numpy"}
# Autograd keeps every sample's slices. In chunks it is faster, and fits in memory.
AUTOGRAD_CHUNK = 4096
STEPS = 20
# PyTorch's operations that must read a result, or its size, before they can return.
WAITING = "_local_scalar_dense", "nonzero", "masked_select", "equal", "_linalg_check_errors"


def problem_in(xp, indices, values, shape, cores, **options):
    """Return a problem on the array-API kernels, and a point."""
    ring = trm.TensorRing([xp.asarray(core) for core in cores])
    manifold = trm.ProductUnfoldingManifold(shape, ring.rank)
    with trm.use_kernels("array-api"):
        samples = trm.Observations(indices, xp.asarray(values), shape)
        return trm.CompletionProblem(manifold, samples, **options), manifold.from_ring(ring)


def ours(xp, indices, values, shape, cores):
    problem, point = problem_in(xp, indices, values, shape, cores)
    rate = len(values) / math.prod(shape)
    # Reading the result also waits for JAX, or for a GPU.
    return lambda: [rate * arrays.to_host(part) for part in problem.cost_and_gradient(point)[1]]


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


def checked(functions):
    expected = functions["baseline"]()
    for name, function in functions.items():
        for part, truth in zip(function(), expected, strict=True):
            assert np.linalg.norm(part - truth) <= 1e-10 * np.linalg.norm(truth), name
    return functions


def speeds(workloads):
    rows = []
    for workload in workloads:
        times = typical_times(time.process_time, **checked(contenders(workload)))
        baseline = times.pop("baseline")
        ratios = (f"{baseline / seconds:.2f}×" for seconds in times.values())
        rows.append([f"`{workload}`", f"{baseline * 1e3:.1f} ms", *ratios])
    table(["workload", "baseline", *times], rows)


def waits():
    """Count a step's waits, with PyTorch's CPU standing in for a GPU."""
    import torch
    from torch.utils._python_dispatch import TorchDispatchMode

    count = 0

    class Counting(TorchDispatchMode):
        def __torch_dispatch__(self, operation, _, arguments=(), options=None):
            nonlocal count
            name = operation.overloadpacket.__name__
            masked = name in ("index", "index_put", "index_put_") and any(
                index is not None and index.dtype == torch.bool for index in arguments[1]
            )
            count += name in WAITING or masked
            return operation(*arguments, **(options or {}))

    def download(array, to_host=arrays.to_host):
        nonlocal count
        count += torch.is_tensor(array)
        return to_host(array.detach().resolve_conj().numpy() if torch.is_tensor(array) else array)

    def per_step(solver, options):
        problem, _ = problem_in(torch, *make("order-4"), **options)
        start, counts = problem.initial_point(seed=0), []
        with (
            mock.patch.object(arrays, "to_host", download),
            mock.patch.object(arrays, "is_on_host", lambda array: not torch.is_tensor(array)),
            Counting(),
        ):
            solver(max_iterations=STEPS).run(
                problem, initial_point=start, callback=lambda _: counts.append(count)
            )
        return f"{np.diff(counts).mean():.1f}"

    problems = {
        "least squares": {},
        "Huber's loss": {"loss": trm.HuberLoss(0.2)},
        "smoothness": {"smoothness": 1e3},
    }
    solvers = trm.SteepestDescent, trm.ConjugateGradient, trm.LBFGS, trm.GaussNewton
    rows = ([f"`{s.__name__}`", *(per_step(s, p) for p in problems.values())] for s in solvers)
    table(["waits a step", *problems], rows)


def check(library, workloads):
    """Run one library's tests, and time it by the clock beside the compiled kernels."""
    try:
        xp = importlib.import_module(library)
        xp.zeros(1)
    except (ImportError, RuntimeError) as error:  # the tests would skip, and seem to pass
        sys.exit(f"{library} cannot make an array here: {error}")
    tests = Path(__file__).parents[1] / "tests" / "backends"
    failed = subprocess.call([sys.executable, "-P", "-m", "pytest", "-q", tests, "-k", library])

    def steps(problem, point):
        solver = trm.LBFGS(max_iterations=STEPS)
        return lambda: solver.run(problem, initial_point=point)

    def row(workload):
        indices, values, _, cores = data = make(workload)
        baseline = functools.partial(baseline_gradient, indices, values, cores)
        checked({"baseline": baseline, library: (gradient := ours(xp, *data))})
        problem, new_point = prepared(*data)
        t = typical_times(
            gradient=gradient,
            compiled_gradient=gradient_of(problem, new_point),
            steps=steps(*problem_in(xp, *data)),
            compiled_steps=steps(problem, new_point()),
        )
        return [f"`{workload}`", *(f"{1e3 * seconds:.3g}" for seconds in t.values())]

    header = ["ms", f"gradient, {library}", "compiled", f"{STEPS} steps, {library}", "compiled"]
    table(header, map(row, workloads))
    sys.exit(failed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS), help=", ".join(WORKLOADS))
    parser.add_argument("--check", choices=["cupy", "torch"], help="test and time one library")
    arguments = parser.parse_args()
    if unknown := set(arguments.workloads) - set(WORKLOADS):
        parser.error(f"{', '.join(unknown)} is none of {', '.join(WORKLOADS)}")
    warnings.filterwarnings("ignore", "Some slices have no samples")
    if arguments.check:
        check(arguments.check, arguments.workloads)
    speeds(arguments.workloads)
    if importlib.util.find_spec("torch"):
        waits()


if __name__ == "__main__":
    main()
