"""Find the ground state of the critical Ising ring under two metrics, and save ising.png."""

import autograd.numpy as np
import pymanopt
from matplotlib.figure import Figure

import trmanifold as trm

sites, rank = 16, 4
ground = -2 / np.sin(np.pi / (2 * sites))
identity, pauli_x, pauli_z = np.eye(2), np.eye(2)[::-1], np.diag([1.0, -1.0])


def energy(*point):
    """Return ⟨ψ, H ψ⟩ / ⟨ψ, ψ⟩ for H = -Σ (Z_k Z_k+1 + X_k), with the ring as the state ψ."""
    slices = np.reshape(np.stack(point), (sites, 2, rank, rank))
    plain, x, z = (
        np.einsum("kiba,ij,kjdc->kacbd", slices, operator, slices).reshape(sites, rank**2, -1)
        for operator in (identity, pauli_x, pauli_z)
    )
    terms, state = z @ np.roll(z, -1, 0) + x @ np.roll(plain, -1, 0), plain[0] @ plain[1]
    for shift in range(2, sites):
        terms, state = terms @ np.roll(plain, -shift, 0), state @ plain[shift]
    return -np.sum(terms * np.eye(rank**2)) / np.trace(state)


def problem_under(metric, seed=0):
    manifold = trm.ProductUnfoldingManifold((2,) * sites, rank, metric, seed=seed)
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(energy))


if __name__ == "__main__":
    optimizer = pymanopt.optimizers.ConjugateGradient(max_iterations=100, verbosity=0)
    metrics = {"preconditioned": trm.PreconditionedMetric(), "Euclidean": trm.EuclideanMetric()}
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes, errors = figure.subplots(), {}
    for name, metric in metrics.items():
        with np.errstate(invalid="ignore"):  # its last β is 0 / 0
            result = trm.record(optimizer, problem_under(metric))
        errors[name] = 1 - result.history.cost / ground
        print(f"{name}: error {errors[name][-1]:.1e} after {result.iterations} steps")
        axes.semilogy(errors[name], label=name)
    axes.set(xlabel="iterations", ylabel="relative error of the energy")
    axes.legend(title="metric")
    figure.savefig("ising.png")
