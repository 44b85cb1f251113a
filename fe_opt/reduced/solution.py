"""What is known of one stage in one scenario."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from fe_opt import shortcuts
from fe_opt.assembly.tracking import TrackedArray, versions
from fe_opt.errors import ConvergenceError
from fe_opt.functionals.scenarios import Scenario
from fe_opt.pde.stage import Stage
from fe_opt.pde.trajectory import Advance, Trajectory


@dataclass(eq=False)
class Solution:
    """With no `scenario`, data have the user's own values.

    Attributes:
        upstream: Those whose last states it reads.
        controls: Those that it holds; `data`, all else that users may change.
        where: The start of a message about it.
        solve: Gives one level.
        keeps_operator: Whether other scenarios leave its factorisation alone.
        final: The stage's snapshot of its last level, which a steady solve starts from.
        identity: What tells this solution from others, for those who read it.
        solved_for: Its `inputs` when it was solved; None if it has to be.
    """

    stage: Stage
    scenario: Scenario | None
    upstream: list[Solution] = field(repr=False)
    controls: list[TrackedArray]
    data: list[TrackedArray]
    where: str
    solve: Advance
    trajectory: Trajectory
    keeps_operator: bool
    final: Any = None
    identity: Hashable = None
    solved_for: tuple[Hashable, ...] | None = None

    @property
    def joins_block(self) -> bool:
        """Whether it is steady and linear, with the same K as in the other scenarios."""
        is_linear = self.stage.load_vector is not None
        return bool(self.scenario) and is_linear and self.keeps_operator and shortcuts.allowed()

    def inputs(self) -> tuple[Hashable, ...]:
        """Changes whenever it has to be solved again. No scenario may be entered."""
        upstream = tuple([each.identity for each in self.upstream])
        return versions(self.controls), versions(self.data), upstream

    def expire(self, tolerance: float) -> tuple[Hashable, ...]:
        """Note whether it is out of date, after those upstream have; and return its inputs."""
        inputs = (*self.inputs(), tolerance)
        if inputs != self.solved_for:
            # A steady state depends on the first guess too.
            self.solved_for, self.identity = None, inputs if self.stage.timeline else object()
        return inputs

    @contextmanager
    def naming(self) -> Iterator[None]:
        """Have a failure say which solution it is of."""
        try:
            yield
        except ConvergenceError as error:
            if not self.where:
                raise
            raise type(error)(f"{self.where}{error}") from None


def in_batches(solutions: Sequence[Solution]) -> list[list[Solution]]:
    """Neighbours that share their operator go together, to be solved as one block."""
    batches: list[list[Solution]] = []
    for each in solutions:
        last = batches[-1][-1] if batches else None
        if last and last.stage is each.stage and last.joins_block and each.joins_block:
            batches[-1].append(each)
        else:
            batches.append([each])
    return batches
