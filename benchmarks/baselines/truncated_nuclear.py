"""LRTC-TNN (Chen, Yang and Sun, 2020): the sum of the unfoldings' truncated nuclear norms."""

import math

import numpy as np


def truncated_nuclear(data, theta=0.1, rho=1e-5, iterations=100, tolerance=1e-4):
    """Fill the NaNs by ADMM. The largest share `theta` of the singular values is not shrunk."""
    seen, order = ~np.isnan(data), data.ndim
    filled, duals = np.where(seen, data, 0.0), np.zeros((order, *data.shape))
    estimate, size = filled, np.linalg.norm(filled)
    for _ in range(iterations):
        rho *= 1.05
        parts = np.stack(
            [_shrunk(filled - duals[k] / rho, k, 1 / (order * rho), theta) for k in range(order)]
        )
        filled = np.where(seen, data, (parts + duals / rho).mean(axis=0))
        duals += rho * (parts - filled)
        last, estimate = estimate, parts.mean(axis=0)
        if np.linalg.norm(estimate - last) < tolerance * size:
            break
    return np.where(seen, data, estimate)


def _shrunk(tensor, mode, threshold, theta):
    moved = np.moveaxis(tensor, mode, 0)
    matrix = moved.reshape(len(moved), -1)
    wide = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    squares, vectors = np.linalg.eigh(wide @ wide.T)
    gains = np.maximum(1 - threshold / np.sqrt(np.maximum(squares, 1e-300)), 0)
    spared = slice(max(len(gains) - math.ceil(theta * len(moved)), 0), None)
    gains[spared] = gains[spared] > 0
    wide = (vectors * gains) @ (vectors.T @ wide)
    matrix = wide if len(matrix) <= matrix.shape[1] else wide.T
    return np.moveaxis(matrix.reshape(moved.shape), 0, mode)
