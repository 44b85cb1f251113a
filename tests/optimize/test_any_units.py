"""A seeded problem, stated once in units of one and once in random ones, must go the same way.

FE_OPT_SEEDS=500 runs that many seeds; "100:200" runs a range.
"""

import os
import warnings
from collections import defaultdict
from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import WORLD, distance, minimize, values_of
from dolfinx import fem, mesh

import fe_opt as fo
from fe_opt.optimize.methods.table import _optimisers

METHODS = ["auto", "kkt", *(each.name for each in _optimisers({}))]
BOUNDED = ["auto", "kkt", *(each.name for each in _optimisers({}) if each.bounds)]
BY_VALUES = ["tao:nm", "scipy:Nelder-Mead", "scipy:Powell"]
SEEDS = range(*map(int, os.environ.get("FE_OPT_SEEDS", "8").split(":")))


class Units:
    """Builds a problem from quantities that are each a number of order one times a unit."""

    def __init__(self, seed, is_scaled, method):
        powers = np.random.default_rng([seed, 1])
        self.of = defaultdict(lambda: 10.0 ** (is_scaled * powers.integers(-15, 16)))
        self.random = np.random.default_rng([seed, 2])
        self.is_bounded = method in BOUNDED and self.random.random() < 0.5
        self.has_field = method not in BY_VALUES and self.random.random() < 0.7
        self.mesh = mesh.create_unit_square(WORLD, 3, 3)
        self.mesh.geometry.x[:] *= self.of["length"]
        self.x = ufl.SpatialCoordinate(self.mesh) / self.unit("length")
        self.dx = ufl.dx(domain=self.mesh, degree=4)
        self.controls, self.unknowns = [], []

    def unit(self, name):
        return fem.Constant(self.mesh, self.of[name])

    def number(self, low, high):
        return fem.Constant(self.mesh, self.random.uniform(low, high))

    def grad(self, f):
        return self.unit("length") * ufl.grad(f)

    def mean(self, density, name):
        """The mean of a density, in the unit of that name."""
        return self.unit(name) / self.unit("length") ** 2 * density * self.dx

    def numbers(self):
        """A positive coefficient, and a load that starts at zero: the entries of one Constant."""
        units = np.array([self.of["coefficient"], self.of["load"]])
        c = fem.Constant(self.mesh, units * [self.random.uniform(0.6, 2), 0])
        bounds = {"lower": units * [0.05, -9], "upper": units * [1e3, 9]} if self.is_bounded else {}
        self._add(fo.Control(c, **bounds), units)
        return c[0] / self.unit("coefficient"), c[1] / self.unit("load")

    def source(self, **options):
        """A field, which is a control in most problems."""
        q, unit = fem.Function(fem.functionspace(self.mesh, ("Lagrange", 1))), self.of["source"]
        q.x.array[:] = unit * self.random.choice([0.0, 0.2])
        bounds = {"lower": -0.1 * unit, "upper": 0.4 * unit} if self.is_bounded else {}
        if self.has_field:
            self._add(fo.Control(q, **bounds, **options), unit)
        return q / self.unit("source")

    def prior(self, k, f, q):
        return (k - 1) ** 2 / 10 + f**2 / 20 + q**2 / 10

    def _add(self, control, units):
        self.controls.append(control)
        self.unknowns.append(lambda: values_of(control) / units)


def diffusion(p, **options):
    V = fem.functionspace(p.mesh, ("Lagrange", 1))
    state, v = fem.Function(V), ufl.TestFunction(V)
    p.unknowns.append(lambda: state.x.array / p.of["state"])
    u, (k, f), q = state / p.unit("state"), p.numbers(), p.source(**options)
    flux = ufl.exp(k) / 20 * ufl.inner(p.grad(u), p.grad(v))
    density = flux + (u + u**3 - q - f * p.x[0] - 1) * v
    side = 1e-9 * p.of["length"]
    bcs = [fo.Dirichlet(V, p.number(0.1, 0.3) * p.unit("state"), on=lambda x: x[0] < side)]
    cost = (u - p.number(1, 2) * p.x[0] * (1 + p.x[1]) / 2) ** 2 + p.prior(k, f, q)
    return SimpleNamespace(state=state, u=u, v=v, q=q, density=density, bcs=bcs, cost=cost)


