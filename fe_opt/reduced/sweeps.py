"""The derivative engine: adjoint, tangent and second-order adjoint sweeps through all solutions.

With the Lagrangian L = J + Σₙ zₙ·Rₙ(uₙ; uₙ₋₁, q), and Kₙ = ∂Rₙ/∂uₙ:

    adjoint         ∂L/∂uₙ = 0, last level first;             J′ = ∂L/∂q
    tangent         Kₙ δuₙ = −∂Rₙ/∂uₙ₋₁ δuₙ₋₁ − ∂Rₙ/∂q δq, first level first
    second adjoint  the adjoint again, for the sources L″·(δu, δq);   it gives J″·δq

Here n runs over the levels of every solution. The states that a stage reads are to it like q.
Groups of ranks sweep the terms of their own scenarios, and add up the results.
"""

import functools
from collections.abc import Hashable, Iterator

import numpy as np

from fe_opt.assembly.dependency_cache import name_nonfinite
from fe_opt.assembly.differentiable import BlockVector, accumulate
from fe_opt.errors import ConvergenceError, ProblemError
from fe_opt.functionals.instantaneous import local_product
from fe_opt.parallel import Array, fail_together, largest, total
from fe_opt.pde.stage import Stage
from fe_opt.pde.trajectory import Trajectory
from fe_opt.reduced.adjoint import NOT_SMOOTH, AdjointSweep, Source
from fe_opt.reduced.cost import Cost
from fe_opt.reduced.samples import Sample
from fe_opt.reduced.simulation import Simulation
from fe_opt.reduced.solution import Solution, in_batches
from fe_opt.reduced.sums import LevelSum
from fe_opt.reduced.tangent import TangentSweep
from fe_opt.solvers import accuracy

type Term = tuple[int, LevelSum]

_MANY_ENTRIES = 10**7


