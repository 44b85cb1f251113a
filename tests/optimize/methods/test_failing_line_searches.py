"""TAO's types neither crash nor go on for ever when no step lowers the cost."""

import pytest
import ufl
from cases import distance, minimize, scalar_problem
from dolfinx import fem

import fe_opt as fo
from fe_opt.optimize.methods import tao


def before_a_step(height):
    """J = ∫(q − 3)², plus `height` wherever q exceeds its start, 1."""
    p = scalar_problem(1)
    q, step = fem.Constant(p.mesh, 1.0), fem.Constant(p.mesh, height)
    J = ((p.u - 3) ** 2 + ufl.conditional(ufl.gt(q, 1), step, 0)) * ufl.dx
    return fo.ReducedFunctional(J, fo.PDE((p.u - q) * p.v * ufl.dx, p.u), q), q


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((f"tao:{name}", {}) for name in ("ntl", "tron", "nm", "nls", "bqnktl")),
        ("tao:ntl", {"tao_ntl_pc_type": "none"}),
        ("tao:ntl", {"tao_ntl_pc_type": "lmvm"}),
        ("tao:lmvm", {"tao_type": "ntl"}),
    ],
)
@pytest.mark.filterwarnings("ignore:minimize stopped short")
def test_it_stops_at_the_foot_of_a_step(method, options):
    reduced, q = before_a_step(10.0)
    result = minimize(reduced, method=method, petsc_options=options, max_iterations=5)
    assert (result.value, float(q.value)) == pytest.approx((4, 1))


def test_ntl_keeps_its_own_preconditioner_and_finds_the_minimum(monkeypatch):
    used, original = set(), tao._TaoRun._new_hessian

    def watched(self, solver, *arguments):
        original(self, solver, *arguments)
        used.add(solver.getKSP().getPC().getType())

    monkeypatch.setattr(tao._TaoRun, "_new_hessian", watched)
    reduced, q = before_a_step(0.0)
    assert minimize(reduced, method="tao:ntl", petsc_options={"tao_ntl_pc_type": "none"}).converged
    assert distance(q.value, 3) < 1e-6
    assert used == {"none"}
