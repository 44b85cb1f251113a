"""Fields, and the units that a matrix gives them."""

import basix.ufl
import numpy as np
import pytest
from cases import WORLD, distance, field
from dolfinx import fem, mesh

from fe_opt.assembly.scales import FieldPartition
from fe_opt.solvers.equilibration import Equilibration


def element(family="P", degree=1, **options):
    return basix.ufl.element(family, "triangle", degree, **options)


def test_the_fields_of_a_nested_mixed_space_are_its_scalar_parts():
    inside = basix.ufl.mixed_element([element(degree=2, shape=(2,)), element("DG", 0)])
    parts = [inside, element(shape=(2, 2), symmetry=True), element("RT"), element()]
    W = fem.functionspace(mesh.create_unit_square(WORLD, 3, 2), basix.ufl.mixed_element(parts))
    fields, w = FieldPartition.of_space(W), field(W)
    w.sub(0).sub(0).interpolate(lambda x: [1 + 0 * x[0], 2 + 0 * x[0]])
    w.sub(0).sub(1).interpolate(lambda x: 3 + 0 * x[0])
    w.sub(3).interpolate(lambda x: 4 + 0 * x[0])
    owned = w.x.array[: len(fields.numbers)]
    assert fields.sums(np.ones_like(owned)).tolist() == [35, 35, 12, 12, 12, 12, 23, 12]
    assert distance(owned, fields.spread(np.array([1, 2, 3, 0, 0, 0, 0, 4]))) < 1e-14


PATTERNS = {
    "full": [[1, 1, 1], [1, 1, 1], [1, 1, 1]],
    "saddle": [[1, 0, 1], [0, 1, 1], [1, 1, 0]],
    "chain": [[1, 0, 0], [1, 1, 0], [0, 1, 1]],
    "swapped": [[0, 1, 0], [1, 1e-30, 0], [0, 0, 1]],
    "round-off": [[1, 1e-17, 1], [1, 1, 1e-17], [1e-17, 1e-34, 1]],
}


@pytest.mark.serial
@pytest.mark.parametrize("pattern", PATTERNS)
def test_the_equilibrated_matrix_is_the_same_in_any_units(pattern):
    random, numbers = np.random.default_rng(0), np.arange(60) % 3
    plain = np.array(PATTERNS[pattern]).T[:, numbers] * random.uniform(1, 2, (3, 60))

    def equilibrated(rows, columns):
        magnitudes = plain * rows[numbers] * columns[:, None]
        scaling = Equilibration(FieldPartition(WORLD, numbers, 3), magnitudes, numbers >= 0)
        return magnitudes * scaling.weights * scaling.columns[:, None]

    expected = equilibrated(np.ones(3), np.ones(3))
    assert expected.sum(axis=0) == pytest.approx(1)
    assert expected.sum(axis=1) == pytest.approx(20, abs=0.05)
    for _ in range(20):
        units = 10.0 ** random.integers(-30, 31, (2, 3))
        assert equilibrated(*units) == pytest.approx(expected, rel=1e-6, abs=1e-12)
