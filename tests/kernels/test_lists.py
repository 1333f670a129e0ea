import numpy as np
import pytest
import reference

from trmanifold._base import arrays
from trmanifold._ext import lists


@pytest.mark.parametrize(
    "form", [np.copy, *(f for k, f in reference.ARRAY_FORMS.items() if k != "list")]
)
@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
def test_the_dot_product_of_lists(dtype, form):
    points = (reference.random_point((3, 9), (2, 3), seed, "c" in dtype) for seed in range(2))
    left, right = ([matrix.astype(dtype) for matrix in point] for point in points)
    expected = pytest.approx(np.vdot(reference.flat(left), reference.flat(right)).real, rel=1e-5)
    assert lists.dot(left, right) == expected
    assert arrays.dot(left, list(map(form, right))) == expected
    assert lists.dot(left, right[::-1]) is lists.dot(left, right[:1]) is None
