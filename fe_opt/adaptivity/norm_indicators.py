"""Indicators that need no goal. They are squares, and the estimate is the root of their sum."""

import numpy as np
import ufl

from fe_opt.adaptivity.embedding import Interpolation
from fe_opt.adaptivity.enrichment import Enrichment
from fe_opt.adaptivity.estimate import Estimate, cell_function
from fe_opt.adaptivity.localisation import Indicators
from fe_opt.assembly.assembled import AssembledVector, prepare
from fe_opt.assembly.sparse import SparseMatrix
from fe_opt.domain.entities import everywhere
from fe_opt.parallel import Array, largest, total
from fe_opt.pde.residual import Residual
from fe_opt.pde.state_operator import AssembledOperator
from fe_opt.pde.steady import PDE


def kelly(pde: PDE) -> Estimate:
    """η_K² = (h_K/24) ∫ |[∂ₙu]|² + |[u]|²/h_K² over the inner facets of K, for all states."""
    cache, indicators = pde._stage.cache.fork(), Indicators()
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
    enrichment = Enrichment(pde.states)
    richer = enrichment.pde(pde)._stage
    residual, solution = (
        richer.equations[0].residual,
        pde._stage.layout.split(pde._stage.layout.read()),
    )
    for state, values in solution.items():
        enriched_variable = enrichment.enriched[state]
        lifted = Interpolation(state.function_space, enriched_variable.function_space).apply(values)
        richer.cache.assign({enriched_variable: lifted})
    energies, defect = _energies(residual), residual.value()
    # On a Dirichlet dof the defect is itself an error of the state.
    squares = defect**2 * np.where(residual.free, 1 / energies, energies)
    indicators = Indicators()
    for enriched_variable, part in richer.layout.split(squares).items():
        indicators.add(enriched_variable.function_space, part)
    return _root_of_sum(pde, indicators)


def _energies(residual: Residual) -> Array:
    """The Jacobian's diagonal; where that vanishes, as for a pressure, its Schur complement's."""
    layout, forms = residual.layout, [each.form for each in residual.forms]
    unconstrained = Residual(residual.cache, layout.variables, forms, ())
    mat = AssembledOperator(unconstrained).constrained(np.zeros(layout.size), None)
    diagonal = np.abs(mat.getDiagonal().array_r)
    starts, columns, values = mat.getValuesCSR()
    mat.setValuesCSR(starts, columns, values**2)
    mat.assemble()
    schur = SparseMatrix(mat).apply(
        np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
    )
    energies = np.where(diagonal > 0, diagonal, schur)
    return np.where(energies > 0, energies, largest(residual.layout.comm, energies) or 1.0)


def _root_of_sum(pde: PDE, indicators: Indicators) -> Estimate:
    cells = indicators.on_cells()
    size = float(total(pde.comm, np.array([sum(values.sum() for _, values in cells)]))[0]) ** 0.5
    return Estimate(None, size, {"state": size}, [cell_function(*each) for each in cells])
