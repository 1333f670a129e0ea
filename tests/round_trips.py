"""Files read and written back with a constant in their gaps, so that no fit is needed."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np

from trmanifold import read_observations
from trmanifold._io.read import read_source
from trmanifold._io.write import check_room, write_tensors


def dense(observations, gap=np.nan):
    array = np.full(observations.shape, gap, np.result_type(observations.values, float))
    array[tuple(observations.indices.T)] = observations.values
    return array


def fill(path, output, gap, interval=False, **options):
    found, plan = read_source(path, False, **{**read_observations.__kwdefaults__, **options})
    tensor = dense(found, gap).reshape(plan.shape)
    ends = {"low": tensor - 1, "high": tensor + 1} if interval else {}
    check_room(Path(output), plan, 3, "")
    plan = plan._replace(level=0.9 if interval else None)
    write_tensors(Path(output), {"value": tensor, **ends}, plan)
    return SimpleNamespace(observations=found, **plan._asdict())
