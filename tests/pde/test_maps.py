"""Stages that are matrices or functions, and the cone filter."""

import json

import numpy as np
import pytest
import scipy.sparse
import ufl
from cases import WORLD, check_on_any_ranks, distance, field, integral, minimize, scalar_problem
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from ufl import dx, grad, inner

import fe_opt as fo
from fe_opt.cli.main import main


def expansion(comm, kind, unit=1.0):
    """Three coefficients give a conductivity."""
    p = scalar_problem(3, comm=comm)
    p.c = fem.Constant(p.mesh, unit * np.array([0.3, -0.2, 0.5]))
    x, y, _ = p.V.tabulate_dof_coordinates()[: p.V.dofmap.index_map.size_local].T
    modes = np.column_stack([1 + 0 * x, x, y**2]) / unit
    p.map = {
        "dense": lambda: fo.Map(p.c, p.q, modes),
        "sparse": lambda: fo.Map(p.c, p.q, scipy.sparse.csr_matrix(modes)),
        "function": lambda: fo.Map(
            p.c, p.q, lambda c: np.sin(modes @ c), vjp=lambda c, w: (w * np.cos(modes @ c)) @ modes
        ),
    }[kind]()
    F = (ufl.exp(p.q) * inner(grad(p.u), grad(p.v)) - 9 * p.v) * dx(degree=2)
    p.pde = fo.PDE(F, p.u, p.clamped)
    return p


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_derivatives_through_a_matrix(kind):
    def build(comm):
        p = expansion(comm, kind)
        return fo.ReducedFunctional(p.u**2 * p.q * dx, [p.pde, p.map], p.c)

    check_on_any_ranks(build)


def test_derivatives_through_a_petsc_matrix_and_back_to_a_constant():
    def build(comm):
        p = scalar_problem(3, comm=comm)
        matrix = assemble_matrix(fem.form(ufl.TrialFunction(p.V).dx(0) * p.v * dx))
        matrix.assemble()
        sums, owned = fem.Constant(p.mesh, (0.0, 0.0)), p.V.dofmap.index_map.size_local
        stages = [
            fo.Map(p.q, p.u, matrix),
            fo.Map(p.u, sums, 1 + p.V.tabulate_dof_coordinates()[:owned, :2].T),
        ]
        return fo.ReducedFunctional(
            fo.Functional(ufl.exp(sums[0]) * sums[1]) + p.u**2 * dx, stages, p.q
        )

    check_on_any_ranks(build)


def fit(unit):
    p = expansion(WORLD, "function", unit)
    p.map.solve()
    p.best, wanted = p.c.value.copy(), p.q.copy()
    p.pde.solve()
    J = ((p.u - p.u.copy()) ** 2 + (p.q - wanted) ** 2) * dx
    p.c.value[:] = 0.0
    p.reduced = fo.ReducedFunctional(J, [p.map, p.pde], p.c)
    return p


@pytest.mark.parametrize("unit", [1.0, 1e9, 1e-9])
def test_a_function_has_a_gradient_and_auto_needs_no_more(unit):
    p = fit(unit)
    test = fo.taylor_test(p.reduced)
    assert (test.passed, test.hessian_remainders) == (True, ())
    assert "Hessian" not in str(test)
    result = minimize(p.reduced, rtol=1e-8)
    assert (result.converged, result.method) == (True, "lbfgs")
    assert p.c.value == pytest.approx(p.best, rel=1e-5, abs=0)


def test_what_needs_a_hessian_is_refused():
    p = fit(1.0)
    for attempt in (
        lambda: p.reduced.hessian({p.c: 1.0}),
        lambda: p.reduced.tangent({p.c: 1.0}),
        lambda: minimize(p.reduced, method="newton"),
        lambda: minimize(p.reduced, method="scipy:trust-ncg"),
    ):
        with pytest.raises(fo.ProblemError, match="no Hessian"):
            attempt()


def test_the_taylor_test_finds_a_wrong_vjp():
    p = scalar_problem(3)
    p.q.x.array[:] = 1.0
    square = fo.Map(p.q, p.u, np.square, vjp=lambda x, w: 2.02 * x * w)
    assert not fo.taylor_test(fo.ReducedFunctional(p.u**2 * dx, [square], p.q)).passed


