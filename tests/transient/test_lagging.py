"""Large nonlinear runs reuse Jacobians and factors, and find what Newton's plain method does."""

import numpy as np
import pytest
import ufl
from cases import WORLD, as_if_large, check_derivatives, distance, field, lagrange, square
from dolfinx import fem
from ufl import div, dx, grad, inner

import fe_opt as fo
from fe_opt.assembly.cell_kernel import CellKernel
from fe_opt.assembly.scales import FieldPartition
from fe_opt.solvers import choice
from fe_opt.transient.predictor import Predictor

STEPS = 20


@pytest.fixture
def large():
    with as_if_large(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice, "MULTIGRID_ABOVE", {})
        yield


def vortex(incompressible=False, second=1.0, **options):
    m = square(6).mesh
    V, Q = lagrange(m, 2, (2,)), lagrange(m)
    u, p, v, w = field(V), field(Q), ufl.TestFunction(V), ufl.TestFunction(Q)
    q = field(
        V, lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]) * np.cos(3 * x[1::-1]) / second
    )
    F = (
        inner(fo.Dt(u) + grad(u) * u, v) + fem.Constant(m, 0.05 / second) * inner(grad(u), grad(v))
    ) * dx
    times, bcs = (
        np.linspace(0, 0.2 * second, STEPS + 1),
        [fo.Dirichlet(V, (0.0, 0.0), on=lambda x: x[0] < 1)],
    )
    if incompressible:
        both = [F - p * div(v) * dx, -w * div(u) * dx]
        pde = fo.TransientPDE(both, [u, p], bcs, times=times, initial=[q, 0.0], **options)
    else:
        pde = fo.TransientPDE(F, u, bcs, times=times, initial=q, **options)
    return fo.ReducedFunctional(fo.at_time(inner(u, u) * dx, times[-1]), pde, q), q


@pytest.mark.parametrize(
    "options", [{}, {"incompressible": True}, {"second": 1e-9}, {"store": 3}], ids=str
)
def test_a_run_keeps_its_jacobian_and_its_factors(options, request, monkeypatch):
    plain, q = vortex(**options)
    expected = plain.value(), plain.gradient()[q].x.array
    request.getfixturevalue("large")
    (reduced, q), assemble, matrices = vortex(**options), CellKernel.matrix, []
    monkeypatch.setattr(CellKernel, "matrix", lambda self: matrices.append(1) or assemble(self))
    assert reduced.value() == pytest.approx(expected[0], rel=1e-12)
    assert len(matrices) < 1.5 * STEPS
    assert distance(reduced.gradient()[q].x.array, expected[1]) < 1e-8 * distance(expected[1])
    assert reduced.counts["factorizations"] < plain.counts["factorizations"] / 4


@pytest.mark.usefixtures("large")
def test_its_derivatives_agree_with_differences():
    check_derivatives(vortex(scheme="crank-nicolson")[0], step=1e-2, rtol=1e-6)


def test_only_fields_that_are_smooth_in_time_are_extrapolated():
    times = np.array([0.0, 1.0, 2.5, 3.0, 4.5, 5.0])
    levels = [np.array([3 + t * t, (-1.0) ** n]) for n, t in enumerate(times)]
    predictor = Predictor(FieldPartition(WORLD, np.arange(2), 2), times)
    for level in range(1, len(times)):
        guess = predictor.guess(level, levels[level - 1])
        predictor.note(levels[level])
    assert guess == pytest.approx([28.0, 1.0])
    # A run that starts again knows nothing.
    assert (predictor.guess(2, levels[1]) == levels[1]).all()