def steady(p):
    d = diffusion(p)
    return p.mean(d.cost, "cost"), fo.PDE(p.mean(d.density, "equation"), d.state, d.bcs), []


def constrained(p):
    d = diffusion(p)
    pde = fo.PDE(p.mean(d.density, "equation"), d.state, d.bcs)
    total, square = (fo.Functional(p.mean(f, name)) for f, name in ((d.u, "one"), (d.u**2, "two")))
    constraints = [
        [total <= 0.4 * p.of["one"], square <= 9 * p.of["two"]],
        [square.equals(0.3 * p.of["two"]), total >= 0],
        [fo.StateBounds(d.state, upper=0.7 * p.unit("state"))],
    ][p.random.integers(3)]
    return p.mean(d.cost, "cost"), pde, constraints


def transient(p):
    d, time = diffusion(p, per_step=True), p.unit("time")
    F = p.mean(time * fo.Dt(d.u) * d.v + d.density, "equation")
    times = p.of["time"] * np.array([0, 0.3, 0.6, 1])
    pde = fo.TransientPDE(F, d.state, d.bcs, times=times, initial=0.0, scheme="crank-nicolson")
    return fo.time_integral(p.mean(d.cost / time, "cost")), pde, []


def mixed(p):
    """Navier–Stokes flow, whose viscosity, inflow and body force are controlled."""
    parts = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in ((2, (2,)), (1, ()))]
    W = fem.functionspace(p.mesh, basix.ufl.mixed_element(parts))
    w, (v, r) = fem.Function(W), ufl.TestFunctions(W)
    for index, name in enumerate(["velocity", "pressure"]):
        p.unknowns.append(lambda i=index, n=name: w.sub(i).collapse().x.array / p.of[n])
    u, pressure = ufl.split(w)[0] / p.unit("velocity"), ufl.split(w)[1] / p.unit("pressure")
    (k, f), q = p.numbers(), p.source()
    momentum = ufl.exp(k) / 10 * ufl.inner(p.grad(u), p.grad(v)) - pressure * ufl.tr(p.grad(v))
    momentum += ufl.dot(p.grad(u) * u, v) - q * v[1]
    F = p.mean(momentum, "momentum") + p.mean(-r * ufl.tr(p.grad(u)), "mass")
    profile = 4 * p.x[1] * (1 - p.x[1])
    inflow, L = ufl.as_vector([(1 + f) * profile * p.unit("velocity"), 0]), p.of["length"]
    walls = fo.Dirichlet(
        W.sub(0), inflow, on=lambda x: (x[0] < 1e-9 * L) | (np.abs(x[1] / L - 0.5) > 0.49)
    )
    cost = (u[0] - p.number(1.1, 1.5) * profile) ** 2 + (pressure - 2 * p.x[1]) ** 2 / 4
    return p.mean(cost + p.prior(k, f, q), "cost"), fo.PDE(F, w, [walls]), []


def run(seed, is_scaled):
    # 4 and the number of methods have no common factor, so that every pair comes up.
    methods = METHODS + ["auto"] * (1 - len(METHODS) % 2)
    kind, method = [steady, mixed, transient, constrained][seed % 4], methods[seed % len(methods)]
    if method == "kkt" and kind in (transient, constrained):
        kind = steady if kind is transient else mixed
    p = Units(seed, is_scaled, method)
    cost, pde, constraints = kind(p)
    reduced = fo.ReducedFunctional(cost, pde, p.controls)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "minimize stopped short")
        result = minimize(reduced, method=method, constraints=constraints, rtol=1e-8)
    return result, result.value / p.of["cost"], [read() for read in p.unknowns]


@pytest.mark.parametrize("seed", SEEDS)
def test_random_units_change_nothing_else(seed, record_property):
    (plain, value, unknowns), (result, scaled_value, scaled) = run(seed, False), run(seed, True)
    error = max(distance(a, b) / distance(a) for a, b in zip(unknowns, scaled, strict=True))
    record_property("figures", f"{plain.method} {plain.iterations} {result.iterations} {error:.1e}")
    assert (plain.converged, result.converged) == (True, True), (plain.reason, result.reason)
    assert result.method == plain.method
    assert scaled_value == pytest.approx(value, rel=1e-6)
    assert error <= 1e-6
    assert abs(result.iterations - plain.iterations) <= plain.iterations / 5
