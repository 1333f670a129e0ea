"""Write what the tests in this folder compare with. Run it under the release that it records."""

import inspect
import json
import pickle
from pathlib import Path

import numpy as np

import trmanifold as trm

FOLDER = Path(__file__).parent


def objects():
    ring = trm.TensorRing.random((6, 5, 4), 2, seed=0)
    data = trm.Observations.from_dense(
        ring.full(), np.random.default_rng(0).random(ring.shape) < 0.8
    )
    labels = {name: list("abcdef"[:n]) for name, n in zip("xyz", ring.shape, strict=True)}
    data = trm.Observations(data.indices, data.values, data.shape, labels=labels)
    metrics = trm.PreconditionedMetric(0.5), trm.EuclideanMetric(), trm.SampledMetric(data), None
    manifolds = [trm.ProductUnfoldingManifold(ring.shape, 2, metric) for metric in metrics]
    problems = [trm.CompletionProblem(m, data, 0.1, smoothness={0: 0.2}) for m in manifolds]
    result = trm.LBFGS(max_iterations=3).run(problems[-1])
    fit = trm.complete(data, rank=2)
    point, gradient = result.point, problems[0].riemannian_gradient(result.point)
    return {
        "ring": ring,
        "observations": data,
        "manifolds": manifolds,
        "problems": problems,
        "result": result,
        "fit": fit,
        "tangent": gradient,
        "expected": {
            "full": ring.full(),
            "filled": fit.filled(),
            "cost": problems[0].cost(point),
            "norms": [manifold.norm(point, gradient) for manifold in manifolds],
        },
    }


def signatures():
    """Map each public callable to its parameters' names, kinds and defaults."""
    found = {name: getattr(trm, name) for name in trm.__all__ if name != "plot"}
    found |= {f"plot.{name}": getattr(trm.plot, name) for name in trm.plot.__all__}
    for name, value in list(found.items()):
        if inspect.isclass(value):
            found |= {f"{name}.{k}": getattr(value, k) for k in dir(value) if k[0] != "_"}
    return {name: parameters(value) for name, value in found.items()}


def parameters(value):
    if not (inspect.isfunction(value) or inspect.ismethod(value) or inspect.isclass(value)):
        return None
    if value is trm.StoppingCriterion:  # an Enum's signature depends on Python's version
        return None
    listed = inspect.signature(value).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in listed
    ]


if __name__ == "__main__":
    (FOLDER / f"{trm.__version__}.pickle").write_bytes(pickle.dumps(objects()))
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in signatures().items())
    (FOLDER / f"{trm.__version__}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
