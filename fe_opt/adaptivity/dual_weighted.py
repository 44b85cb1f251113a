"""Dual-weighted residuals, after Becker and Rannacher (Acta Numerica, 2001).

With the Lagrangian L = J + z·R of the richer problem, its stationary point x⁺ = (u, q, z)⁺ and our
solution x, the trapezoid rule gives, up to third order in x⁺ − x,

    J⁺ − J = ½ (L′(x) + L′(x⁺))·(x⁺ − x) + (L(x) − J).

L′(x⁺) vanishes except at active bounds, and L(x) − J is the error of quadrature and Dirichlet data.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem

from fe_opt.adaptivity.embedding import Interpolation
from fe_opt.adaptivity.enrichment import Enrichment
from fe_opt.adaptivity.estimate import Estimate, cell_function
from fe_opt.adaptivity.localisation import Indicators
from fe_opt.assembly.differentiable import BlockVector, accumulate
from fe_opt.assembly.variables import Layout
from fe_opt.errors import ConvergenceError
from fe_opt.functionals.functional import Functional
from fe_opt.optimize.minimize import minimize
from fe_opt.parallel import Array, dot
from fe_opt.pde.steady import PDE
from fe_opt.reduced.cost import as_cost
from fe_opt.reduced.reduced_functional import ReducedFunctional
from fe_opt.reduced.simulation import Simulation
from fe_opt.reduced.sweeps import Sweeps

# The estimate is off by the square of what the richer optimisation leaves.
_RTOL = 1e-3


def goal_error(pde: PDE, goal: Functional) -> Estimate:
    """For a goal, at the solution of a PDE. Collective."""
    enrichment = Enrichment(pde.states)
    sweeps = _sweeps(pde, goal), _sweeps(enrichment.pde(pde), enrichment.functional(goal))
    return _ErrorIdentity(*sweeps, enrichment).estimate(None)


def cost_error(reduced: ReducedFunctional) -> Estimate:
    """For the optimal cost, at controls that are optimal. Collective."""
    assert isinstance(reduced.pde, PDE)
    reduced._simulation.cache.refresh()
    enrichment = Enrichment(reduced._simulation.variables)
    richer = ReducedFunctional(
        enrichment.functional(reduced._functional),
        enrichment.pde(reduced.pde),
        [*map(enrichment.control, reduced.controls)],
        entity_maps=reduced._simulation.cache.entity_maps,
    )
    return _ErrorIdentity(reduced._sweeps, richer._sweeps, enrichment).estimate(richer)


def _sweeps(pde: PDE, goal: Functional) -> Sweeps:
    simulation = Simulation(pde._stage, [], ())
    return Sweeps(simulation, as_cost(simulation, goal))


class _ErrorIdentity:
    def __init__(self, coarse: Sweeps, fine: Sweeps, enrichment: Enrichment) -> None:
        self._coarse, self._fine, self._enriched = coarse, fine, enrichment.enriched
        self._own, self._residual = (
            s.simulation.stage.equations[0].residual for s in (coarse, fine)
        )
        self._states, self._primal = self._residual.layout, Layout(fine.simulation.variables)
        self._cost, self._cache = fine.cost.sums[0].summand, fine.simulation.cache
        spaces = {
            variable: (variable.function_space, enriched_variable.function_space)
            for variable, enriched_variable in self._enriched.items()
            if isinstance(variable, fem.Function)
        }
        self._up = {variable: Interpolation(*pair) for variable, pair in spaces.items()}
        self._down = {variable: Interpolation(*pair[::-1]) for variable, pair in spaces.items()}
        self._indicators = Indicators()

    def estimate(self, richer: ReducedFunctional | None) -> Estimate:
        own, residual, states, primal = self._own, self._residual, self._states, self._primal
        value, adjoint = self._coarse.value(), own.ties.prolong(own.free * self._coarse.adjoint())
        solution = Layout(self._coarse.simulation.variables)
        kept = solution.split(solution.read())
        x, z = primal.join(self._lifted(kept)), states.join(self._lifted(own.layout.split(adjoint)))

        self._cache.assign(primal.split(x))
        defect, inconsistency = residual.value(), self._cost.value() - value
        z, gradient = self._lagrangian(z)
        try:
            self._solve(richer)
            z_fine, gradient_fine = self._lagrangian(self._fine.adjoint())
            step = primal.read() - x
        finally:
            self._cache.assign({v: kept[v] for v in kept if isinstance(v, fem.Constant)})

        weight, gradient, size = (z + z_fine) / 2, (gradient + gradient_fine) / 2, states.size
        free, comm = residual.free, states.comm
        self._localise(states, free * defect, residual.ties.prolong(free * weight))
        for enriched_variable, part in states.split(~free * defect * weight).items():
            self._indicators.add(enriched_variable.function_space, part)
        self._localise(primal, gradient, step)
        parts = {
            "state": dot(comm, defect, weight),
            "adjoint": dot(comm, gradient[:size], step[:size]) + inconsistency,
        }
        if richer:
            parts["control"] = dot(comm, gradient[size:], step[size:])
        cells = [cell_function(*each) for each in self._indicators.on_cells()]
        return Estimate(value, sum(parts.values()), parts, cells)

    def _solve(self, richer: ReducedFunctional | None) -> None:
        try:
            self._fine.value()
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "minimize stopped short")
                result = richer and minimize(richer, method="newton", rtol=_RTOL, progress=False)
            if result and not result.converged:
                raise ConvergenceError(f"minimize stopped short: {result.reason}")
        except ConvergenceError as error:
            raise ConvergenceError(
                f"The estimate needs the problem solved with elements of one degree more. {error}"
            ) from None

    def _lagrangian(self, adjoint: Array) -> tuple[Array, Array]:
        """z, with the conditions' multipliers that fit its free part; and ∂L/∂(u, q)."""
        residual, primal = self._residual, self._primal

        def gradient(z: Array) -> Array:
            parts = accumulate(
                self._cost.gradient(), residual.apply_transposed(z, primal.variables)
            )
            return primal.join(
                accumulate(parts, self._states.split(residual.conditions_transposed(z)))
            )

        z = residual.free * adjoint
        z = np.where(residual.free, z, -residual.ties.restrict(gradient(z)[: len(z)]))
        return z, gradient(z)

    def _lifted(self, parts: Mapping[Any, Array]) -> BlockVector:
        return {
            self._enriched[v]: self._up[v].apply(p) if v in self._up else p
            for v, p in parts.items()
        }

    def _localise(self, layout: Layout, dual: Array, weight: Array) -> None:
        """Spread dual·weight. What the coarse space holds of the weight is spread on that space.

        There the residual all but vanishes; on the finer dofs it would only cancel.
        """
        duals, weights = layout.split(dual), layout.split(weight)
        coarse_duals, coarse_weights = {}, {}
        for variable, up in self._up.items():
            if (enriched_variable := self._enriched[variable]) in duals:
                coarse_weights[variable] = self._down[variable].apply(weights[enriched_variable])
                coarse_duals[variable] = up.apply_transposed(duals[enriched_variable])
                rest = weights[enriched_variable] - up.apply(coarse_weights[variable])
                self._indicators.add(
                    enriched_variable.function_space, duals[enriched_variable] * rest
                )
        states, ties = self._own.layout, self._own.ties
        coarse_duals |= states.split(ties.restrict(states.join(coarse_duals)))
        coarse_weights |= states.split(ties.untie(states.join(coarse_weights)))
        for variable, part in coarse_duals.items():
            self._indicators.add(variable.function_space, part * coarse_weights[variable])
