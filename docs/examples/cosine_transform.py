"""Recover a crop of the Indian Pines cube from 10% of a cosine transform, under both metrics.

The cube (Baumgardner, Biehl and Landgrebe 2015, CC BY 3.0) ships with TensorLy.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.fft import dctn, idctn
from scipy.sparse.linalg import LinearOperator
from tensorly.datasets import load_indian_pines

import trmanifold as trm

cube = np.asarray(load_indian_pines().tensor, dtype=float)[:64, :64, 1::4]  # 50 bands
generator = np.random.default_rng(0)
# Random signs spread the cube over all the coefficients, so that any of them will do.
signs = generator.choice([-1.0, 1.0], cube.shape)
kept = generator.choice(cube.size, cube.size // 10, replace=False)


def measure(vector):
    return dctn(signs * vector.reshape(cube.shape), norm="ortho").ravel()[kept]


def project_back(values):
    coefficients = np.bincount(kept, values, cube.size).reshape(cube.shape)
    return (signs * idctn(coefficients, norm="ortho")).ravel()


operator = LinearOperator((len(kept), cube.size), measure, project_back, dtype=float)
measurements, values = trm.LinearMeasurements(operator), measure(cube)
# At order 3, penalties scale as the tensor's norm to the power 4/3.
unit = (np.linalg.norm(values) * np.sqrt(10)) ** (4 / 3)
penalties = {"regularization": 1e-4 * unit, "smoothness": [3e-4 * unit, 3e-4 * unit, 0]}

images, results, errors = {"original": cube}, {}, {}
metrics = {"Euclidean": trm.EuclideanMetric(), "preconditioned": trm.PreconditionedMetric()}
for name, metric in metrics.items():
    manifold = trm.ProductUnfoldingManifold(cube.shape, (4, 12, 4), metric)
    problem = trm.RecoveryProblem(manifold, measurements, values, damping=True, **penalties)
    results[name] = result = trm.ConjugateGradient(max_iterations=60).run(problem)
    recovered = manifold.to_ring(result.point).full()
    errors[name] = np.linalg.norm(recovered - cube) / np.linalg.norm(cube)
    images[f"{name}: error {errors[name]:.1%}"] = recovered
    print(f"{name}: error {errors[name]:.3f}, {result.iterations} steps in {result.time:.1f} s")

bands = [12, 6, 4]  # near infrared, red and green, shown as red, green and blue
low, high = np.percentile(cube[:, :, bands], [1, 99], axis=(0, 1))
figure, (*panels, curves) = plt.subplots(1, 4, figsize=(12, 3.2), layout="constrained")
for axis, (title, image) in zip(panels, images.items(), strict=True):
    axis.imshow(np.clip((image[:, :, bands] - low) / (high - low), 0, 1))
    axis.set_title(title)
    axis.set_axis_off()
for name, result in results.items():
    curves.semilogy(result.history.training_error, label=name)
curves.set(xlabel="step", ylabel="error on the measurements")
curves.legend()
figure.savefig("cosine_transform.png")
print("Saved cosine_transform.png")
