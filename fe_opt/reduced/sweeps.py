"""The derivative engine: adjoint, tangent and second-order adjoint sweeps along a stage.

With the Lagrangian L = J + Σₙ zₙ·Rₙ(uₙ; uₙ₋₁, q), and Kₙ = ∂Rₙ/∂uₙ:

    adjoint         ∂L/∂uₙ = 0, last level first;             J′ = ∂L/∂q
    tangent         Kₙ δuₙ = −∂Rₙ/∂uₙ₋₁ δuₙ₋₁ − ∂Rₙ/∂q δq, first level first
    second adjoint  the adjoint again, for the sources L″·(δu, δq);   it gives J″·δq
"""

from collections.abc import Iterator

import numpy as np

from fe_opt.assembly.dependency_cache import name_nonfinite
from fe_opt.assembly.differentiable import BlockVector, accumulate
from fe_opt.assembly.tracking import Versions, versions
from fe_opt.errors import ConvergenceError
from fe_opt.functionals.instantaneous import InstantaneousFunctional, local_product
from fe_opt.parallel import Array, largest, total
from fe_opt.reduced.cost import Cost
from fe_opt.reduced.simulation import Simulation

_NOT_SMOOTH = "Something is not differentiable here, such as a root or a norm at zero."


class Sweeps:
    """One cost as a function of the flat array of controls. Derivatives are dual. Collective."""

    def __init__(self, simulation: Simulation, cost: Cost) -> None:
        self.simulation, self.cost = simulation, cost
        self._stage, self._controls = simulation.stage, simulation.controls
        self._adjoints = self._stage.trajectory()
        self._derivative: tuple[Versions, Array] | None = None
        self._inputs = [*self._controls.in_forms, *simulation.previous]
        self._variables = simulation.variables
        self._is_affine = self._stage.degree_in(self._variables) <= 1
        self._compiled: set[int] = set()

    @property
    def is_quadratic(self) -> bool:
        """Whether the Hessian is the same at every control."""
        return self._is_affine and self.cost.degree <= 2

    def value(self) -> float:
        """J."""
        self.simulation.update(self.cost.sums)
        value = self.cost.outer.value(self.cost.totals())
        if not np.isfinite(value):
            levels = [each.first_nonfinite_level for each in self.cost.sums]
            level = min((each for each in levels if each is not None), default=None)
            advice = " Look for a root, logarithm or division that is undefined here."
            raise ConvergenceError(
                f"{self._stage.when(level)}The cost is {value} although the state was solved."
                + (name_nonfinite(self._controls.comm, self.cost.dependencies) or advice)
            )
        return value

    def derivative(self) -> Array:
        """J′, which must not be changed."""
        self._prepare(1)
        self.value()
        if self._derivative is None or self._derivative[0] != versions(self.cost.dependencies):
            self._derivative = None
            adjoint = _Adjoint(self.simulation)
            gradient = self.cost.outer.gradient(self.cost.totals())
            with self.simulation.sweeping():
                visits = self.simulation.trajectory.backward(self.simulation.advance)
                for level, before, after in self._stage.with_progress(visits, "adjoint"):
                    self.simulation.load(level, before, after)
                    z = adjoint.step(level, self._cost_gradient(level, gradient))
                    if self._adjoints.keeps_all:
                        self._adjoints[level] = z
            self._stage.counts["gradients"] += 1
            result = self._checked(adjoint.result, "gradient")
            self._derivative = (versions(self.cost.dependencies), result)
        return self._derivative[1]

    def hessian_action(self, direction: Array) -> Array:
        """J″·δq."""
        self._prepare(1)
        self._prepare(2)
        is_affine = self._is_affine
        if self._adjoints.keeps_all and not is_affine:
            self.derivative()
        self.value()
        tangent = _Tangent(self.simulation, direction)
        outer, totals = self.cost.outer, self.cost.totals()
        gradient, changes = outer.gradient(totals), np.zeros(len(totals))
        first, second = _Adjoint(self.simulation), _Adjoint(self.simulation)
        with self.simulation.sweeping():
            for level in self._stage.with_progress(tangent.forward(), "tangent"):
                for index, summand, step, weight in (
                    self._terms(level) if not outer.is_linear else ()
                ):
                    changes[index] += weight * local_product(summand.gradient(), tangent.at(step))
            hessian_action = np.zeros_like(gradient)
            if not outer.is_linear:
                hessian_action = outer.hessian_action(totals, total(self._controls.comm, changes))

            for level in self._stage.with_progress(tangent.backward(), "second adjoint"):
                sources = self._cost_gradient(level, hessian_action) + [
                    (
                        step,
                        accumulate(
                            {}, summand.hessian_action(tangent.at(step)), gradient[index] * weight
                        ),
                    )
                    for index, summand, step, weight in self._terms(level)
                ]
                if not is_affine:
                    if self._adjoints.keeps_all:
                        z = self._adjoints[level]
                    else:
                        z = first.step(level, self._cost_gradient(level, gradient))
                    step = self._stage.step_of(level)
                    sources.append((step, self._stage.hessian_action(z, tangent.at(step))))
                second.step(level, sources)
        self._stage.counts["hessian_actions"] += 1
        return self._checked(second.result, "Hessian")

    def adjoint(self) -> Array:
        """z, for a steady problem."""
        self.derivative()
        return self._adjoints[0]

    def _prepare(self, order: int) -> None:
        """Compile ahead of a time loop. A steady problem compiles what it turns out to need."""
        self.simulation.trajectory.require_backward()
        if self._stage.timeline and order not in self._compiled:
            for each in self.cost.sums:
                each.summand.compile(order)
            self._stage.compile(self._inputs if order == 1 else self._variables, order)
            self._compiled.add(order)

    def _terms(
        self, level: int
    ) -> Iterator[tuple[int, InstantaneousFunctional, int | None, float]]:
        for index, each in enumerate(self.cost.sums):
            for step, weight in self.simulation.weights(each, level):
                yield index, each.summand, step, weight

    def _cost_gradient(self, level: int, factors: Array) -> "Sources":
        """The derivative of factors·sums, at one level."""
        return [
            (step, accumulate({}, summand.gradient(), factors[index] * weight))
            for index, summand, step, weight in self._terms(level)
            if factors[index] != 0
        ]

    def _checked(self, array: Array, name: str) -> Array:
        comm = self._controls.comm
        for block in self._controls.blocks if not np.isfinite(largest(comm, array)) else ():
            is_finite = np.isfinite(block.rows(array)).all(axis=1)
            steps = np.flatnonzero(total(comm, np.where(is_finite, 0.0, 1.0)))
            if len(steps):
                # The sweep runs backwards, so the last step is where it began.
                where = f", first in step {steps[-1] + 1}," if block.per_step else ""
                raise ConvergenceError(
                    f"The {name} for {block.variable.label} holds NaN or infinity{where} although "
                    f"the cost is finite. {_NOT_SMOOTH}"
                )
        return array


