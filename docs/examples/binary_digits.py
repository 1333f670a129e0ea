"""Complete a function on 2³⁰ points from 3,000 of them, and save the picture binary_digits.png."""

import numpy as np
from matplotlib.figure import Figure

import trmanifold as trm

shape = (2,) * 30  # each binary digit of x is a mode


def observe(numbers):
    x = numbers / 2**30
    indices = np.column_stack(np.unravel_index(numbers, shape))
    return trm.Observations(indices, np.exp(-2 * x) * np.sin(45 * x), shape)


numbers = np.random.default_rng(0).choice(2**30, 3000, replace=False)
manifold = trm.ProductUnfoldingManifold(shape, rank=2)
problem = trm.CompletionProblem(manifold, observe(numbers))
grid = np.arange(0, 2**30, 1_000_003)
test, fits = observe(grid), {}
for method in "random", "race":
    start = problem.initial_point(seed=0, method=method)
    result = trm.LBFGS(max_iterations=100).run(problem, initial_point=start, test=test)
    fits[method] = manifold.to_ring(result.point).at(test.indices)
    print(f"{method}: test error {result.history.test_error[-1]:.1e}")

figure = Figure((8, 4.5), layout="constrained")
above, below = figure.subplots(2, sharex=True)
above.plot(grid / 2**30, test.values, color="0.8", linewidth=5, label="function")
for method, values in fits.items():
    above.plot(grid / 2**30, values, linewidth=1, label=f"{method} start")
    below.semilogy(grid / 2**30, abs(values - test.values), linewidth=1)
above.set(ylabel="value", ylim=(-1.2, 1.2))
below.set(xlabel="x", ylabel="error")
figure.legend(loc="outside upper center", ncols=3)
figure.savefig("binary_digits.png", dpi=90)
