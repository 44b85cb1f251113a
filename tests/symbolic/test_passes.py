"""Our passes over expressions leave out work, and must still give what UFL's own do."""

import basix.ufl
import pytest
import ufl
from ufl import classes
from ufl.algorithms import extract_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from fe_opt.symbolic import derivatives
from fe_opt.symbolic.derivatives import expand
from fe_opt.symbolic.structure import cell_of, find, is_affine, replace


def mesh(cell="triangle", degree=1, dimension=2):
    return ufl.Mesh(basix.ufl.element("P", cell, degree, shape=(dimension,)))


def coefficient(degree, shape=()):
    element = basix.ufl.element("DG", "triangle", degree, shape=shape or None)
    return ufl.Coefficient(ufl.FunctionSpace(MESH, element))


MESH = mesh()
u, p, w, x = coefficient(2), coefficient(0), coefficient(2, (2,)), ufl.SpatialCoordinate(MESH)
dx, label = ufl.dx(MESH), ufl.variable(u)
FORMS = [
    u * p * dx,
    ufl.inner(ufl.grad(u), w) * dx + ufl.real(u) * ufl.ds,
    (ufl.div(w) + ufl.curl(w) + ufl.nabla_div(w) + ufl.nabla_grad(w)[0, 1]) * dx,
    ufl.det(ufl.sym(ufl.grad(w))) * dx,
    (u * x[0]).dx(0) * dx + x[1].dx(0) * ufl.ds,
    u.dx(0).dx(1) * dx,
    u("+").dx(0) * ufl.dS,
    ufl.diff(label**3, label) * dx,
    ufl.derivative(u**2 * dx + p * ufl.ds, u, p),
    ufl.Form([(u * dx).integrals()[0].reconstruct(ufl.zero())]) + p * ufl.ds,
]


@pytest.mark.parametrize("form", FORMS)
def test_expanding_replacing_and_searching_agree_with_ufl(form):
    def in_full(form):
        return apply_derivatives(remove_complex_nodes(apply_algebra_lowering(form)))

    assert expand(form).signature() == in_full(form).signature()
    for mapping in ({u: p}, {u: x[0] * p}, {p: 0}, {w: ufl.grad(u)}):
        ours, theirs = expand(replace(form, mapping)), in_full(ufl.replace(form, mapping))
        assert ours.signature() == theirs.signature()
    for kind in (classes.Terminal, classes.Operator):
        assert find(form, kind) == extract_type(form, kind)


def test_an_expanded_form_is_not_expanded_again(monkeypatch):
    form = expand(FORMS[1])
    for name in ("apply_algebra_lowering", "apply_derivatives", "rewrite"):
        monkeypatch.delattr(derivatives, name)
    assert expand(form) is form


def test_what_ufl_refuses_is_refused():
    with pytest.raises(ValueError, match="same shape"):
        replace(u * dx, {u: w})
    with pytest.raises(ValueError, match="imag"):
        expand(ufl.imag(u) * dx)


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron"])
@pytest.mark.parametrize("degree", [1, 2])
def test_affine_cells_add_nothing_to_the_degree(cell, degree):
    domain = mesh(cell, degree, 3)
    assert cell_of(domain) == domain.ufl_cell()
    assert is_affine(domain) == domain.is_piecewise_linear_simplex_domain()
    for measure in (ufl.dx, ufl.ds, ufl.dS) if is_affine(domain) else ():
        [integral] = (1 * measure(domain)).integrals()
        assert compute_integrand_scaling_factor(integral)[1] == 0
