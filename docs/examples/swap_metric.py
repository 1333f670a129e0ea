"""Swap the metric, then the damping, under one solver, and save both plots as swap_metric.png."""

from matplotlib.figure import Figure

import trmanifold as trm

shape, rank = (30, 30, 30), 4
truth = trm.TensorRing.random(shape, rank, seed=0)
train, test = trm.Observations.from_dense(truth.full()).split(0.7, seed=0)
figure = Figure(figsize=(10, 3.8), layout="constrained")
left, right = figure.subplots(1, 2, sharey=True)

# The metric sets the rate. By default only the preconditioned one would be damped.
solver = trm.SteepestDescent(tolerance=1e-10, max_iterations=3000)
metrics = {"preconditioned": trm.PreconditionedMetric(), "Euclidean": trm.EuclideanMetric()}
results = {}
for name, metric in metrics.items():
    manifold = trm.ProductUnfoldingManifold(shape, rank, metric)
    result = results[name] = solver.run(
        trm.CompletionProblem(manifold, train, damping=False), test=test
    )
    print(f"{name}: test error {result.history.test_error[-1]:.1e} in {result.iterations} steps")
trm.plot.convergence(results, left, against="iterations", quantity="test_error")
left.set_title("Two metrics, undamped")

# The damping keeps a run off plateaus, as from starts that have the data's mean already.
solver = trm.SteepestDescent(tolerance=1e-10, max_iterations=300)
starts, steps = [trm.TensorRing.random(shape, rank, seed) for seed in range(1, 6)], {}
for name, damping, color in ("undamped", False, "C0"), ("damped", True, "C2"):
    problem = trm.CompletionProblem(
        trm.ProductUnfoldingManifold(shape, rank), train, damping=damping
    )
    runs = [solver.run(problem, initial_point=start, test=test) for start in starts]
    lines = [right.plot(run.history.test_error, color=color)[0] for run in runs]
    lines[0].set_label(name)
    steps[name] = [run.iterations for run in runs]
    print(f"{name}: {steps[name]} steps")
right.set(xlabel="iterations", title="The preconditioned metric, from five starts")
right.legend()
figure.savefig("swap_metric.png")
