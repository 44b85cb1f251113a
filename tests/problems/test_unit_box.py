"""The unit box and the diffusion form."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fe_opt as fo
from fe_opt.forms.diffusion import diffusion
from fe_opt.meshes.box import SIDES, unit_box


def integral(mesh, form):
    return mesh.comm.allreduce(fem.assemble_scalar(fem.form(form)))


@pytest.mark.parametrize(("dimension", "cell"), [(1, "cube"), (2, "simplex"), (3, "cube")])
def test_sides_have_their_names(dimension, cell):
    domain = unit_box(dimension, 4, refine=-1, cell=cell)
    x = ufl.SpatialCoordinate(domain.mesh)
    # Each side weighs its own coordinate with its own power of ten.
    sides = enumerate(SIDES[: 2 * dimension])
    form = sum(10**i * (1 + x[i // 2]) * domain.ds(name) for i, name in sides)
    assert integral(domain.mesh, form) == pytest.approx(int("21" * dimension), abs=1e-6)
    assert domain.mesh.topology.index_map(0).size_global == 3**dimension


@pytest.mark.parametrize(("refine", "cause"), [(-3, "no cell"), (10**6, "32-bit indices")])
def test_absurd_refinement_is_refused(refine, cause):
    with pytest.raises(fo.ProblemError, match=cause):
        unit_box(2, 4, refine=refine)


def test_a_longer_box_keeps_its_sides():
    domain = unit_box(2, 2, length=3.0)
    x, y = ufl.SpatialCoordinate(domain.mesh)
    assert integral(domain.mesh, x * y * domain.ds("right")) == pytest.approx(13.5)
    with pytest.raises(fo.ProblemError, match="length must be positive"):
        unit_box(2, 2, length=0.0)


def test_diffusion_takes_a_scalar_or_a_matrix():
    mesh = unit_box(2, 2).mesh
    x, y = ufl.SpatialCoordinate(mesh)
    matrix = fem.Constant(mesh, np.array([[1.0, 2.0], [5.0, 7.0]]))
    assert integral(mesh, diffusion(x + y, y, 3.0)) == pytest.approx(3)
    assert integral(mesh, diffusion(x, y, matrix)) == pytest.approx(5)
