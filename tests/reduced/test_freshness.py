"""Results are never stale, and nothing is computed twice."""

import contextlib
import gc
import resource
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import WORLD, distance, field, minimize, scalar_problem, tracking
from dolfinx import fem
from petsc4py import PETSc

import fe_opt as fo


def build(p, data):
    F = data.k * p.laplace + (p.u**3 - p.q - data.f) * p.v * ufl.dx
    plain = fem.dirichletbc(
        data.g, fem.locate_dofs_topological(p.V, 1, p.domain.boundary("top").facets)
    )
    bcs = [fo.Dirichlet(p.V, data.h * p.x[1], on=p.domain.boundary("left")), plain]
    J = (p.u - data.d) ** 2 * ufl.dx + data.w * fo.point_value(p.u, (0.3, 0.4)) ** 2
    metric = data.m * ufl.TrialFunction(p.V) * p.v * ufl.dx
    return fo.ReducedFunctional(J, fo.PDE(F, p.u, bcs), fo.Control(p.q, inner=metric))


@pytest.mark.parametrize("name", ["q", "k", "f", "g", "h", "d", "w", "m", "mesh", "u"])
def test_any_change_is_noticed(name):
    p = scalar_problem()
    for letter in "khwm":
        setattr(p, letter, fem.Constant(p.mesh, 1.0))
    p.f, p.g, p.d = (field(p.V, value) for value in (1.0, 0.5, 2.0))
    direction = {p.q: field(p.V, lambda x: x[0])}

    def answers(reduced):
        action, gradient = reduced.hessian(direction)[p.q], reduced.gradient()[p.q]
        return np.concatenate([action.x.array, gradient.x.array, [reduced.value()], p.u.x.array])

    reduced = build(p, p)
    before, changed = answers(reduced), getattr(p, name)
    if name == "mesh":
        p.mesh.geometry.x[:, 0] *= 1.5
    elif isinstance(changed, fem.Constant):
        changed.value *= 2
    elif WORLD.rank == WORLD.size - 1 or name == "g":
        changed.x.array[:] += 1.0
    after = answers(reduced)
    assert distance(after, answers(build(p, p))) < 1e-10
    assert (distance(after, before) > 1e-3) == (name != "u")


def test_two_functionals_share_a_pde():
    p = tracking(4)
    total = fo.ReducedFunctional(p.u * ufl.dx, p.pde, p.q)
    p.q.x.array[:] = 1.0
    one, slope = total.value(), p.reduced.derivative({p.q: 1.0})
    minimize(p.reduced)
    assert total.value() > 10 * one
    p.q.x.array[:] = 1.0
    p.pde.solve()
    assert p.reduced.derivative({p.q: 1.0}) == pytest.approx(slope)
    assert total.value() == pytest.approx(one)
    assert p.pde.counts["factorizations"] == 1


def test_asking_again_solves_nothing():
    p = tracking(4, cubic=10)
    p.q.x.array[:] = 30.0
    p.reduced.gradient()
    before = p.reduced.counts
    p.q.x.array[:] = 30.0
    p.reduced.value(), p.reduced.gradient(), p.reduced.derivative({p.q: 1.0})
    assert p.reduced.counts == before
    p.alpha.value = 1.0
    p.reduced.value()
    assert p.reduced.counts == before


def test_adjoint_and_hessian_actions_share_one_factorisation():
    p = tracking(4, cubic=10)
    p.q.x.array[:] = 30.0
    p.reduced.value()
    before = p.reduced.counts
    p.reduced.gradient()
    for size in range(1, 6):
        p.reduced.hessian({p.q: size})
    assert p.reduced.counts["factorizations"] == before["factorizations"] + 1
    assert p.reduced.counts["linear_solves"] == before["linear_solves"] + 1 + 2 * 5


def resident_bytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


def petsc_objects():
    return sum(isinstance(each, PETSc.Object) and bool(each) for each in gc.get_objects())


def test_long_use_compiles_nothing_and_leaks_nothing(monkeypatch):
    p = tracking(4, alpha=1e-3, cubic=1, lower=0, upper=20)

    def work(rounds, optimisations):
        for number in range(rounds):
            p.q.x.array[:] = number % 17
            p.reduced.value(), p.reduced.gradient(), p.reduced.hessian({p.q: 1.0})
        for number in range(optimisations):
            p.q.x.array[:] = number % 17
            method = ("newton", "trust-region", "lbfgs")[number % 3]
            assert minimize(p.reduced, method=method, rtol=1e-3).converged
        gc.collect()
        return resident_bytes(), petsc_objects(), len(PETSc.Options().getAll())

    work(3, 3)
    monkeypatch.setattr(fem, "form", lambda *_, **__: pytest.fail("compiled a form"))
    before, after = work(20, 12), work(*((1000, 102) if WORLD.size == 1 else (200, 30)))
    assert after[0] - before[0] < 2e6
    assert after[1] <= before[1] + 10
    assert after[2] <= before[2] + 10


def spare_communicators():
    held = []
    with contextlib.suppress(MPI.Exception):
        while len(held) < 100_000:
            held.append(MPI.COMM_SELF.Dup())
    for comm in held:
        comm.Free()
    return len(held)


@pytest.mark.parametrize("method", ["newton", "kkt"])
def test_dropped_problems_give_their_communicators_back(method):
    spare = []
    for _ in range(11):
        minimize(tracking(3, alpha=1e-2).reduced, method=method)
        gc.collect()
        spare.append(spare_communicators())
    assert spare[-1] >= spare[4]
