"""Dual-weighted residuals, after Becker and Rannacher (Acta Numerica, 2001).

With the Lagrangian L = J + z·R of the richer problem, its stationary point x⁺ = (u, q, z)⁺ and our
solution x, the trapezoid rule gives, up to third order in x⁺ − x,

    J⁺ − J = ½ (L′(x) + L′(x⁺))·(x⁺ − x) + (L(x) − J).

L′(x⁺) vanishes except at active bounds, and L(x) − J is the error of quadrature and Dirichlet data.
"""

import warnings

import numpy as np

from fe_opt.adaptivity.embedding import Interpolation
from fe_opt.adaptivity.enrichment import Enrichment
from fe_opt.adaptivity.estimate import Estimate, cell_function
from fe_opt.adaptivity.localisation import Indicators
from fe_opt.assembly.differentiable import BlockVector
from fe_opt.assembly.variables import Layout
from fe_opt.errors import ConvergenceError
from fe_opt.functionals.functional import Functional
from fe_opt.optimize.minimize import minimize
from fe_opt.parallel import Array, dot
from fe_opt.pde.steady import PDE
from fe_opt.reduced.interface import SymbolicProblem
from fe_opt.reduced.reduced_functional import ReducedFunctional, goal_problem, problem_of

# The estimate is off by the square of what the richer optimisation leaves.
_RTOL = 1e-3


def goal_error(pde: PDE, goal: Functional) -> Estimate:
    """For a goal, at the solution of a PDE. Collective."""
    enrichment = Enrichment(Layout.of(pde.states).variables)
    coarse = goal_problem(pde, goal)
    fine = goal_problem(enrichment.pde(pde), enrichment.functional(goal))
    return _ErrorIdentity(coarse, fine, enrichment).estimate()


def cost_error(reduced: ReducedFunctional) -> Estimate:
    """For the optimal cost, at controls that are optimal. Collective."""
    assert isinstance(reduced.pde, PDE)
    coarse = problem_of(reduced)
    coarse.refresh()
    enrichment = Enrichment(_primal(coarse).variables)
    richer = ReducedFunctional(
        enrichment.functional(coarse.cost),
        enrichment.pde(reduced.pde),
        [*map(enrichment.control, reduced.controls)],
        entity_maps=coarse.cache.entity_maps,
    )
    return _ErrorIdentity(coarse, problem_of(richer), enrichment).estimate()


def _primal(problem: SymbolicProblem) -> Layout:
    return Layout([*problem.states.variables, *problem.controls.variables])


class _ErrorIdentity:
    def __init__(
        self, coarse: SymbolicProblem, fine: SymbolicProblem, enrichment: Enrichment
    ) -> None:
        self._coarse, self._fine, self._enriched = coarse, fine, enrichment.enriched
        own, richer = coarse.lagrangian(), fine.lagrangian()
        assert own is not None and richer is not None
        self._own, self._richer = own, richer
        spaces = {v: (v.space, w.space) for v, w in self._enriched.items() if v.is_distributed}
        self._up = {variable: Interpolation(*pair) for variable, pair in spaces.items()}
        self._down = {variable: Interpolation(*pair[::-1]) for variable, pair in spaces.items()}
        self._indicators = Indicators()

    def estimate(self) -> Estimate:
        own, richer = self._own, self._richer
        states, primal = self._fine.states, _primal(self._fine)
        value, adjoint = self._coarse.value(), own.ties.prolong(own.free * own.adjoint())
        kept = _primal(self._coarse).split(own.read())
        x = primal.join(self._lifted(kept))
        z = states.join(self._lifted(self._coarse.states.split(adjoint)))

        richer.write(x)
        defect, inconsistency = richer.residual(), richer.cost() - value
        z, gradient = self._gradient(z)
        try:
            self._solve()
            z_fine, gradient_fine = self._gradient(richer.adjoint())
            step = richer.read() - x
        finally:
            self._fine.cache.assign({v: kept[v] for v in kept if not v.is_distributed})

        weight, gradient, size = (z + z_fine) / 2, (gradient + gradient_fine) / 2, states.size
        free, comm = richer.free, states.comm
        self._localise(states, free * defect, richer.ties.prolong(free * weight))
        for state, part in states.split(~free * defect * weight).items():
            self._indicators.add(state.space, part)
        self._localise(primal, gradient, step)
        parts = {
            "state": dot(comm, defect, weight),
            "adjoint": dot(comm, gradient[:size], step[:size]) + inconsistency,
        }
        if self._fine.controls.variables:
            parts["control"] = dot(comm, gradient[size:], step[size:])
        cells = [cell_function(*each) for each in self._indicators.on_cells()]
        return Estimate(value, sum(parts.values()), parts, cells)

    def _solve(self) -> None:
        try:
            self._fine.value()
            if not self._fine.controls.variables:
                return
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "minimize stopped short")
                result = minimize(self._fine, method="newton", rtol=_RTOL, progress=False)
            if not result.converged:
                raise ConvergenceError(f"minimize stopped short: {result.reason}")
        except ConvergenceError as error:
            raise ConvergenceError(
                f"The estimate needs the problem solved with elements of one degree more. {error}"
            ) from None

    def _gradient(self, adjoint: Array) -> tuple[Array, Array]:
        """z, with the conditions' multipliers that fit its free part; and ∂L/∂(u, q)."""
        richer, z = self._richer, self._richer.free * adjoint
        of_cost = richer.cost_gradient()
        unbalanced = (of_cost + richer.jacobian_transposed_action(z))[: len(z)]
        z = np.where(richer.free, z, -richer.ties.restrict(unbalanced))
        return z, of_cost + richer.jacobian_transposed_action(z)

    def _lifted(self, parts: BlockVector) -> BlockVector:
        up = self._up
        return {self._enriched[v]: up[v].apply(p) if v in up else p for v, p in parts.items()}

    def _localise(self, layout: Layout, dual: Array, weight: Array) -> None:
        """Spread dual·weight. What the coarse space holds of the weight is spread on that space.

        There the residual all but vanishes; on the finer dofs it would only cancel.
        """
        duals, weights = layout.split(dual), layout.split(weight)
        coarse_duals, coarse_weights = {}, {}
        for variable, up in self._up.items():
            if (fine := self._enriched[variable]) in duals:
                coarse_weights[variable] = self._down[variable].apply(weights[fine])
                coarse_duals[variable] = up.apply_transposed(duals[fine])
                rest = weights[fine] - up.apply(coarse_weights[variable])
                self._indicators.add(fine.space, duals[fine] * rest)
        states, ties = self._coarse.states, self._own.ties
        coarse_duals |= states.split(ties.restrict(states.join(coarse_duals)))
        coarse_weights |= states.split(ties.untie(states.join(coarse_weights)))
        for variable, part in coarse_duals.items():
            self._indicators.add(variable.space, part * coarse_weights[variable])
