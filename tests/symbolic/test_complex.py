"""Complex-valued forms on the real build, against Python's own complex numbers."""

import cmath

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import WORLD, check_on_any_ranks, field, lagrange, square
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import fe_opt as fo


def value_at(expression, point):
    parts = (part(expression) for part in (fo.real_part, fo.imag_part))
    return complex(*(fo.evaluate(fo.point_value(part, point)) for part in parts))


@pytest.mark.parametrize(
    "formula",
    [
        lambda z, m: (z * z + 2j) / (z - 3) - z / 4,
        lambda z, m: z**3 + z**-2 + z**0.3 + 2**z,
        lambda z, m: m.exp(1j * z) + m.sin(z) * m.cos(z) + m.sqrt(z),
        lambda z, m: abs(z) + 1j * abs(z) ** 2,
    ],
)
def test_arithmetic_is_that_of_complex_numbers(formula):
    z = fo.as_complex(ufl.SpatialCoordinate(square(2).mesh))
    assert value_at(formula(z, ufl), (0.3, 0.8)) == pytest.approx(formula(0.3 + 0.8j, cmath))


def test_tensor_algebra_conjugates_as_ufl_does():
    x = ufl.SpatialCoordinate(square(2).mesh)
    z, at = fo.as_complex(x), 0.3 + 0.8j
    a, b = ufl.as_vector([z, 2]), grad(z**2)
    mine, theirs = np.array([at, 2]), np.array([2 * at, 2j * at])
    assert value_at(inner(a, b), (0.3, 0.8)) == pytest.approx(mine @ theirs.conj())
    assert value_at(ufl.dot(a, b), (0.3, 0.8)) == pytest.approx(mine @ theirs)
    chosen = ufl.conditional(ufl.real(z) < 0.5, ufl.conj(z), 1.0)
    assert value_at(chosen, (0.3, 0.8)) == pytest.approx(at.conjugate())


def plane_wave(comm, mixed=False):
    grid = mesh.create_unit_interval(comm, 16)
    pair = basix.ufl.mixed_element([basix.ufl.element("P", "interval", 3)] * 2)
    V = fem.functionspace(grid, pair) if mixed else lagrange(grid, 3, (2,))
    parts, k = field(V), fem.Constant(grid, 5.0)
    u, v = fo.as_complex(parts), fo.as_complex(ufl.TestFunction(V))
    F = (inner(grad(u), grad(v)) - k**2 * inner(u, v)) * dx - 1j * k * inner(u, v) * ufl.ds
    bcs = [fo.Dirichlet(V, (1, 0), on=lambda x: x[0] < 1e-9)]
    return u, k, fo.PDE(fo.real_part(F), parts, bcs)


@pytest.mark.parametrize("mixed", [False, True])
def test_a_plane_wave_leaves_through_an_absorbing_end(mixed):
    u, _, pde = plane_wave(WORLD, mixed)
    pde.solve()
    assert value_at(u, 1.0) == pytest.approx(cmath.exp(5j), abs=1e-7)


def test_derivatives_of_a_complex_problem():
    def build(comm):
        u, k, pde = plane_wave(comm)
        return fo.ReducedFunctional(fo.real_part(abs(u - 1j) ** 2 * dx), pde, k)

    check_on_any_ranks(build)


def test_a_complex_time_derivative_turns_the_phase():
    V = lagrange(mesh.create_unit_interval(WORLD, 4), 1, (2,))
    parts = field(V)
    u, v = fo.as_complex(parts), fo.as_complex(ufl.TestFunction(V))
    F = fo.real_part(inner(1j * fo.Dt(u) - u, v) * dx)
    fo.TransientPDE(F, parts, times=[0, 0.1, 0.2], initial=(1, 0), scheme="crank-nicolson").solve()
    assert value_at(u, 0.3) == pytest.approx(((1 - 0.05j) / (1 + 0.05j)) ** 2)


def test_mistakes_with_complex_numbers_are_named():
    V = lagrange(square(2).mesh)
    u, z = field(V), fo.as_complex(ufl.SpatialCoordinate(V.mesh))
    with pytest.raises(fo.ProblemError, match="real_part"):
        fo.PDE((u - 1j) * ufl.TestFunction(V) * dx, u)
    with pytest.raises(fo.ProblemError, match="two equal parts"):
        fo.as_complex(u)
    with pytest.raises(fo.ProblemError, match="Erf of a complex value"):
        fo.real_part(ufl.erf(z))
