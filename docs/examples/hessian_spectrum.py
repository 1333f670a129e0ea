"""Why the metric works: the Hessian's condition number at a solution, beside the steps taken.

Saves hessian_spectrum.png.
"""

import numpy as np
import scipy.linalg
from matplotlib.figure import Figure

import trmanifold as trm

SIZE, RANK, RATE, MAX_STEPS = 12, 2, 0.5, 2000
CONDITIONS = [1, 3, 10, 30, 100]
METRICS = {"Euclidean": trm.EuclideanMetric(), "preconditioned": trm.PreconditionedMetric()}


def unfolding(condition, rng):
    left, _, right = np.linalg.svd(rng.standard_normal((SIZE, RANK**2)), full_matrices=False)
    return left * np.geomspace(1, 1 / condition, RANK**2) @ right


def spectrum(problem, point):
    """Return the Hessian's eigenvalues on the horizontal space, from a random basis of it."""
    manifold = problem.manifold
    basis = [manifold.random_tangent_vector(point) for _ in range(manifold.dim)]
    vectors = np.array(basis)
    images = np.array([problem.riemannian_hessian(point, vector) for vector in basis])
    lowered = vectors @ np.array(manifold.metric.matrices(manifold, point))
    hessian, gram = (np.einsum("akij,bkij->ab", lowered, each) for each in (images, vectors))
    return scipy.linalg.eigvalsh(hessian, gram)


def measure(condition, metric):
    """Return the condition number, and the steps from near the solution to an error of 1e-10."""
    rng = np.random.default_rng(0)
    solution = [unfolding(condition, rng) for _ in range(3)]
    start = [matrix + 1e-5 * rng.standard_normal(matrix.shape) for matrix in solution]
    manifold = trm.QuotientRingManifold((SIZE,) * 3, RANK, metric, seed=0)
    dense = manifold.to_ring(solution).full()
    train = trm.Observations.from_dense(dense, rng.random(dense.shape) < RATE)
    problem = trm.CompletionProblem(manifold, train)
    eigenvalues = spectrum(problem, solution)
    solver = trm.ConjugateGradient(tolerance=1e-10, max_iterations=MAX_STEPS)
    return eigenvalues[-1] / eigenvalues[0], solver.run(problem, initial_point=start).iterations


def main(conditions=CONDITIONS):
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    results = {}
    for name, metric in METRICS.items():
        numbers, steps = results[name] = np.transpose([measure(c, metric) for c in conditions])
        print(f"{name}: condition numbers", *(f"{number:.2g}" for number in numbers))
        print(f"{name}: steps", *steps.astype(int))
        left.loglog(conditions, numbers, "o-", label=name)
        right.loglog(conditions, steps, "o-")
    left.set(title="Condition number of the Hessian")
    right.set(title="Conjugate gradient steps")
    left.legend(title="metric")
    figure.supxlabel("condition number of the cores' unfoldings", fontsize="medium")
    figure.savefig("hessian_spectrum.png", dpi=110)
    return results


if __name__ == "__main__":
    main()