type Sources = list[tuple[int | None, BlockVector]]


class _Adjoint:
    """A backward sweep: it takes derivatives with respect to states back to the controls."""

    def __init__(self, simulation: Simulation) -> None:
        self._stage, self._controls = simulation.stage, simulation.controls
        self.result = np.zeros(self._controls.size)
        self._carried = np.zeros(self._stage.layout.size)

    def step(self, level: int, sources: Sources) -> Array:
        """Take in the sources of a loaded level, each with its step, and return the level's z."""
        layout, previous = self._stage.layout, self._stage.previous
        load = self._carried + sum(layout.join(parts) for _, parts in sources)
        step = self._stage.step_of(level)
        inputs = [*self._controls.parts(self.result, step)]
        inputs += previous.variables if previous and level else ()
        try:
            z = self._stage.solve_adjoint(-load, inputs)
        except ConvergenceError as error:
            cause = f"The adjoint cannot be solved. {error}."
            for state, part in layout.split(load).items():
                if not np.isfinite(largest(layout.comm, part)):
                    cause = f"The derivative for {state.label} holds NaN or infinity. {_NOT_SMOOTH}"
            raise ConvergenceError(self._stage.when(level) + cause) from None
        sources = [*sources, (step, self._stage.jacobian_transposed_action(z, inputs))]
        for own_step, parts in sources:
            self._controls.add(self.result, own_step, parts)
        if previous:
            self._carried = np.add.reduce([previous.join(parts) for _, parts in sources])
        return z


class _Tangent:
    """The change δu of the states along a direction δq.

    Where states are recomputed rather than kept, each level holds the pair (u, δu).
    """

    def __init__(self, simulation: Simulation, direction: Array) -> None:
        self._simulation, self._stage, self._direction = simulation, simulation.stage, direction
        self._states = simulation.trajectory
        self._trajectory = self._stage.trajectory()
        self._changes: BlockVector = {}

    def at(self, step: int | None) -> BlockVector:
        """δu at the level being visited and the one before, and δq in a step."""
        return self._changes | self._simulation.controls.parts(self._direction, step)

    def forward(self) -> Iterator[int]:
        """Compute δu, and visit the levels while they are loaded."""
        for level, before, after in self._trajectory.compute(self._advance):
            self._note(before, after)
            yield level

    def backward(self) -> Iterator[int]:
        """Load and visit the levels, last to first."""
        for level, before, after in self._trajectory.backward(self._advance):
            self._note(before, after)
            states = self._state(level - 1, before) if level else None, self._state(level, after)
            self._simulation.load(level, *states)
            yield level

    def _advance(self, level: int, before: Array | None) -> Array:
        simulation, is_kept = self._simulation, self._states.keeps_all
        earlier = self._state(level - 1, before) if level else None
        state = self._states[level] if is_kept else simulation.advance(level, earlier)
        simulation.load(level, earlier, state)
        inputs = simulation.controls.parts(self._direction, self._stage.step_of(level))
        load = self._stage.jacobian_action(inputs | self._as_previous(before))
        change = self._stage.solve_tangent(-load)
        return change[None] if is_kept else np.stack([change, state])

    def _note(self, before: Array | None, after: Array) -> None:
        self._changes = self._stage.layout.split(after[0]) | self._as_previous(before)

    def _as_previous(self, before: Array | None) -> BlockVector:
        previous = self._stage.previous
        return previous.split(before[0]) if previous and before is not None else {}

    def _state(self, level: int, pair: Array | None) -> Array:
        return self._states[level] if self._states.keeps_all or pair is None else pair[1]
