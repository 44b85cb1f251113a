"""Solvers fail by their true cause, and do without MUMPS."""

import numpy as np
import pytest
import ufl
from cases import distance, minimize, scalar_problem
from dolfinx import fem
from petsc4py import PETSc
from test_units import channel, reactions

import fe_opt as fo
from fe_opt.pde.state_operator import MatrixFreeOperator
from fe_opt.solvers import candidate, choice

CAP = {"mat_mumps_icntl_23": 1}  # in MB


def cubic(n=4, **options):
    p = scalar_problem(n)
    p.load = fem.Constant(p.mesh, 2.0)
    F = p.laplace + (p.u + p.u**3 - p.load) * p.v * ufl.dx
    p.pde = fo.PDE(F, p.u, loads=[p.load], **options)
    return p


def test_lack_of_memory_in_mumps_is_named_and_tried_with_no_smaller_load():
    p = cubic(150, petsc_options=CAP)
    with pytest.raises(fo.Error, match=r"out of memory.*icntl_23 = 1 MB") as caught:
        p.pde.solve()
    assert isinstance(caught.value, MemoryError)
    assert not isinstance(caught.value, fo.ConvergenceError)
    assert p.pde.counts["factorizations"] == 2


@pytest.mark.parametrize("error", [PETSc.Error(55), MemoryError()], ids=["petsc", "python"])
def test_lack_of_memory_is_no_bad_trial_point(error, monkeypatch):
    p = cubic()
    reduced = fo.ReducedFunctional((p.u - 2) ** 2 * ufl.dx, p.pde, p.load)
    through = candidate.apply_to_array

    def short_of_memory(*arguments):
        if p.load.value != 2:
            raise error
        return through(*arguments)

    monkeypatch.setattr(candidate, "apply_to_array", short_of_memory)
    for call in (lambda: minimize(reduced, method="lbfgs"), lambda: fo.taylor_test(reduced)):
        p.load.value = 2.0
        with pytest.raises(fo.Error, match="out of memory"):
            call()


@pytest.mark.parametrize("count", [1, 8, 12], ids=["measuring", "first product", "later"])
def test_an_exception_in_a_matrix_free_product_comes_out_as_itself(count, monkeypatch):
    p = cubic(jacobian="matrix-free")
    apply, left = MatrixFreeOperator.apply, [count]

    def interrupted(self, x):
        left[0] -= 1
        if left[0] == 0:
            raise KeyboardInterrupt
        return apply(self, x)

    monkeypatch.setattr(MatrixFreeOperator, "apply", interrupted)
    with pytest.raises(KeyboardInterrupt):
        p.pde.solve()
    p.pde.solve()
    assert distance(p.u.x.array, 1.0) < 1e-12


@pytest.fixture(params=[("superlu_dist",), ()], ids=["superlu_dist", "none"])
def no_mumps(request, monkeypatch):
    has_package, create = choice.has_package, candidate.PrefixedOptions

    def checked(options):
        assert "mumps" not in str(options)
        return create(options)

    monkeypatch.setattr(
        choice, "has_package", lambda name: name in request.param and has_package(name)
    )
    monkeypatch.setattr(candidate, "PrefixedOptions", checked)


@pytest.mark.usefixtures("no_mumps")
def test_without_mumps_saddle_points_are_solved_and_singular_ones_refused():
    for problem in (
        channel(1),
        channel(2, closed=True, nullspace=True),
        reactions(3, (2.0, -3.0), petsc_options={"pc_type": "lu"}),
    ):
        problem.pde.solve()
        assert problem.error() < 1e-10
    with pytest.raises(fo.ConvergenceError, match="singular"):
        channel(1, closed=True).pde.solve()


@pytest.mark.usefixtures("no_mumps")
def test_without_mumps_adjoints_are_solved():
    p = channel(2)
    reduced, values = fo.ReducedFunctional(p.cost, p.pde, p.force), []
    for p.force.value in (2.999, 3.001, 3.0):
        values.append(reduced.value())
    expected = np.diff(values)[0] / 0.002
    assert reduced.derivative({p.force: 1.0}) == pytest.approx(expected, rel=1e-6)


@pytest.mark.usefixtures("no_mumps")
def test_a_missing_package_is_named():
    with pytest.raises(fo.ProblemError, match=r"without mumps.*petsc"):
        cubic(petsc_options={"pc_factor_mat_solver_type": "mumps"}).pde.solve()
