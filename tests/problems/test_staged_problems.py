"""The catalogue's problems with several stages or scenarios, against other computations."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import minimize
from dolfinx import fem, mesh
from scipy.optimize import brentq
from scipy.sparse.linalg import spsolve

from fe_opt.problems import mbb_filtered, mbb_topology, mean_variance_control, multi_load_bracket


def bracket_by_optimality_criteria():
    """The first and least mean compliance, with DOLFINx and SciPy alone, a solve for each load."""
    grid = mesh.create_rectangle(
        MPI.COMM_SELF, [(0, 0), (2, 1)], (16, 8), mesh.CellType.quadrilateral
    )
    V, Q = fem.functionspace(grid, ("P", 1, (2,))), fem.functionspace(grid, ("DG", 0))
    u, q, v = fem.Function(V), fem.Function(Q), ufl.TestFunction(V)

    def energy(a, b):
        strains = ufl.inner(ufl.sym(ufl.grad(a)), ufl.sym(ufl.grad(b)))
        return strains / 1.3 + 0.3 / (1.3 * 0.4) * ufl.div(a) * ufl.div(b)

    stiffness = fem.form(q * energy(ufl.TrialFunction(V), v) * ufl.dx)
    by_cell = fem.form(energy(u, u) * ufl.TestFunction(Q) * ufl.dx)
    x, y, _ = V.tabulate_dof_coordinates().T
    free = np.repeat(x > 1e-9, 2)
    loads = []
    for i in range(8):
        offset = np.abs(x - (i + 0.5) / 4)
        shares = (y > 1 - 1e-9) * (np.isclose(offset, 0) / 2 + np.isclose(offset, 0.125) / 4)
        loads.append(np.outer(shares, [0.6 * (-1) ** i, -0.8]).ravel())
    q.x.array[:], costs = 0.4, []
    for _ in range(40):
        matrix = fem.assemble_matrix(stiffness).to_scipy().tocsr()[free][:, free]
        energies = 0
        for load in loads:
            u.x.array[free] = spsolve(matrix, load[free])
            energies += fem.assemble_vector(by_cell).array / 8
        costs.append(energies @ q.x.array)
        wanted = q.x.array * np.sqrt(energies)
        scale = brentq(lambda s, w=wanted: np.clip(s * w, 0.05, 1).mean() - 0.4, 1e-9, 1e9)
        q.x.array[:] = np.clip(scale * wanted, 0.05, 1)
    assert costs[-1] == pytest.approx(costs[-2], rel=1e-7)
    return costs[0], costs[-1]


def test_the_brackets_references_are_those_of_eight_separate_runs():
    found = bracket_by_optimality_criteria()
    assert found == pytest.approx(multi_load_bracket.COMPLIANCE, rel=1e-6)


def test_the_bracket_is_factorised_once_for_each_design():
    reduced = multi_load_bracket.build().subject
    for design in range(1, 4):
        reduced.controls[0].variable.x.array[:] = 0.2 * design
        reduced.gradient()
        assert reduced.counts["factorizations"] == design
        assert reduced.counts["linear_solves"] <= 17 * design


@pytest.mark.parametrize(
    "build", [mbb_filtered.build, lambda: mbb_topology.build(filter_radius=0.2)]
)
def test_auto_takes_mma_for_a_topology(build):
    problem = build()
    with pytest.warns(UserWarning, match="stopped short"):
        result = minimize(problem.subject, constraints=problem.constraints, max_iterations=1)
    assert result.method == "mma"


@pytest.mark.parametrize(
    ("beta", "expected"),
    [
        (0, (0.014359418, 0.84617694, 0.010872097, 2.342469e-4)),
        (20, (0.018547440, 0.80590320, 0.011446787, 1.968695e-4)),
    ],
)
def test_mean_and_variance_reach_their_closed_forms(beta, expected):
    problem = mean_variance_control.build(beta=beta, groups=MPI.COMM_WORLD.size)
    assert [each.value for each in problem.references.values()] == pytest.approx(expected, rel=1e-6)
    found = problem.measure(problem.solve(progress=False))
    assert [found[name] for name in problem.references] == pytest.approx(expected, rel=1e-4)
