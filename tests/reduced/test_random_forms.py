"""Gradient and Hessian against differences, on forms that are put together at random."""

import random

import pytest
import ufl
from cases import check_derivatives, field, lagrange, square
from dolfinx import fem
from ufl import grad, inner

import fe_opt as fo

BOUNDED = [
    ufl.sin,
    ufl.cos,
    ufl.tanh,
    ufl.atan,
    lambda a: 1 / (2 + a**2),
    lambda a: ufl.exp(-(a**2)),
]


def expression(generator, leaves, depth=2):
    """Smooth and of size one, so that the PDE stays monotone."""
    if depth == 0:
        return generator.choice(leaves)
    a, b = (expression(generator, leaves, depth - 1) for _ in range(2))
    return generator.choice(BOUNDED)(generator.choice([a + b, a * b + 0.5, a - 0.5 * b]))


@pytest.mark.parametrize("seed", range(4))
def test_derivatives_of_a_random_problem(seed):
    generator = random.Random(seed)
    domain = square(2, generator.choice(["triangle", "quadrilateral"]))
    V = lagrange(domain.mesh, generator.randint(1, 2))
    Q = fem.functionspace(domain.mesh, generator.choice([("DG", 0), ("P", 1)]))
    u, q, c = field(V), field(Q, 0.3), fem.Constant(domain.mesh, [0.4, -0.2])
    v, (x, y) = ufl.TestFunction(V), ufl.SpatialCoordinate(domain.mesh)
    data, dx = [q, c[0], c[1], x], domain.dx(degree=generator.randint(2, 4))
    parts = [dx, domain.dx("east", degree=3), domain.ds("top", degree=2)]

    def term(depth=2):
        return expression(generator, [u, u, *data], depth)

    F = ((3 + term(1)) * inner(grad(u), grad(v)) + (5 * u - q) * v) * dx
    F += term() * v * generator.choice(parts)
    bcs = [
        fo.Dirichlet(
            V, expression(generator, [c[0], c[1], y], 1) + c[0], on=domain.boundary("left")
        )
    ]
    atoms = [fo.Functional(term() * generator.choice(parts)), fo.point_value(term(1), (0.7, 0.4))]
    J = atoms[0].apply(generator.choice(BOUNDED)) * atoms[1] + inner(grad(u), grad(u)) * dx
    check_derivatives(fo.ReducedFunctional(J, fo.PDE(F, u, bcs), [q, c]), rtol=1e-6)
