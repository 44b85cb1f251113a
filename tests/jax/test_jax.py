"""Our functionals under JAX's transformations, against closed forms and differences."""

import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import ufl
from cases import WORLD, distance, field, lagrange
from dolfinx import fem
from pytest import approx

import fe_opt as fo
from fe_opt.jax import function
from fe_opt.meshes.box import unit_box
from fe_opt.reduced.reduced_functional import problem_of

LAST = WORLD.rank == WORLD.size - 1
several_ranks = pytest.mark.skipif(WORLD.size == 1, reason="needs ranks that can differ")


@pytest.fixture(autouse=True)
def double_precision():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


def owned_points(space):
    return space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, 0]


def summed(share):
    return WORLD.allreduce(np.asarray(share))


def difference(f, at, along, step=1e-3):
    weights = {-2: 1, -1: -8, 1: 8, 2: -1}
    return sum(w * np.asarray(f(at + n * step * along)) for n, w in weights.items()) / (12 * step)


class Rod:
    """−k·u″ = 12·f·s·d on (0, L). With c = (k, f) and a uniform s, ∫u = L³·f·s·d/k."""

    def __init__(self, length=1.0):
        grid = unit_box(1, 5, length=length).mesh
        V = lagrange(grid, 2)
        u, v, s = field(V), ufl.TestFunction(V), field(V, name="s")
        c, self.d = fem.Constant(grid, [1.0, 1.0]), fem.Constant(grid, 1.0)
        F = (c[0] * u.dx(0) * v.dx(0) - 12 * c[1] * s * self.d * v) * ufl.dx
        self.reduced = fo.ReducedFunctional(u * ufl.dx, fo.PDE(F, u, [fo.Dirichlet(V, 0)]), [s, c])
        self.cost, self.x = function(self.reduced), owned_points(V)
        self.s, self.c = np.ones_like(self.x), np.array([2.0, 3.0])

    def of_numbers(self, numbers):
        return self.cost(self.s, numbers)


@pytest.fixture
def rod():
    return Rod()


@pytest.fixture(params=[lambda f: f, jax.jit], ids=["eager", "jit"])
def mode(request):
    return request.param


@pytest.mark.parametrize(
    ("length", "k", "f"), [(1, 2, 3), (1e-6, 2e11, 3e-9)], ids=["1", "extreme"]
)
def test_closed_forms_in_any_units(length, k, f):
    rod, c, J = Rod(length), np.array([k, f], float), length**3 * f / k
    value, (by_s, by_c) = jax.value_and_grad(rod.cost, (0, 1))(rod.s, c)
    assert (value / J, summed(by_s.sum()) / J) == approx((1, 1), 1e-10)
    assert np.asarray(by_c) * c / J == approx([-1, 1], 1e-10)
    hessian = np.asarray(jax.hessian(rod.of_numbers)(c)) * np.outer(c, c) / J
    assert hessian == approx(np.array([[2, -1], [-1, 0]]), abs=1e-10)


def test_slopes_are_whole_on_every_rank(rod, mode):
    # ∫u = 6(f/k)·∫s·x(1 − x), which is f/2k for s = x.
    def slope(s, c):
        return jax.jvp(rod.cost, (s, c), (rod.x, np.array([0.0, 1.0])))

    assert mode(slope)(rod.s, rod.c) == approx((1.5, 0.75 + 0.5))


def test_forward_over_forward(rod):
    hessian = jax.jit(jax.jacfwd(jax.jacfwd(rod.of_numbers)))(rod.c)
    assert np.asarray(hessian) == approx(np.array([[0.75, -0.25], [-0.25, 0]]))


def test_through_a_network_with_shared_weights():
    grid = unit_box(1, 5).mesh
    V = lagrange(grid)
    u, k, v, x = field(V), field(V, 1.0), ufl.TestFunction(V), owned_points(V)
    pde = fo.PDE((k * u.dx(0) * v.dx(0) + (u**3 - 9) * v) * ufl.dx, u, [fo.Dirichlet(V, 0.0)])
    cost = function(fo.ReducedFunctional(u**2 * ufl.dx, pde, fo.Control(k, inner="H1")))

    def loss(w):
        return jnp.log(cost(jnp.exp(jnp.tanh(jnp.outer(x, w[:2]) + w[2:4]) @ w[4:])))

    w, along = np.sin(1.0 + np.arange(6)), np.cos(2.0 * np.arange(6))
    value, gradient = jax.jit(loss), jax.jit(jax.grad(loss))
    assert summed(gradient(w)) == approx([difference(value, w, e) for e in np.eye(6)], abs=1e-8)
    bend = summed(difference(gradient, w, along))
    assert summed(jax.jit(jax.hessian(loss))(w)) @ along == approx(bend, abs=1e-8)
    assert summed(jax.jvp(gradient, (w,), (along,))[1]) == approx(bend, abs=1e-8)


