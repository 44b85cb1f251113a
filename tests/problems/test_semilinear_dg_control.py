"""The semilinear DG problem against values computed without fe_opt, for each adjoint."""

import functools
import itertools

import numpy as np
import pytest
import ufl
from dolfinx import fem, la

import fe_opt as fo
from fe_opt.forms.interior_penalty import sipg
from fe_opt.forms.norms import l2_norm
from fe_opt.meshes.box import unit_box
from fe_opt.problems import semilinear_dg_control

FIXED_POINT = ("reverse-accumulation", "piggy-back", "two-phase", "exact-dual")
# At u = v = 0.5: the cost, its derivatives along δv ≡ 1 and δu ≡ 1, and ∫y.
TABLE = (0.01725983, -0.0815190, -0.1632981, -0.1285731)


@functools.cache
def at_the_start(adjoint, tolerance):
    """The entries of the table, and the gradient's values from all ranks."""
    problem = semilinear_dg_control.build(adjoint=adjoint, tolerance=tolerance)
    reduced = problem.subject
    gradient, row = reduced.gradient(), [reduced.value()]
    for control in reduced.controls:
        one = fem.Function(control.variable.function_space)
        one.x.array[:] = 1
        row.append(reduced.derivative({control.variable: one}))
    row.append(fo.evaluate(problem.quantities["state_integral"]))
    local = np.concatenate([each.x.array for each in gradient.values()])
    return row, np.concatenate(problem.comm.allgather(local))


def gaps(tolerance):
    gradients = [at_the_start(adjoint, tolerance)[1] for adjoint in FIXED_POINT]
    return [abs(a - b).max() / abs(a).max() for a, b in itertools.combinations(gradients, 2)]


@pytest.mark.parametrize("adjoint", ["direct", *FIXED_POINT])
def test_each_adjoint_matches_the_table(adjoint):
    assert at_the_start(adjoint, 1e-12)[0] == pytest.approx(TABLE, abs=1e-7)


def test_the_gradients_agree_only_at_a_tight_tolerance():
    assert max(gaps(1e-12)) < 1e-9
    assert min(gaps(1e-3)) > 1e-7


def stationarity(reduced):
    """‖c − clip(c − g)‖, with the gradient g and the norm both taken with lumped masses."""
    square = 0.0
    for control, g in zip(reduced.controls, reduced.gradient().values(), strict=True):
        space = g.function_space
        w, dx = ufl.TestFunction(space), ufl.dx(domain=space.mesh)
        load, mass = (fem.assemble_vector(fem.form(f * w * dx)) for f in (g, 1))
        for vector in (load, mass):
            vector.scatter_reverse(la.InsertMode.add)
        owned = slice(space.dofmap.index_map.size_local)
        c, m = control.variable.x.array[owned], mass.array[owned]
        square += m @ (c - np.clip(c - load.array[owned] / m, control.lower, control.upper)) ** 2
    return reduced.comm.allreduce(square) ** 0.5


def test_projected_gradient_descends_within_the_bounds():
    problem = semilinear_dg_control.build(refine=-2)
    reduced, excesses = problem.subject, []

    def note_excess(_):
        for each in reduced.controls:
            values = each.variable.x.array
            excesses.append(abs(values - values.clip(each.lower, each.upper)).max(initial=0))

    start = stationarity(reduced)
    result = fo.minimize(
        reduced, method=problem.method, callback=note_excess, progress=False, **problem.options
    )
    assert (result.converged, result.method) == (True, "projected-gradient")
    assert excesses == [0] * 2 * len(result.history)
    at_bounds = [np.isin(c.variable.x.array, (c.lower, c.upper)).sum() for c in reduced.controls]
    assert problem.comm.allreduce(sum(at_bounds)) > 0
    assert (np.diff([row["objective"] for row in result.history]) < 0).all()
    assert stationarity(reduced) < 2 * problem.options["rtol"] * start


@pytest.mark.parametrize(
    ("dimension", "cell", "degree"), [(1, "cube", 1), (2, "simplex", 1), (2, "cube", 2)]
)
def test_sipg_has_the_optimal_order_in_l2(dimension, cell, degree):
    """For an even degree, only the symmetric form has it."""
    errors = []
    for cells in (8, 16):
        mesh = unit_box(dimension, cells, cell=cell).mesh
        V = fem.functionspace(mesh, ("DG", degree))
        u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
        exact = ufl.cos(ufl.pi * x[0]) * ufl.cos(ufl.pi * x[dimension - 1])
        f = exact - ufl.div(ufl.grad(exact))
        fo.PDE(sipg(u, v, degree) + (u - f) * v * ufl.dx, u).solve()
        errors.append(fo.evaluate(l2_norm(u - exact)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.15)