class Sweeps:
    """One cost as a function of the flat array of controls. Derivatives are dual. Collective."""

    def __init__(self, simulation: Simulation, cost: Cost) -> None:
        self.simulation, self.cost = simulation, cost
        self._workspace, self._controls = simulation.workspace, simulation.controls
        self._variables, self._counts = simulation.solutions.variables, simulation.counts
        stages = {each.stage for each in simulation.needed_by(cost.sums)}
        self._stages = [stage for stage in simulation.solutions.active if stage in stages]
        self._nonlinear = {s for s in self._stages if s.degree_in(self._variables) > 1}
        self._adjoints: dict[Solution, Trajectory] = {}
        # Adjoints of these would double a large memory, so they are not kept until Hessians ask.
        timed = [s for s in self._stages if s.timeline]
        self._unkept = {s for s in timed if s.levels * s.count_unknowns() > _MANY_ENTRIES}
        self._seeds: dict[Solution, Array] = {}
        self._derivative: tuple[Hashable, Array] | None = None
        self._compiled: set[int] = set()

    @property
    def is_quadratic(self) -> bool:
        """Whether the Hessian is the same at every control."""
        return not self._nonlinear and self.cost.degree <= 2

    def value(self) -> float:
        """J."""
        self.simulation.update(self.cost.sums, others=self.cost.constants)
        value = self.cost.outer.value(self.cost.totals())
        if not np.isfinite(value):
            failed = [each for each in self.cost.sums if not np.isfinite(each.total)]
            first = min(failed, key=lambda each: each.first_nonfinite_level or 0, default=None)
            advice = " Look for a root, logarithm or division that is undefined here."
            raise ConvergenceError(
                (first.where() if first else "")
                + f"The cost is {value} although the state was solved."
                + (name_nonfinite(self._controls.comm, self.cost.dependencies) or advice)
            )
        return value

    def derivative(self) -> Array:
        """J′, which must not be changed."""
        self._prepare(1)
        self.value()
        sums, totals, across = self.cost.sums, self.cost.totals(), self.simulation.groups.across
        gradient = self.cost.outer.gradient(totals)
        inputs = [each.taken_for for each in sums], gradient.tobytes()
        with fail_together(across):
            if self._derivative is None or self._derivative[0] != inputs:
                self._derivative = None
                with self._workspace.sweeping(), accuracy.relaxed(self.simulation.tolerance):
                    result = self._adjoint_sweep(gradient)
                self._counts["gradients"] += 1
                self._derivative = (inputs, self._checked(result, "gradient"))
        return total(across, self._derivative[1])

    def hessian_action(self, direction: Array, rtol: float = 0.0) -> Array:
        """J″·δq, from solves to `rtol` where they are iterative."""
        require_tangents(self._stages)
        direction = self.simulation.groups.shared(direction, "directions")
        self._prepare(1)
        self._prepare(2)
        if self._unkept & self._nonlinear:
            self._unkept, self._derivative = self._unkept - self._nonlinear, None
        needed = self.simulation.needed_by(self.cost.sums)
        # A trajectory that is alone and not kept has its adjoint recomputed on the way.
        if self._nonlinear and (len(needed) > 1 or needed[0].trajectory.keeps_all):
            self.derivative()
        self.value()
        terms, batches = self._plan()
        tangent = TangentSweep(self._workspace, self.cost.sums, direction)
        outer, totals, across = self.cost.outer, self.cost.totals(), self.simulation.groups.across
        gradient, changes = outer.gradient(totals), np.zeros(len(totals))
        with self._workspace.sweeping(), accuracy.relaxed(rtol):
            with fail_together(across):
                self._tangent_sweep(tangent, {} if outer.is_linear else terms, batches, changes)
            curvature = np.zeros_like(gradient)
            if not outer.is_linear:
                changes = total(across, total(self._controls.comm, changes))
                curvature = outer.hessian_action(totals, changes)
            with fail_together(across):
                result = self._second_adjoint_sweep(tangent, terms, batches, gradient, curvature)
                self._checked(result, "Hessian")
        self._counts["hessian_actions"] += 1
        return total(across, result)

    def adjoint(self, solution: Solution) -> Array:
        """z, for a steady solution."""
        self.derivative()
        kept = self._adjoints.get(solution)
        own = kept[0] if kept else np.zeros(solution.stage.layout.size)
        return total(self.simulation.groups.across, own)

    def _plan(self) -> tuple[dict[Solution | None, list[Term]], list[list[Solution]]]:
        """This group's sums, by the solution along which they are taken; and what to sweep."""
        terms: dict[Solution | None, list[Term]] = {}
        for index, each in enumerate(self.cost.sums):
            if self.simulation.groups.is_ours(each.scenario):
                terms.setdefault(each.along, []).append((index, each))
        needed = self.simulation.needed_by(self.simulation.ours(self.cost.sums))
        return terms, in_batches([s for s in needed if s.stage in self._stages or s in terms])

    def _adjoint_sweep(self, gradient: Array) -> Array:
        (terms, batches), workspace = self._plan(), self._workspace
        adjoint = AdjointSweep(workspace, self._stages)
        adjoint.take(None, self._gradients(terms.get(None, []), 0, gradient))
        for batch in reversed(batches):
            last, stage = batch[-1], batch[-1].stage
            self._seeds[last] = adjoint.load_of(last)
            for each in (each for each in batch if each not in self._adjoints):
                self._adjoints[each] = stage.trajectory()
            workspace.enter(last, self.cost.sums)
            visits = last.trajectory.backward(functools.partial(workspace.advance, last))
            for level, before, after in stage.with_progress(visits, "adjoint"):
                workspace.load(stage, level, before, after)
                adjoint.take(last, self._gradients(terms.get(last, []), level, gradient))
                for each, z in zip(batch, adjoint.step(batch, level), strict=True):
                    if self._adjoints[each].keeps_all and stage not in self._unkept:
                        self._adjoints[each][level] = z
        return adjoint.result

    def _tangent_sweep(
        self,
        tangent: TangentSweep,
        terms: dict[Solution | None, list[Term]],
        batches: list[list[Solution]],
        changes: Array,
    ) -> None:
        """It adds this rank's share of the changes in the totals of `terms` to `changes`."""

        def note(solution: Solution | None, level: int) -> None:
            for index, each, sample in self._visit(terms.get(solution, []), level):
                change = tangent.seen_by(each, sample)
                changes[index] += sample.weight * local_product(each.summand.gradient(), change)

        for batch in batches:
            for level in tangent.forward(batch, batch[-1].stage in self._stages):
                note(batch[-1], level)
        note(None, 0)

    def _second_adjoint_sweep(
        self,
        tangent: TangentSweep,
        terms: dict[Solution | None, list[Term]],
        batches: list[list[Solution]],
        gradient: Array,
        curvature: Array,
    ) -> Array:
        workspace = self._workspace
        first, second = (AdjointSweep(workspace, self._stages) for _ in range(2))

        def sources(solution: Solution | None, level: int) -> Iterator[Source]:
            for index, each, sample in self._visit(terms.get(solution, []), level):
                action = each.summand.hessian_action(tangent.seen_by(each, sample))
                parts = accumulate({}, action, gradient[index] * sample.weight)
                if curvature[index] != 0:
                    accumulate(parts, each.summand.gradient(), curvature[index] * sample.weight)
                yield from _sources(each, sample, parts)

        def multiplier(solution: Solution, level: int) -> Array:
            if solution.trajectory.keeps_all:
                return self._adjoints[solution][level]
            if level == solution.stage.levels - 1 and solution in self._seeds:
                first.loads[solution] = self._seeds[solution].copy()
            first.take(solution, self._gradients(terms.get(solution, []), level, gradient))
            return first.step([solution], level)[0]

        second.take(None, sources(None, 0))
        for batch in reversed(batches):
            stage = batch[-1].stage
            for level in tangent.backward(batch):
                second.take(batch[-1], sources(batch[-1], level))
                for each in workspace.each_of(batch) if stage in self._nonlinear else ():
                    step, z = stage.step_of(level), multiplier(each, level)
                    parts = stage.hessian_action(z, tangent.at(each, step, each.upstream))
                    second.take(each, [(step, parts, each.upstream)])
                second.step(batch, level)
        return second.result

    def _prepare(self, order: int) -> None:
        """Compile ahead of time loops. A steady problem compiles what it turns out to need."""
        if order in self._compiled:
            return
        for each in (each for each in self.cost.sums if each.along):
            each.solutions[-1].trajectory.require_backward()
            each.summand.compile(order)
        if order == 1 and any(stage.is_iterative for stage in self._stages):
            for each in (each for each in self.cost.sums if not each.along):
                each.summand.compile(0)  # On a large mesh, values from gradients are worth it.
        for stage in (stage for stage in self._stages if stage.timeline):
            stage.trajectory().require_backward()
            own = stage.layout.variables if order == 1 else ()
            stage.compile([v for v in self._variables if v not in own], order)
        self._compiled.add(order)

    def _visit(self, terms: list[Term], level: int) -> Iterator[tuple[int, LevelSum, Sample]]:
        """Each with its samples in turn, while all that it reads is in place."""
        for index, each in terms:
            if not each.along:
                self._workspace.show(each.scenario, each.reads)
            for sample in self._workspace.samples(each, level):
                yield index, each, sample

    def _gradients(self, terms: list[Term], level: int, factors: Array) -> Iterator[Source]:
        """The derivative of factors·sums, at one level."""
        counted = [(index, each) for index, each in terms if factors[index] != 0]
        for index, each, sample in self._visit(counted, level):
            parts = accumulate({}, each.summand.gradient(), factors[index] * sample.weight)
            yield from _sources(each, sample, parts)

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
                    f"the cost is finite. {NOT_SMOOTH}"
                )
        return array


def _sources(of: LevelSum, sample: Sample, parts: BlockVector) -> Iterator[Source]:
    return ((step, each, of.reads) for step, each in sample.transposed(parts))


def require_tangents(stages: list[Stage]) -> None:
    """Refuse stages that have only an adjoint."""
    for stage in stages:
        if not stage.has_tangent:
            raise ProblemError(
                f"There is no Hessian and no tangent, since the Map to "
                f"{stage.layout.variables[0].label} is a function with a `vjp` alone. Use a method "
                'that needs only gradients, such as "auto", "lbfgs" or "mma".'
            )
