"""Forces and fluxes from the tested residual, and fields on a subdomain."""

import numpy as np
import pytest
import ufl
from cases import (
    WORLD,
    check_derivatives,
    check_on_any_ranks,
    field,
    lagrange,
    scalar_problem,
    square,
)
from dolfinx import fem
from ufl import dx, grad, inner

import fe_opt as fo


def test_the_reaction_balances_the_load_on_a_coarse_mesh():
    p = scalar_problem(2)
    pde = fo.PDE(p.laplace - 3 * p.x[0] ** 2 * p.v * dx, p.u, p.clamped)
    pde.solve()
    assert fo.evaluate(fo.reaction(pde, p.V)) == pytest.approx(-1, rel=1e-12)


def test_it_converges_at_twice_the_order_of_the_surface_integral():
    errors = []
    for n in (4, 8):
        p = scalar_problem(n, 2)
        bcs = [fo.Dirichlet(p.V, 0.0, on=p.domain.boundary("left")), fo.Periodic(p.V, (0, 1))]
        pde = fo.PDE(p.laplace + (9 * p.u - 9) * p.v * dx, p.u, bcs)
        pde.solve()
        fluxes = (
            fo.reaction(pde, p.V, on=p.domain.boundary("left")),
            -p.u.dx(0) * p.domain.ds("left"),
        )
        errors.append([fo.evaluate(flux) + 3 * np.tanh(3) for flux in fluxes])
    assert np.log2(np.divide(*errors)) == pytest.approx([4, 2], abs=0.3)


def test_the_flux_through_an_interface_comes_from_the_terms_of_one_side():
    p = scalar_problem(2)
    west, east = ((inner(grad(p.u), grad(p.v)) - p.v) * p.domain.dx(s) for s in ("west", "east"))
    pde = fo.PDE(west + east, p.u, [fo.Dirichlet(p.V, 0.0, on=p.domain.boundary("left"))])
    pde.solve()
    middle = p.domain.boundary("middle")
    fluxes = [fo.evaluate(fo.reaction(pde, p.V, on=middle, terms=side)) for side in (west, east)]
    assert fluxes == pytest.approx([0.5, -0.5])


def heated(scheme, comm=WORLD, store="memory"):
    p = scalar_problem(2, comm=comm)
    p.c, t = fem.Constant(p.mesh, 1.0), fem.Constant(p.mesh, 0.0)
    F = fo.Dt(p.u) * p.v * dx + (1 + p.u**2) * inner(grad(p.u), grad(p.v)) * dx
    bcs = [fo.Dirichlet(p.V, p.c * t, on=p.domain.boundary("left"))]
    times = [0, 0.01, 0.03, 0.04]
    p.pde = fo.TransientPDE(F, p.u, bcs, times=times, initial=0, time=t, scheme=scheme, store=store)
    p.flux = fo.reaction(p.pde, p.V, on=p.domain.boundary("left"))
    return p


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson", "fractional-step-theta"])
def test_in_time_the_flux_adds_up_to_the_heat_that_is_stored(scheme):
    p = heated(scheme)
    total = fo.evaluate(fo.time_integral(p.flux), along=p.pde)
    assert total == pytest.approx(fo.evaluate(p.u * dx), rel=1e-10)
    assert fo.evaluate(fo.at_time(p.flux, 0), along=p.pde) == 0


@pytest.mark.parametrize("store", ["memory", 1])
def test_derivatives_of_a_flux_in_time(store):
    def build(comm):
        p = heated("crank-nicolson", comm, store)
        J = fo.time_integral(p.flux**3) + fo.at_time(p.flux, 0.03) ** 2 + fo.at_time(p.flux, 0)
        return fo.ReducedFunctional(J, p.pde, fo.Control(p.c, per_step=True))

    check_on_any_ranks(build)


def test_after_a_gradient_the_flux_is_still_that_of_the_last_step():
    p = heated("crank-nicolson")
    reduced = fo.ReducedFunctional(fo.at_time(p.flux, 0.04), p.pde, p.c)
    value = reduced.value()
    reduced.gradient()
    assert fo.evaluate(p.flux) == pytest.approx(value, rel=1e-12)


def test_a_field_on_a_subdomain_takes_the_tags_of_the_whole():
    domain = square(4)
    V, P = lagrange(domain.mesh), lagrange(domain.submesh("east"), 2)
    u, p, c = field(V), field(P), fem.Constant(domain.mesh, 2.0)
    v, r, east = ufl.TestFunction(V), ufl.TestFunction(P), domain.dx("east")
    F = [
        (inner(grad(u), grad(v)) + u**3 * v) * dx - p**2 * v * east,
        inner(grad(p), grad(r)) * east,
    ]
    bcs = [
        fo.Dirichlet(V, 0.0),
        fo.Dirichlet(P, 0.0, on=domain.boundary("middle")),
        fo.Dirichlet(P, c, on=domain.boundary("right")),
    ]
    pde = fo.PDE(F, [u, p], bcs)
    pde.solve()
    assert fo.evaluate(fo.reaction(pde, P, on=domain.boundary("right"))) == pytest.approx(4)
    check_derivatives(fo.ReducedFunctional(fo.reaction(pde, V) ** 2, pde, c))
    with pytest.raises(fo.ProblemError, match="selects no facet"):
        fo.Dirichlet(P, 0.0, on=domain.boundary("left"))


def test_faulty_reactions_are_refused():
    p = scalar_problem()
    pde = fo.PDE(p.laplace, p.u, p.clamped)
    faults = {
        "takes a PDE": lambda: fo.reaction(p.laplace, p.V),
        "not the state's space": lambda: fo.reaction(pde, lagrange(p.mesh, 2)),
        "is fixed": lambda: fo.reaction(pde, p.V, p.q),
        "no test function": lambda: fo.reaction(pde, p.V, terms=p.u * dx),
    }
    for cause, fault in faults.items():
        with pytest.raises(fo.ProblemError, match=cause):
            fault()
