"""Noticing that an explicit step of second order is too long, before the answer is spoilt.

Such a step multiplies some mode by less than −1. Round-off takes a hundred steps to grow into view,
so the linearised step is tried on noise instead.
"""

import functools
import math

import numpy as np

from fe_opt.assembly.scales import FieldPartition, ratio
from fe_opt.assembly.tracking import TrackedArray, Versions, merged, versions
from fe_opt.errors import ConvergenceError
from fe_opt.parallel import Array, largest
from fe_opt.transient.stage import TransientStage

# Growth by this factor, in the second half of so many steps, shows a step to be 0.1 % too long.
_GROWTH, _STEPS = 10, 50


class StabilityWatch:
    """It tries the longest and the last step of a new operator, and any whose velocity zigzags.

    Args:
        stage: Its linear solves and products give the linearised step.
        velocities: Their part of its layout.
    """

    def __init__(self, stage: TransientStage, velocities: slice) -> None:
        self._stage, self._velocities, self._comm = stage, velocities, stage.layout.comm
        durations, fields = stage.timeline.durations, stage.layout.fields
        # The time over which each step's acceleration acts.
        is_central = stage.stepper.scheme == "central-difference"
        self._spans = (durations[1:] + durations[:-1]) / 2 if is_central else durations[1:]
        self._longest = 1 + int(np.argmax(durations[1:] * self._spans))
        self._fields = FieldPartition(self._comm, fields.numbers[velocities], fields.count)
        self._tried: Versions | None = None
        self._harmless = 0.0  # the height of a zigzag that has been looked into

    def check(self, level: int, before: Array, after: Array) -> None:
        """Raise if the step just solved is unstable. Collective."""
        if level == 1:
            self._harmless = 0.0
        if (now := versions(self._dependencies)) == self._tried:
            return
        if level in (self._longest, self._stage.levels - 1):
            self._try(level, _STEPS)
            self._tried = now
            return
        old, new = before[self._velocities], after[self._velocities]
        height = largest(self._comm, new - old)
        if (
            height > _GROWTH * self._harmless
            and level > 2
            and height > largest(self._comm, new + old)
        ):
            self._try(level, min(max(_STEPS, level), 10 * _STEPS))
            self._harmless = height

    @functools.cached_property
    def _dependencies(self) -> list[TrackedArray]:
        """Those of the linearised step."""
        stage = self._stage
        old = stage.residual.jacobian_dependencies(stage.previous.variables)
        return merged(stage.operator_dependencies, old)

    def _try(self, level: int, steps: int) -> None:
        stage, fields, rows = self._stage, self._fields, self._velocities
        x = np.zeros(stage.layout.size)
        x[rows] = np.random.default_rng(self._comm.rank).uniform(-1, 1, rows.stop - rows.start)
        sizes = []
        for _ in range(steps):
            old, x = x, stage.solve_tangent(-stage.jacobian_action(stage.previous.split(x)))
            sizes.append(fields.largest(x[rows]))
            if sizes[-1].max() > 1e100:
                break
        has_grown = sizes[-1] > _GROWTH * np.max(sizes[: len(sizes) // 2 + 1], axis=0)
        factors = ratio(fields.sums(x[rows] * old[rows]), fields.sums(old[rows] ** 2))
        if (factor := factors[has_grown].min(initial=0.0)) < -0.5:
            length = stage.timeline.durations[level]
            limit = 2 * math.sqrt(length * self._spans[level - 1] / (2 - factor - 1 / factor))
            raise ConvergenceError(
                f"{stage.when(level)}The step of {length:.4g} is unstable: an explicit scheme "
                f"needs one below about {limit:.3g} here, which is 2/ω for the highest frequency ω "
                "of the mesh. Take shorter steps, or use the scheme 'newmark'."
            )
