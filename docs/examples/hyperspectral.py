"""Complete the Indian Pines hyperspectral cube from a tenth of its entries, under both metrics.

The cube (Baumgardner, Biehl and Landgrebe 2015, CC BY 3.0) ships with TensorLy.
"""

import matplotlib.pyplot as plt
import numpy as np
from tensorly.datasets import load_indian_pines

import trmanifold as trm

RANK, STEPS = (7, 16, 7), 200

cube = np.asarray(load_indian_pines().tensor, dtype=float)  # 145 × 145 pixels × 200 bands
draws = np.random.default_rng(0).random(cube.shape)
seen = draws < 0.1
train, test = (trm.Observations.from_dense(cube, mask) for mask in (seen, draws > 0.995))
# Real data overfits without a penalty. At order 3, λ scales as the tensor's norm to the power 4/3.
penalty = 1e-4 * (np.linalg.norm(train.values) / np.sqrt(seen.mean())) ** (4 / 3)

print(f"Completing a cube of shape {cube.shape} from {len(train):,} entries, at rank {RANK}.")
metrics = {"preconditioned": trm.PreconditionedMetric(), "Euclidean": trm.EuclideanMetric()}
results, cubes, errors = {}, {}, {}
for name, metric in metrics.items():
    manifold = trm.ProductUnfoldingManifold(cube.shape, RANK, metric)
    # Without damping, the runs differ in the metric alone.
    problem = trm.CompletionProblem(manifold, train, penalty, damping=False)
    solver, start = trm.ConjugateGradient(max_iterations=STEPS), problem.initial_point(seed=0)
    results[name] = result = solver.run(problem, initial_point=start, test=test)
    cubes[name] = manifold.to_ring(result.point).full()
    errors[name] = np.linalg.norm((cubes[name] - cube)[~seen]) / np.linalg.norm(cube[~seen])
    print(f"{name:>14} metric: {result.iterations} steps, {result.time:.1f} s, ", end="")
    print(f"relative error {errors[name]:.4f} on the hidden entries")
ours, theirs = (result.history.test_error for result in results.values())
print(f"The first run passed the second one's final error at step {np.argmax(ours < theirs[-1])}.")

bands = [50, 27, 17]  # near infrared, red and green, shown as red, green and blue
low, high = np.percentile(cube[:, :, bands], [1, 99], axis=(0, 1))
panels = {"observed (10%)": cube * seen, **cubes, "original": cube}
figure, axes = plt.subplots(
    1, 5, figsize=(13, 3.1), width_ratios=[1.5, 1, 1, 1, 1], layout="constrained"
)
trm.plot.convergence(results, axes[0], against="iterations", quantity="test_error")
for axis, (title, image) in zip(axes[1:], panels.items(), strict=True):
    axis.imshow(np.clip((image[:, :, bands] - low) / (high - low), 0, 1))
    axis.set_title(title)
    axis.set_axis_off()
figure.savefig("hyperspectral.png")
print("Saved hyperspectral.png")