def test_weights_that_feed_a_function_and_a_constant_as_the_manual_says(rod):
    def loss(w):  # w³ + w²
        once = jax.lax.stop_gradient(w) if WORLD.rank else w
        return rod.cost(w * rod.s, jnp.array([1, once**2])) + once**2

    assert summed(jax.jit(jax.grad(loss))(2.0)) == approx(16)


def test_per_step_controls_of_both_kinds(mode):
    # u′ = a·(s₀ + 2s₁) everywhere, so ∫u at the end is Σ Δt·a·∫(s₀ + 2s₁).
    grid = unit_box(1, 5).mesh
    V, S = lagrange(grid), lagrange(grid, 1, (2,))
    u, s, a, v = field(V), field(S), fem.Constant(grid, 0.0), ufl.TestFunction(V)
    F = (fo.Dt(u) - a * (s[0] + 2 * s[1])) * v * ufl.dx
    pde = fo.TransientPDE(F, u, times=[0, 0.1, 0.3, 0.7], initial=0.0)
    controls = [fo.Control(each, per_step=True) for each in (a, s)]
    cost = function(fo.ReducedFunctional(fo.at_time(u * ufl.dx, 0.7), pde, controls))
    x, steps, rates = owned_points(V), np.array([0.1, 0.2, 0.4]), np.array([3.0, -1.0, 2.0])
    rows = np.outer([1, 2, 3], np.column_stack([x, x * 0 + 1]))
    means, cells = 2.5 * np.arange(1, 4), np.where(np.isclose(x * (1 - x), 0), 0.1, 0.2)

    value, (by_a, by_s) = mode(jax.value_and_grad(cost, (0, 1)))(rates, rows)
    assert (value, *by_a) == approx((steps * rates @ means, *(steps * means)))
    assert distance(by_s, np.outer(steps * rates, np.outer(cells, [1, 2]))) < 1e-12
    mixed = jax.jvp(lambda rows: jax.grad(cost)(rates, rows), (rows,), (rows,))[1]
    assert np.asarray(mixed) == approx(steps * means)


def test_a_hessian_by_the_entries_of_a_function_is_refused_on_several_ranks():
    q = field(fem.functionspace(unit_box(1, 4).mesh, ("DG", 0)))
    cost = function(fo.ReducedFunctional(q**2 * ufl.dx, [], q))
    at = jnp.ones(q.function_space.dofmap.index_map.size_local)
    if WORLD.size == 1:
        assert np.asarray(jax.hessian(cost)(at)) == approx(np.eye(4) / 2)
    else:
        with pytest.raises(fo.ProblemError, match="an entry on each rank at once"):
            jax.hessian(cost)(at)


def test_a_rank_that_owns_no_entry_takes_part():
    domain = unit_box(1, 5)
    V, Q = lagrange(domain.mesh), fem.functionspace(domain.submesh("left"), ("DG", 0))
    u, q, v = field(V), field(Q), ufl.TestFunction(V)
    F = u.dx(0) * v.dx(0) * domain.dx() + (u - q**2) * v * domain.ds("left")  # u = q²
    cost = function(fo.ReducedFunctional(u * domain.dx(), fo.PDE(F, u), q))
    gradient = jax.jit(jax.grad(cost))(np.full(Q.dofmap.index_map.size_local, 3.0))
    assert summed(gradient.sum()) == approx(6)


def test_a_batch_takes_one_state_solve_for_each_member(rod, mode):
    k, f = numbers = np.array([[2.0, 4.0, 5.0], [3.0, 1.0, 7.0]])
    values, gradients = mode(jax.vmap(jax.value_and_grad(rod.of_numbers), 1))(numbers)
    assert np.asarray(values) == approx(f / k)
    assert np.asarray(gradients) == approx(np.column_stack([-f / k**2, 1 / k]))
    counts = rod.reduced.counts
    assert counts["factorizations"] == counts["gradients"] == 3  # Each k has its own matrix.


