"""Indicators that need no goal. They are squares, and the estimate is the root of their sum."""

import numpy as np
import ufl
from petsc4py import PETSc

from fe_opt.adaptivity.embedding import Interpolation
from fe_opt.adaptivity.enrichment import Enrichment
from fe_opt.adaptivity.estimate import Estimate, cell_function
from fe_opt.adaptivity.localisation import Indicators
from fe_opt.assembly.assembled import AssembledVector, prepare
from fe_opt.assembly.sparse import SparseMatrix
from fe_opt.assembly.variables import Layout
from fe_opt.domain.entities import everywhere
from fe_opt.functionals.functional import Functional
from fe_opt.parallel import Array, largest, total
from fe_opt.pde.base import stage_of
from fe_opt.pde.steady import PDE, statement_of
from fe_opt.reduced.reduced_functional import goal_problem

_COMPILING = ("entity_maps", "form_compiler_options", "jit_options")


def kelly(pde: PDE) -> Estimate:
    """η_K² = (h_K/24) ∫ |[∂ₙu]|² + |[u]|²/h_K² over the inner facets of K, for all states."""
    cache, indicators = stage_of(pde).cache.fork(), Indicators()
    cache.refresh()
    for u in (state for state in pde.states if not state.ufl_element().is_real):
        mesh, dim = u.function_space.mesh, u.function_space.mesh.topology.dim
        h, n = cell_function(mesh, mesh.h(dim, everywhere(mesh, dim))), ufl.FacetNormal(mesh)
        kink = ufl.dot(ufl.grad(u)("+"), n("+")) + ufl.dot(ufl.grad(u)("-"), n("-"))
        gap, cell = ufl.jump(u), ufl.TestFunction(h.function_space)
        squares = sum(
            (h(side) * ufl.inner(kink, kink) + ufl.inner(gap, gap) / h(side)) / 24 * cell(side)
            for side in "+-"
        )
        values = AssembledVector(cache, prepare(cache, squares * ufl.dS(domain=mesh))).array()
        indicators.add_cells(mesh, values[h.function_space.dofmap.list[: len(values), 0]])
    return _root_of_sum(pde, indicators)


def residual_norm(pde: PDE) -> Estimate:
    """The residual on each basis function φ of one degree more, over the energy norm of φ."""
    enrichment = Enrichment(Layout.of(pde.states).variables)
    richer = enrichment.pde(pde)
    problem = goal_problem(richer, Functional(0))
    lagrangian, pairs = problem.lagrangian(), enrichment.enriched.items()
    assert lagrangian is not None
    lifted = [Interpolation(u.space, fine.space).apply(u.read()) for u, fine in pairs]
    lagrangian.write(np.concatenate(lifted))
    energies, defect = _energies(richer), lagrangian.residual()
    # On a Dirichlet dof the defect is itself an error of the state.
    squares = defect**2 * np.where(lagrangian.free, 1 / energies, energies)
    indicators = Indicators()
    for state, part in problem.states.split(squares).items():
        indicators.add(state.space, part)
    return _root_of_sum(pde, indicators)


def _energies(pde: PDE) -> Array:
    """The Jacobian's diagonal; where that vanishes, as for a pressure, its Schur complement's."""
    given = statement_of(pde)
    compiling = {name: getattr(given, name) for name in _COMPILING}
    unconstrained = goal_problem(PDE(given.F, pde.states, **compiling), Functional(0))
    lagrangian, size = unconstrained.lagrangian(), unconstrained.states.size
    assert lagrangian is not None
    whole = lagrangian.matrix(np.zeros(size), with_pde_curvature=False)
    first = whole.getOwnershipRange()[0]
    rows, columns = (PETSc.IS().createStride(size, first + at, 1, pde.comm) for at in (size, 0))
    mat = whole.createSubMatrix(rows, columns)
    diagonal = np.abs(mat.getDiagonal().array_r)
    starts, columns, values = mat.getValuesCSR()
    mat.setValuesCSR(starts, columns, values**2)
    mat.assemble()
    schur = SparseMatrix(mat).apply(
        np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
    )
    energies = np.where(diagonal > 0, diagonal, schur)
    return np.where(energies > 0, energies, largest(pde.comm, energies) or 1.0)


def _root_of_sum(pde: PDE, indicators: Indicators) -> Estimate:
    cells = indicators.on_cells()
    size = float(total(pde.comm, np.array([sum(values.sum() for _, values in cells)]))[0]) ** 0.5
    return Estimate(None, size, {"state": size}, [cell_function(*each) for each in cells])
