"""A table whose rows are independent draws from a mixture of Gaussians, fitted by EM.

References
----------
Ghahramani and Jordan (1994), Supervised learning from incomplete data via an EM approach.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._complete.clock import Clock
from trmanifold._complete.data import Data
from trmanifold._complete.models.base import TensorModel, on_grid
from trmanifold._complete.models.task import Learner, Task
from trmanifold._complete.tuning.table import (
    CLUSTERS,
    LEARNED_ENTRIES,
    MOST_COLUMNS,
    POOLING,
    RESTARTS,
    RIDGES,
    ROUNDS,
    ROWS_PER_CLUSTER,
    SMALL_TABLE,
)


@dataclass(frozen=True, eq=False)
class Table(TensorModel):
    """A gap gets its expectation, given the rest of its row."""

    shares: HostArray  # (e, k): the k clusters of each of e mixtures, which are averaged
    means: HostArray  # (e k, n)
    covariances: HostArray  # (e k, n, n)
    ridge: float  # of the mean variance; it is added to every column's

    def _conditioned(self, data: Data, clock: Clock) -> "Table":
        if 1 in data.new:
            raise ValueError("This fit has learned its columns, so it applies only to new rows.")
        values, seen = _dense(data)
        model = self
        for _ in range(0 if data.new else ROUNDS // 2):
            clock.check()
            model = model.improved(values, seen)
        return model.filled(values, seen)

    def filled(self, values: HostArray, seen: HostArray) -> "Table":
        parts = (np.array_split(x, 1 + x.size // LEARNED_ENTRIES) for x in (values, seen))
        fills = [
            np.einsum("km,kmn->mn", *self._expectations(*p)[:2]) for p in zip(*parts, strict=True)
        ]
        return replace(self, tensor=np.concat(fills) / len(self.shares))

    def improved(self, values: HostArray, seen: HostArray) -> "Table":
        """Take a step of EM. Each cluster's covariance is drawn towards that of all."""
        step = -(-values.size // LEARNED_ENTRIES)
        odds, rows, hidden = self._expectations(values[::step], seen[::step], hidden=True)
        counts = odds.sum(axis=1) + 1e-9
        means = np.einsum("km,kmn->kn", odds, rows) / counts[:, None]
        rows -= means[:, None]
        scatter, width = (rows * odds[..., None]).mT @ rows + hidden, values.shape[1]
        pooled, prior = scatter.sum(axis=0) / counts.sum(), POOLING * width
        covariances = (scatter + prior * pooled) / (counts + prior)[:, None, None]
        covariances += self.ridge * (np.trace(pooled) / width + 1e-12) * np.eye(width)
        shares = counts.reshape(self.shares.shape) / len(values[::step])
        return replace(self, shares=shares, means=means, covariances=covariances)

    def _expectations(
        self, values: HostArray, seen: HostArray, hidden: bool = False
    ) -> tuple[HostArray, HostArray, HostArray]:
        """Return each cluster's odds and fill of each row, and the covariance that gaps hide."""
        precisions = np.linalg.inv(self.covariances)
        rows = (values - self.means[:, None]) * seen
        pulls, unseen = rows @ precisions, np.zeros_like(precisions)
        squares = (rows * pulls).sum(axis=2) + np.linalg.slogdet(self.covariances)[1][:, None]
        odds, lacking = np.zeros_like(squares), (~seen).sum(axis=1)
        for count in np.unique(lacking):  # rows with as many gaps make one stack of systems
            which = np.flatnonzero(lacking == count)
            for some in np.array_split(which, min(len(which), 1 + len(which) * count**2 // 10**5)):
                gaps = np.nonzero(~seen[some])[1].reshape(len(some), count)
                pairs: Any = slice(None), gaps[:, :, None], gaps[:, None, :]
                spreads, pull = np.linalg.inv(precisions[pairs]), pulls[:, some[:, None], gaps]
                rows[:, some[:, None], gaps] = fills = -(spreads @ pull[..., None])[..., 0]
                costs = squares[:, some] + (fills * pull).sum(2) - np.linalg.slogdet(spreads)[1]
                logs = np.log(self.shares)[..., None] - costs.reshape(*self.shares.shape, -1) / 2
                odds[:, some] = scipy.special.softmax(logs, axis=1).reshape(costs.shape)
                if hidden:
                    np.add.at(unseen, pairs, spreads * odds[:, some, None, None])
        return odds, rows + self.means[:, None], unseen


class TableLearner(Learner):
    """Lowers the ridge of one Gaussian while that helps, and then splits it into clusters."""

    name = "Gaussian mixture"

    def declines(self, task: Task) -> str | None:
        shape, samples = task.train.shape, task.train.samples
        is_table = len(shape) == 2 and 1 < shape[1] <= min(MOST_COLUMNS, shape[0])
        is_plain = task.judge.likelihood.is_squared and not arrays.is_complex(samples.summary.like)
        has_order = set(task.train.ordered) - ({1} if task.request.smooth == () else set())
        if task.no_field or not is_table or not is_plain or has_order:
            return task.no_field or "it needs a plain table whose rows have no order"
        return None

    def learn(self, task: Task) -> Iterator[Table]:
        values, seen = _dense(task.train)
        count, width = values.shape
        means = values.sum(axis=0) / seen.sum(axis=0).clip(1)
        variance = np.square((values - means)[seen]).mean() + 1e-12
        best, least = (
            Table(np.ones((1, 1)), means[None], variance * np.eye(width)[None], 1.0),
            np.inf,
        )

        def learned(model: Table) -> Table:
            for _ in range(ROUNDS):
                task.clock.check()
                model = model.improved(values, seen)
            return model.filled(values, seen)

        for ridge in RIDGES:
            model = learned(replace(best, ridge=ridge))
            if not (error := task.error(model)) < least:
                break
            best, least = model, error
            yield best
        restarts = RESTARTS if values.size * width < SMALL_TABLE else 1
        if (clusters := min(count // ROWS_PER_CLUSTER, CLUSTERS)) > 1:
            rows = task.generator.choice(best.tensor, restarts * clusters, replace=False)
            shares = np.full((restarts, clusters), 1 / clusters)
            model = learned(Table(shares, rows, best.covariances.repeat(len(rows), 0), best.ridge))
            if task.error(model) < (1 + task.judge.margin) * least:  # it seldom truly loses
                yield model


def _dense(data: Data) -> tuple[HostArray, HostArray]:
    values, weights = on_grid(data.samples)
    return values, weights > 0