def test_an_error_in_a_function_on_one_rank_is_raised_on_all():
    p = scalar_problem(3)

    def failing(x):
        if WORLD.rank == WORLD.size - 1:
            raise KeyError("mine")
        return x

    with pytest.raises(KeyError, match="mine"):
        fo.Map(p.q, p.u, failing, vjp=lambda x, w: w).solve()


def test_faulty_maps_are_refused():
    p = scalar_problem(2)
    for attempt, message in [
        (lambda: fo.Map(p.q, p.u, np.eye(2)), "must have shape"),
        (lambda: fo.Map(p.q, p.u, np.sin), "together with `vjp`"),
        (lambda: fo.Map(p.q, p.q, np.eye(2)), "other than its source"),
        (lambda: fo.Map(2 * p.q, p.u, np.eye(2)), "Functions or Constants"),
        (lambda: fo.Map(p.q, p.u, "matrix"), "not a str"),
        (lambda: fo.Map(p.q, p.u, lambda x: x[1:], vjp=max).solve(), "must return"),
        (
            lambda: fo.Map(p.q, fem.Constant(p.mesh, 0.0), lambda _: None, vjp=max).solve(),
            "not None",
        ),
        (lambda: fo.density_filter(p.q, p.u, -1), "positive number"),
        (
            lambda: fo.density_filter(p.q, field(fem.functionspace(p.mesh, ("DG", 0))), 1e-3),
            "within",
        ),
    ]:
        with pytest.raises(fo.ProblemError, match=message):
            attempt()


@pytest.mark.three_ranks
@pytest.mark.parametrize("unit", [1.0, 1e-7])
def test_the_filter_is_the_cone_weighted_by_volume(unit):
    p = scalar_problem(6, grading=1.5)
    Q = fem.functionspace(p.mesh, ("DG", 0))
    q, filtered = field(Q, lambda x: np.sin(9 * x[0]) + x[1]), field(Q)
    reduced = fo.ReducedFunctional(filtered * dx, [fo.density_filter(q, filtered, 0.4 * unit)], q)
    reduced.value()
    p.mesh.geometry.x[:] *= unit  # The weights have to follow.
    reduced.value()

    owned, points = Q.dofmap.index_map.size_local, Q.tabulate_dof_coordinates()
    volumes = fem.assemble_vector(fem.form(ufl.TestFunction(Q) * dx)).array
    table = np.vstack(WORLD.allgather(np.column_stack([points, volumes, q.x.array])[:owned]))
    apart = np.linalg.norm(points[:, None] - table[:, :3], axis=2)
    weights = np.maximum(0.4 * unit - apart, 0) * table[:, 3]
    assert distance(filtered.x.array, weights @ table[:, 4] / weights.sum(axis=1)) < 1e-13
    assert integral((filtered - q) ** 2 * dx) > 0.01 * unit**2


def test_a_function_to_a_constant_runs_with_constraints_checkpoint_and_report(shared_path):
    path = shared_path / "powers.py"
    if WORLD.rank == 0:
        path.write_text(
            "import numpy as np\n"
            "import fe_opt as fo\n"
            "from dolfinx import fem\n"
            "from fe_opt.meshes.box import unit_box\n"
            "def build():\n"
            "    mesh = unit_box(1, 4).mesh\n"
            "    c, k = fem.Constant(mesh, 0.0), fem.Constant(mesh, 0.0)\n"
            "    stage = fo.Map(c, k, np.exp, vjp=lambda x, w: np.exp(x) * w)\n"
            "    reduced = fo.ReducedFunctional((k - 5) ** 2, [stage], c)\n"
            "    return fo.Problem(reduced, constraints=[fo.Functional(k) <= 3])\n"
        )
    WORLD.barrier()
    assert main(["check", str(path)]) == 0
    assert main(["run", str(path), f"--out={shared_path / 'run'}"]) == 0
    summary = json.loads((shared_path / "run/summary.json").read_text())
    assert summary["controls"] == {"control": pytest.approx(np.log(3), rel=1e-5)}
