"""Saving an optimisation at each iterate, and going on from there."""

import contextlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from fe_opt.assembly.variables import Variable
from fe_opt.errors import ConvergenceError
from fe_opt.files.archive import Rows
from fe_opt.files.checkpoint_file import CheckpointFile
from fe_opt.files.fields import rows_of
from fe_opt.optimize.constraints.box import Box
from fe_opt.optimize.monitor import Monitor, Tolerance
from fe_opt.parallel import norm
from fe_opt.reduced.interface import SymbolicProblem


class Checkpoint:
    """The file of one call of `minimize`. Every method is collective.

    Attributes:
        extras: Gives what a driver wants kept beside controls and states.
    """

    def __init__(
        self,
        path: Path,
        problem: SymbolicProblem,
        box: Box,
        constraints: int,
        monitor: Monitor,
        tolerance: Tolerance,
    ) -> None:
        self._file = CheckpointFile(path, "checkpoint of an optimisation", problem.comm)
        self._problem, self._monitor, self._tolerance = problem, monitor, tolerance
        self._lagrangian, self._comm = problem.lagrangian(), problem.comm
        finite = np.nan_to_num([box.lower, box.upper], posinf=0.0, neginf=0.0)
        self._limits = [constraints, *(norm(problem.comm, bound) for bound in finite)]
        self.extras: Callable[[], dict[str, Rows]] = dict

    def resume(self) -> None:
        """If the file exists, take on its controls, states and history."""
        if not self._file.resume():
            return
        entries, start = self._entries(), self._problem.snapshot()
        if any(name not in self._file for name in entries):
            raise self._file.refusal("it has fewer controls or states, and is of another problem")
        rows = [self._file.rows(name, like).ravel() for name, like in entries.items()]
        facts = self._file.facts
        try:
            self._problem.cache.assign(dict(zip(self._variables().values(), rows, strict=True)))
            self._require_same_problem(facts)
        except BaseException:
            self._problem.restore(start)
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

    def _variables(self) -> dict[str, Variable]:
        # They are first guesses; and with one PDE, an iterate need not solve it.
        states = self._problem.steady_states
        controls = {f"control {i}": each for i, each in enumerate(self._problem.controls.variables)}
        return controls | {f"state {i}": state for i, state in enumerate(states)}

    def _entries(self) -> dict[str, Rows]:
        return {name: rows_of(variable) for name, variable in self._variables().items()}

    def _signs(self, cost: float) -> dict[str, Any]:
        """Numbers that tell problems apart."""
        residual = self._lagrangian.residual() if self._lagrangian else np.zeros(0)
        return {"cost": cost, "limits": self._limits, "residual": norm(self._comm, residual)}

    def _require_same_problem(self, stored: dict[str, Any]) -> None:
        problem, cost, noise = self._problem, math.nan, 0.0
        if self._lagrangian:
            cost, state = self._lagrangian.cost(), np.abs(problem.states.read())
            noise = 1e-8 * norm(problem.comm, self._lagrangian.state_terms(state))
        else:
            with contextlib.suppress(ConvergenceError):
                cost = problem.value()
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
