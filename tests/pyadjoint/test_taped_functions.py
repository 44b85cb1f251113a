"""Blocks fed by taped DOLFINx Functions. dolfinx-adjoint's are used if it is installed."""

from importlib.util import find_spec

import pyadjoint
import pytest
import ufl
from cases import scalar_problem
from dolfinx import fem

import fe_opt as fo
from fe_opt.pyadjoint import record


class Taped(fem.Function, pyadjoint.OverloadedType):
    """The least of a taped Function. As in dolfinx-adjoint, its derivatives are vectors."""

    def __init__(self, space, name="taped"):
        fem.Function.__init__(self, space, name=name)
        pyadjoint.OverloadedType.__init__(self)

    def _ad_copy(self):
        twin = Taped(self.function_space)
        twin.x.array[:] = self.x.array
        return twin

    _ad_create_checkpoint = _ad_copy

    def _ad_restore_at_checkpoint(self, checkpoint):
        return checkpoint

    @classmethod
    def _ad_init_object(cls, vector):
        return vector


@pytest.fixture(autouse=True)
def tape():
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        yield
        pyadjoint.pause_annotation()


def filled(function, value):
    function.x.array[:] = value
    return function


def cubed(p, source, controls):
    """u = source³ and J = ∫u."""
    return fo.ReducedFunctional(
        p.u * ufl.dx, fo.PDE((p.u - source**3) * p.v * ufl.dx, p.u), controls
    )


def test_a_taped_control_is_its_own_input():
    p = scalar_problem(2)
    q = filled(Taped(p.V), 1.0)
    taped = pyadjoint.ReducedFunctional(record(cubed(p, q, q)), pyadjoint.Control(q))
    owned = p.V.dofmap.index_map.size_local
    assert taped(filled(Taped(p.V), 2.0)) == pytest.approx(8)
    sums = [taped.derivative(), taped.hessian(filled(Taped(p.V), 0.5))]
    assert [p.mesh.comm.allreduce(v.array[:owned].sum()) for v in sums] == pytest.approx([12, 6])


def test_a_derivative_that_would_be_cut_off_is_refused():
    p = scalar_problem(2)
    q, data = filled(Taped(p.V), 1.0), filled(Taped(p.V, "data"), 1.0)
    taped = pyadjoint.ReducedFunctional(record(cubed(p, q + data, q)), pyadjoint.Control(data))
    assert taped(filled(Taped(p.V), 2.0)) == pytest.approx(27)
    with pytest.raises(fo.ProblemError, match="with respect to the Function 'data'"):
        taped.derivative()
    p.u = Taped(p.V)
    with pytest.raises(fo.ProblemError, match="only the cost is recorded"):
        record(cubed(p, q, q))


@pytest.mark.serial  # On two ranks, its own Hessian of this solve is wrong, with or without us.
@pytest.mark.skipif(find_spec("dolfinx_adjoint") is None, reason="needs dolfinx-adjoint")
def test_a_solve_of_dolfinx_adjoint_feeds_the_block():
    import dolfinx_adjoint

    p = scalar_problem(3)
    m, smooth = filled(dolfinx_adjoint.Function(p.V), 1.0), dolfinx_adjoint.Function(p.V)
    w = ufl.TrialFunction(p.V)
    a = (ufl.inner(ufl.grad(w), ufl.grad(p.v)) / 10 + w * p.v) * ufl.dx
    direct = {"ksp_type": "preonly", "pc_type": "lu"}
    options = {f"{kind}petsc_options": direct for kind in ("", "adjoint_", "tlm_")}
    smoothing = dolfinx_adjoint.LinearProblem(a, m**2 * p.v * ufl.dx, u=smooth, **options)
    smoothing.solve()
    total = record(cubed(p, p.q, p.q), {p.q: smooth}) ** 2
    total += dolfinx_adjoint.assemble_scalar(smooth**2 * ufl.dx)
    point, along = dolfinx_adjoint.Function(p.V), dolfinx_adjoint.Function(p.V)
    point.interpolate(lambda x: 1 + x[0] * x[1] / 2)
    along.interpolate(lambda x: 1 - x[0] / 2)
    taped = pyadjoint.ReducedFunctional(total, pyadjoint.Control(m))
    found = pyadjoint.taylor_to_dict(taped, point, along)
    assert [found[name]["Rate"][-1] for name in ("R1", "R2")] == pytest.approx([2, 3], abs=0.05)
