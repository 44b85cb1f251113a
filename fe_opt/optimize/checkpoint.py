"""Saving an optimisation at each iterate, and going on from there."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from fe_opt.errors import ConvergenceError
from fe_opt.files.archive import Rows
from fe_opt.files.checkpoint_file import CheckpointFile
from fe_opt.files.fields import rows_of
from fe_opt.optimize.constraints.box import Box
from fe_opt.optimize.monitor import Monitor, Tolerance
from fe_opt.parallel import dot, norm
from fe_opt.reduced.reduced_functional import ReducedFunctional


class Checkpoint:
    """The file of one call of `minimize`. Every method is collective.

    Attributes:
        extras: Gives what a driver wants kept beside controls and states.
    """

    def __init__(
        self,
        path: Path,
        reduced: ReducedFunctional,
        box: Box,
        constraints: int,
        monitor: Monitor,
        tolerance: Tolerance,
    ) -> None:
        self._file = CheckpointFile(path, "checkpoint of an optimisation", reduced.comm)
        self._reduced, self._monitor, self._tolerance = reduced, monitor, tolerance
        self._simulation, self._stage = reduced._simulation, reduced._simulation.stage
        finite = np.nan_to_num([box.lower, box.upper], posinf=0.0, neginf=0.0)
        self._limits = [constraints, *(norm(reduced.comm, bound) for bound in finite)]
        self.extras: Callable[[], dict[str, Rows]] = dict

    def resume(self) -> None:
        """If the file exists, take on its controls, states and history."""
        if not self._file.resume():
            return
        entries, start = self._entries(), self._simulation.snapshot()
        if any(name not in self._file for name in entries):
            raise self._file.refusal("it has fewer controls or states, and is of another problem")
        rows = [self._file.rows(name, like).ravel() for name, like in entries.items()]
        controls, facts = len(self._reduced.controls), self._file.facts
        try:
            self._reduced._space.write(np.concatenate(rows[:controls]))
            if not self._stage.timeline:
                self._stage.equations[0].assign(np.concatenate(rows[controls:]))
            self._require_same_problem(facts)
        except BaseException:
            self._simulation.restore(start)
            raise
        self._monitor.go_on_from(facts["history"])
        self._tolerance.first_norm = facts["first_gradient"]
        if by_field := facts.get("first_gradients"):
            self._tolerance.first = np.array(by_field)

    def stored(self, wanted: dict[str, Rows]) -> dict[str, Any]:
        """The rows of some `extras`, if the file that was resumed has them all."""
        has_all = self._file.facts and all(name in self._file for name in wanted)
        return {k: self._file.rows(k, like) for k, like in wanted.items()} if has_all else {}

    def save(self) -> None:
        """Write the iterate that the monitor has just recorded."""
        history, first = self._monitor.history, self._tolerance.first
        facts: dict[str, Any] = {"history": history, "first_gradient": None}
        if first is not None:
            facts["first_gradient"] = float(np.linalg.norm(first))
            facts |= {"first_gradients": first.tolist()} if len(first) > 1 else {}
        facts |= self._signs(history[-1]["objective"])
        self._file.save(facts, self._entries() | self.extras())

    def _entries(self) -> dict[str, Rows]:
        space = self._reduced._space
        values, states = space.read(), () if self._stage.timeline else self._stage.layout.variables
        entries = {
            f"control {i}": Rows(b.space, b.rows(values)) for i, b in enumerate(space.blocks)
        }
        return entries | {f"state {i}": rows_of(state) for i, state in enumerate(states)}

    def _signs(self, cost: float) -> dict[str, Any]:
        """Numbers that tell problems apart. A steady iterate need not solve its PDE."""
        signs = {"cost": cost, "limits": self._limits, "residual": 0.0}
        if not self._stage.timeline:
            signs["residual"] = norm(self._reduced.comm, self._stage.equations[0].residual.value())
        return signs

    def _require_same_problem(self, stored: dict[str, Any]) -> None:
        comm, sweeps, noise = self._reduced.comm, self._reduced._sweeps, 0.0
        if self._stage.timeline:
            try:
                cost = sweeps.value()
            except ConvergenceError:
                cost = math.nan
        else:
            layout, cost = self._stage.layout, sweeps.cost.sums[0].summand.value()
            forces = self._stage.equations[0].residual.apply(layout.split(np.abs(layout.read())))
            noise = 1e-8 * dot(comm, forces, forces) ** 0.5
        found, floor = self._signs(cost), 1e-10 * abs(stored["history"][0]["objective"])
        for name, what, slack in (
            ("cost", "cost", floor),
            ("residual", "residual of the PDE", noise),
            ("limits", "bounds or constraints", 0.0),
        ):
            if not np.allclose(found[name], stored[name], rtol=1e-6, atol=slack):
                raise self._file.refusal(
                    "it is of another problem, or other data: at its controls, this one differs "
                    f"in the {what}"
                )