def test_it_answers_for_the_data_at_the_time_of_the_call(rod, mode):
    cost, values = mode(rod.cost), []
    for rod.d.value in (1.0, 2.0, 4.0):
        values.append(cost(rod.s, rod.c))
    assert values == approx([1.5, 3, 6])


def test_wrong_arguments_on_one_rank_raise_on_all(rod, mode):
    s, c = rod.s, rod.c
    for arrays, words in [
        ((s,), "one array for each control"),
        ((s[1:], c), "Function 's' has shape"),
        ((s, c[None]), r"needs \(2,\)"),
        ((s, c.astype(np.float32)), "needs float64"),
        ((s + 0j, c), "needs float64"),
        ((s, {"k": 2.0}), "not numbers"),
    ]:
        with pytest.raises(fo.ProblemError, match=words):
            mode(lambda *given: rod.cost(*given))(*(arrays if LAST else (s, c)))
    assert mode(rod.cost)(s, np.array([2, 3])) == approx(1.5)


def test_other_mistakes_are_named(rod):
    with pytest.raises(fo.ProblemError, match=r"takes an fe_opt\.ReducedFunctional"):
        function(rod.reduced.pde)
    with pytest.raises(fo.ProblemError, match="not numbers"):
        rod.cost(rod.reduced.controls[0].variable, rod.c)
    with jax.enable_x64(False), pytest.raises(fo.ProblemError, match="jax_enable_x64"):
        rod.cost(rod.s, rod.c)
    with pytest.raises(fo.ProblemError, match="forward over reverse"):
        jax.jit(jax.jacrev(jax.grad(rod.of_numbers)))(rod.c)
    with pytest.raises(fo.ProblemError, match="no third"):
        jax.jit(jax.jacfwd(jax.hessian(rod.of_numbers)))(rod.c)


@several_ranks
def test_ranks_that_disagree_all_raise(rod):
    with pytest.raises(fo.ProblemError, match="differs between ranks"):
        rod.cost(rod.s, rod.c + LAST)
    with pytest.raises(fo.ProblemError, match="different things"):
        jax.vmap(rod.of_numbers)(np.ones((2 + LAST, 2)))
    with pytest.raises(fo.ProblemError, match="different things"):
        (jax.grad(rod.cost) if LAST else rod.cost)(rod.s, rod.c)


@several_ranks
def test_one_rank_alone_may_trace_again(rod):
    cost = jax.jit(rod.cost)
    cost(rod.s, rod.c)
    assert cost(rod.s.astype(int) if LAST else rod.s, rod.c) == approx(1.5)
    with pytest.raises(fo.ProblemError if LAST else jax.errors.JaxRuntimeError, match="has shape"):
        cost(rod.s[LAST:], rod.c)
    assert cost(rod.s, rod.c) == approx(1.5)


def test_a_failed_solve_keeps_its_type_outside_jit_and_its_words_within(rod):
    bad, compiled = rod.c * np.nan, jax.jit(rod.of_numbers)
    for transform in (jax.grad, jax.hessian, lambda f: lambda c: jax.vmap(f)(c[None])):
        with pytest.raises(fo.ConvergenceError, match="NaN"):
            transform(rod.of_numbers)(bad)
    with pytest.raises(jax.errors.JaxRuntimeError, match=r"ConvergenceError.*NaN"):
        compiled(bad)
    assert compiled(rod.c) == approx(1.5)


def test_ctrl_c_on_one_rank_stops_all(rod, monkeypatch):
    with monkeypatch.context() as patch:
        if LAST:
            problem = problem_of(rod.reduced)
            refresh = problem.refresh
            patch.setattr(
                problem, "refresh", lambda: signal.raise_signal(signal.SIGINT) or refresh()
            )
        with pytest.raises(KeyboardInterrupt):
            jax.grad(rod.cost)(rod.s, rod.c)
    assert rod.cost(rod.s, rod.c) == approx(1.5)


IMPORTS = """
import sys
import fe_opt
assert "jax" not in sys.modules
sys.modules["jax"] = None
try:
    import fe_opt.jax
except ModuleNotFoundError as error:
    print(error)
del sys.modules["jax"]
import jax
before = dict(jax.config.values)
import fe_opt.jax
assert before.items() <= jax.config.values.items()
"""


@pytest.mark.serial
def test_jax_is_optional_and_its_settings_are_left_alone():
    run = subprocess.run([sys.executable, "-c", IMPORTS], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "pip install 'fe-opt[jax]'" in run.stdout
