"""The augmented Lagrangian's term for `StateBounds`."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fe_opt.assembly.assembled import AssembledVector, mass_matrix, prepare
from fe_opt.assembly.dofs import PointField
from fe_opt.assembly.points import nodes_of
from fe_opt.assembly.variables import StepwiseVariable, as_variable
from fe_opt.files.archive import Rows
from fe_opt.functionals.functional import Functional
from fe_opt.functionals.in_time import over_times
from fe_opt.functionals.state_bounds import NodalBounds
from fe_opt.optimize.constraints.penalties import new_constant, penalty_term
from fe_opt.optimize.result import Multiplier
from fe_opt.parallel import Array, dot, largest
from fe_opt.reduced.interface import SymbolicProblem


class StatePenalty:
    """A Moreau–Yosida penalty, shifted by a multiplier at each node. It is a `Penalty`.

    Arrays have one row for each time step, or a single row.
    """

    def __init__(self, problem: SymbolicProblem, bounds: NodalBounds) -> None:
        self._problem, self._space, self._state = problem, bounds.space, bounds.expression
        self._cache, self._comm = problem.cache, problem.comm
        self._held = ufl.as_vector([self._state, *(bound for _, bound in bounds.sides)])
        self._timeline, self._nodes = problem.timeline_of(self._held), nodes_of(self._space)
        lengths = self._timeline.lengths if self._timeline else np.ones(1)
        self._volumes = self._series(np.outer(lengths, self._nodal_volumes()))
        self._signs = [sign for sign, _ in bounds.sides]
        self._multipliers = [self._series(np.zeros_like(self._volumes.values)) for _ in self._signs]
        differences = [sign * (self._state - bound) for sign, bound in bounds.sides]
        self._samples = [self._at_nodes(each) for each in (self._state, *differences)]
        self.weight = new_constant(problem, 1.0)
        terms = [
            penalty_term(difference, multiplier.terminal, self.weight.terminal, False)
            for difference, multiplier in zip(differences, self._multipliers, strict=True)
        ]
        self.term = self._integral(sum(terms))
        self._size = self._widest = 0.0

    def linearised(self) -> tuple[float, Array]:
        cost = self._problem.with_cost(self._integral(self._state))
        root = self._norm(np.ones_like(self._volumes.values))
        violation = largest(self._comm, np.maximum(self._constraint_values(), 0.0))
        return violation * root, cost.derivative() / root

    def multiplier_norm(self) -> float:
        return self._norm(self._density())

    def infeasibility(self) -> float:
        return largest(self._comm, np.maximum(self._constraint_values(), 0.0)) / (self._size or 1.0)

    def change(self) -> tuple[float, float]:
        least = -np.array([each.values for each in self._multipliers]) / float(self.weight)
        return largest(self._comm, np.maximum(self._constraint_values(), least)), self._size

    def update(self) -> None:
        old = np.array([each.values for each in self._multipliers])
        new = old + float(self.weight) * self._constraint_values()
        self.restore(np.concatenate(np.maximum(new, 0.0)))

    def rows(self) -> Rows:
        return Rows(self._space, np.concatenate([each.values for each in self._multipliers]))

    def restore(self, rows: Array) -> None:
        for series, own in zip(self._multipliers, np.split(rows, len(self._signs)), strict=True):
            self._cache.assign({series: own.ravel(), series.in_forms: own[0]})

    def multiplier(self) -> Multiplier:
        variable, density = as_variable(fem.Function(self._space)), self._density()
        if self._timeline:
            return variable.with_ghosts(density)
        return variable.to_user(density[0], "multiplier")

    def _density(self) -> Array:
        return np.tensordot(self._signs, [each.values for each in self._multipliers], 1)

    def _norm(self, rows: Array) -> float:
        return dot(self._comm, self._volumes.values, rows**2) ** 0.5

    def _constraint_values(self) -> Array:
        """Shape (sides, rows, nodes)."""
        samples = [
            [np.zeros(self._nodes.count) if v is None else v.array() for v in self._samples]
            for index, time in enumerate(self._problem.steps(self._held))
            if index or time is None
        ]
        values, *differences = np.swapaxes(samples, 0, 1)
        violation = largest(self._comm, np.maximum(differences, 0.0))
        size = max(largest(self._comm, values), violation)
        self._widest = max(self._widest, size)
        # A state that tends to a bound of zero everywhere has no size of its own.
        self._size = max(size, 1e-3 * self._widest * (violation >= size / 2))
        return np.array(differences)

    def _series(self, rows: Array) -> StepwiseVariable:
        field = PointField(self._nodes.space())
        field.array[:] = rows[0]
        return StepwiseVariable(as_variable(field), rows)

    def _integral(self, density: Expr) -> Functional:
        form = self._nodes.sum(self._volumes.terminal * density)
        if self._timeline is None:
            return Functional(form)
        return over_times(form, self._timeline.points[1:], (self._volumes, *self._multipliers))

    def _at_nodes(self, expression: Expr) -> AssembledVector | None:
        test = ufl.TestFunction(self._nodes.space())
        form = prepare(self._cache, self._nodes.sum(expression * test))
        return None if form.empty() else AssembledVector(self._cache, form)

    def _nodal_volumes(self) -> Array:
        """The diagonal of the mass matrix, scaled to add up to the volume."""
        mass = mass_matrix(self._cache, self._space)
        diagonal = mass.parts()[0][1].diagonal()
        ones = np.ones_like(diagonal)
        return diagonal * dot(self._comm, ones, mass.apply(ones)) / dot(self._comm, ones, diagonal)
