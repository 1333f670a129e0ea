"""Estimate a radio channel from a quarter of its pilots, and save radio_channel.png.

Each path turns the phase steadily along both antenna arrays and along the subcarriers, so it is a
complex tensor of rank 1. Its real and imaginary parts have rank 2.
"""

import numpy as np
from matplotlib.figure import Figure

import trmanifold as trm

shape, paths, noise = (16, 16, 64), 4, 0.1  # receivers, transmitters, subcarriers; 20 dB
rng = np.random.default_rng(0)
gains = 0.8 ** np.arange(paths) * np.exp(2j * np.pi * rng.random(paths))
turns = *np.sin(rng.uniform(-1.2, 1.2, (2, paths))) / 2, rng.uniform(0, 0.15, paths)
waves = [np.exp(-2j * np.pi * np.outer(t, range(n))) for t, n in zip(turns, shape, strict=True)]
channel = np.einsum("p,pi,pj,pk->ijk", gains, *waves)
channel /= np.sqrt(np.mean(abs(channel) ** 2))
received = channel + noise / np.sqrt(2) * (rng.normal(size=shape) + 1j * rng.normal(size=shape))
pilots = rng.random(shape) < 0.25


def fitted(values, rank):
    train = trm.Observations(np.argwhere(pilots), values[pilots], shape)
    manifold = trm.ProductUnfoldingManifold(
        shape, (1, rank, rank), complex_valued=np.iscomplexobj(values)
    )
    problem = trm.CompletionProblem(manifold, train)
    start = problem.initial_point(seed=0, method="spectral")
    result = trm.LBFGS(max_iterations=200).run(problem, initial_point=start)
    return manifold.to_ring(result.point).full()


estimates = {f"complex ring, rank {paths}": fitted(received, paths)}
for rank in paths, 2 * paths:
    parts = fitted(received.real, rank), fitted(received.imag, rank)
    estimates[f"parts apart, rank {rank}"] = parts[0] + 1j * parts[1]
errors = {name: np.sqrt(np.mean(abs(x - channel) ** 2)) for name, x in estimates.items()}

figure = Figure(figsize=(11, 3.6), layout="constrained")
top, bottom = figure.subplots(2, 4, sharex=True, sharey=True)
panels = {"channel": channel, **estimates}
for (name, values), above, below in zip(panels.items(), top, bottom, strict=True):
    moduli = above.imshow(abs(values[:, 0]), vmin=0, vmax=2, aspect="auto")
    above.set_title(name)
    below.set_xlabel("subcarrier")
    if name in errors:
        print(f"{name}: relative error {errors[name]:.3f}")
        misses = below.imshow(abs(values - channel)[:, 0], "magma", vmin=0, vmax=0.4, aspect="auto")
        below.set_title(f"error {errors[name]:.3f}")
bottom[0].imshow(np.where(pilots, abs(received), np.nan)[:, 0], vmin=0, vmax=2, aspect="auto")
bottom[0].set_title("noisy pilots")
figure.supylabel("receiver, for one transmitter", fontsize="medium")
figure.colorbar(moduli, ax=top, label="modulus")
figure.colorbar(misses, ax=bottom, label="error")
figure.savefig("radio_channel.png")
