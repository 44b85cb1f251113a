"""Small problems and independent checks that many tests share."""

import contextlib
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import fe_opt as fo
from fe_opt.controls.control import options_of
from fe_opt.reduced.reduced_functional import problem_of
from fe_opt.solvers import choice
from fe_opt.solvers.structured import multigrid

WORLD = MPI.COMM_WORLD
# For kernels that run on a few cells, where compiling takes longest.
JIT = {"cffi_extra_compile_args": ["-O0"]}
SIDES = {"left": (0, 0), "right": (0, 1), "bottom": (1, 0), "top": (1, 1)}


def square(n=4, cell="triangle", comm=WORLD, grading=1):
    """The unit square with named sides, halves "west" and "east", and the "middle" between them."""
    grid = mesh.create_unit_square(comm, n, n, mesh.CellType[cell])
    grid.topology.create_entities(1)
    lines = [*SIDES.values(), (0, 0.5)]
    values = np.zeros(count(grid, 1), dtype=np.int32)
    for number, (axis, at) in enumerate(lines, 1):
        values[mesh.locate_entities(grid, 1, lambda x, i=axis, at=at: np.isclose(x[i], at))] = (
            number
        )
    facets = np.flatnonzero(values).astype(np.int32)
    cells = np.arange(count(grid, 2), dtype=np.int32)
    halves = 1 + (mesh.compute_midpoints(grid, 2, cells)[:, 0] > 0.5).astype(np.int32)
    grid.geometry.x[:] **= grading
    return fo.Domain(
        grid,
        mesh.meshtags(grid, 2, cells, halves),
        mesh.meshtags(grid, 1, facets, values[facets]),
        cell_groups={"west": 1, "east": 2},
        facet_groups={name: n for n, name in enumerate([*SIDES, "middle"], 1)},
    )


def count(grid, dim):
    return grid.topology.index_map(dim).size_local + grid.topology.index_map(dim).num_ghosts


def lagrange(grid, degree=1, shape=None):
    return fem.functionspace(grid, ("Lagrange", degree, shape))


def field(space, values=None, name=None):
    function = fem.Function(space, name=name)
    if callable(values):
        function.interpolate(values)
    elif values is not None:
        function.x.array[:] = values
    return function


def scalar_problem(n=4, degree=1, **options):
    """The pieces from which most scalar tests are put together."""
    domain = square(n, **options)
    V = lagrange(domain.mesh, degree)
    u, q, v = field(V, name="u"), field(V, name="q"), ufl.TestFunction(V)
    return SimpleNamespace(
        domain=domain,
        mesh=domain.mesh,
        V=V,
        u=u,
        q=q,
        v=v,
        x=ufl.SpatialCoordinate(domain.mesh),
        laplace=ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        clamped=[fo.Dirichlet(V, 0.0)],
    )


def tracking(n, *, alpha=1e-6, cubic=0.0, grading=1, comm=WORLD, **control):
    """½‖u − d‖² + ½α‖q‖² with −Δu + cubic·u³ = q: the problem of the speed benchmarks."""
    p = scalar_problem(n, grading=grading, comm=comm)

    def target(x):
        bump = 4 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])
        return bump * np.exp(3 * x[0]) * (1 + np.sin(6 * np.pi * x[1]) / 2)

    p.d, p.alpha = field(p.V, target), fem.Constant(p.mesh, alpha)
    p.pde = fo.PDE(p.laplace + (cubic * p.u**3 - p.q) * p.v * ufl.dx, p.u, p.clamped)
    p.J = ((p.u - p.d) ** 2 + p.alpha * p.q**2) / 2 * ufl.dx
    p.reduced = fo.ReducedFunctional(p.J, p.pde, fo.Control(p.q, **control))
    return p


def integral(form, **options):
    """A form's value by DOLFINx alone."""
    compiled = fem.form(form, **options)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def distance(left, right=0.0):
    """The largest difference of two local arrays, over all ranks."""
    return WORLD.allreduce(np.abs(np.subtract(left, right)).max(initial=0.0), op=MPI.MAX)


def values_of(control):
    """A view of the array that users change to move a control."""
    q = control.variable
    if options_of(control).per_step:
        return control.values
    return q.value if isinstance(q, fem.Constant) else q.x.array


def pattern(control, phase):
    """A smooth array shaped like a control, which does not depend on the partition."""
    q = control.variable
    if isinstance(q, fem.Constant):
        one = np.sin(phase + 2.0 * np.arange(q.value.size)).reshape(q.value.shape)
    else:
        size = int(np.prod(q.ufl_shape))
        waves = phase + np.arange(size)[:, None]
        one = field(q.function_space, lambda x: np.sin(waves + 3 * x[0] + 2 * x[1] + x[2])).x.array
    if options_of(control).per_step:
        return np.multiply.outer(np.cos(phase + np.arange(len(control.values))), one)
    return one.copy()


def check_derivatives(reduced, *, away=0.1, step=1e-3, rtol=1e-7):
    """Compare with differences of fourth order, control by control and away from the start.

    Returns the value, a derivative and a Hessian entry, to compare between equivalent problems.
    """
    controls = reduced.controls
    for control in controls:
        values_of(control)[...] += away * pattern(control, 0.3)
    probe = {control.variable: pattern(control, 1.1) for control in controls}

    def difference(function, control, direction):
        start, total = values_of(control).copy(), 0.0
        for multiple, weight in ((-2, 1), (-1, -8), (1, 8), (2, -1)):
            values_of(control)[...] = start + multiple * step * direction
            total += weight * function() / (12 * step)
        values_of(control)[...] = start
        return total

    for control in controls:
        direction = {control.variable: pattern(control, 2.0)}
        slope = difference(reduced.value, control, direction[control.variable])
        bend = difference(lambda: reduced.derivative(probe), control, direction[control.variable])
        floor = 1e-10 * abs(reduced.value())
        assert abs(slope) > 1e3 * floor, "the direction tests nothing"
        assert reduced.derivative(direction) == pytest.approx(slope, rel=rtol, abs=floor)
        product = problem_of(reduced).controls.metric.apply(
            problem_of(reduced).controls.from_user(reduced.hessian(direction))
        )
        computed = reduced.comm.allreduce(product @ problem_of(reduced).controls.from_user(probe))
        assert computed == pytest.approx(bend, rel=rtol, abs=floor)
    return np.array([reduced.value(), reduced.derivative(probe), computed])


def check_on_any_ranks(build, **options):
    """Check the derivatives of `build(comm)`, and that they are those of a serial run."""
    shared = check_derivatives(build(WORLD), **options)
    if WORLD.size > 1:
        assert shared == pytest.approx(check_derivatives(build(MPI.COMM_SELF), **options), rel=1e-8)
    return shared


def minimize(reduced, **options):
    return fo.minimize(reduced, progress=False, **options)


@contextlib.contextmanager
def as_if_large():
    """Small problems that are made and used within get the solvers of large ones."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice, "MULTIGRID_ABOVE", {2: 0, 3: 0})
        patch.setattr(choice, "LAGGING_ABOVE", 0)
        patch.setattr(multigrid, "COARSEST", 30)
        yield
