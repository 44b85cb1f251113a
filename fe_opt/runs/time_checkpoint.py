"""Saving a forward run in time as it goes, and going on from there."""

import time
from pathlib import Path

import numpy as np
from ufl.core.expr import Expr

from fe_opt.files.archive import Rows
from fe_opt.files.checkpoint_file import CheckpointFile
from fe_opt.parallel import Array, anywhere, norm
from fe_opt.reduced.simulation import SweepPosition
from fe_opt.runs.fingerprint import Fingerprint
from fe_opt.transient.stage import TransientStage

# Saving waits at least this many seconds, and this many times as long as it took the last time.
_SECONDS, _FACTOR = 1.0, 50


class TimeCheckpoint:
    """Keeps the latest whole step, with the `series` up to it. Every method is collective."""

    def __init__(
        self, path: Path, stage: TransientStage, series: dict[str, Array], reports: list[Expr]
    ) -> None:
        self._file = CheckpointFile(path, "checkpoint of a run in time", stage.layout.comm)
        self._stage, self._series = stage, series
        self._fingerprint = Fingerprint(stage, reports)
        self._latest: tuple[dict[str, object], Array] | None = None
        self._due = time.monotonic() + _SECONDS

    def resume(self) -> SweepPosition:
        """Where to start. The series are filled up to there."""
        if not self._file.resume():
            return SweepPosition()
        stage, facts, comm = self._stage, self._file.facts, self._stage.layout.comm
        if (facts["levels"], facts["series"]) != (stage.levels, list(self._series)):
            raise self._file.refusal("it has other time steps or series, and is of another problem")
        # The first release wrote none, and only its last step can be checked.
        if "fingerprint" in facts and (
            edited := self._fingerprint.difference(facts["fingerprint"], self._file)
        ):
            raise self._file.refusal(f"it is of another problem, or other data: {edited} differs")
        entries = self._entries(np.zeros((2, stage.layout.size)))
        rows = [self._file.rows(name, like) for name, like in entries.items()]
        before, after = np.hstack(rows[: len(stage.layout.spaces)])
        start = stage.snapshot()
        if not norm(comm, stage.solve(facts["level"], before) - after) <= 1e-6 * norm(comm, after):
            stage.restore(start)
            raise self._file.refusal(
                "it is of another problem, or other data: its last step differs"
            )
        for values, stored in zip(
            self._series.values(), rows[len(stage.layout.spaces) :], strict=True
        ):
            values[...] = comm.bcast(stored)
        return SweepPosition(facts["level"], after, facts["totals"])

    def note(self, level: int, totals: list[float]) -> None:
        """Take the level that the states hold, and save it if that is due."""
        stage = self._stage
        if 0 < level < stage.levels - 1:
            facts = {"level": level, "levels": stage.levels, "series": list(self._series)}
            states = np.array([stage.previous.read(), stage.layout.read()])
            self._latest = (facts | {"totals": list(totals)}, states)
            if anywhere(stage.layout.comm, time.monotonic() > self._due):
                self.save()

    def save(self) -> None:
        """Write the level that was noted last, unless it is written already."""
        if self._latest is not None:
            (facts, states), self._latest, start = self._latest, None, time.monotonic()
            facts["fingerprint"] = self._fingerprint.facts
            self._file.save(facts, self._entries(states) | self._fingerprint.entries)
            self._due = time.monotonic() + max(_SECONDS, _FACTOR * (time.monotonic() - start))

    def _entries(self, states: Array) -> dict[str, Rows]:
        layout = self._stage.layout
        parts = enumerate(zip(layout.spaces, layout.slices, strict=True))
        entries = {f"state {i}": Rows(space, states[:, rows]) for i, (space, rows) in parts}
        return entries | {f"series {k}": Rows(None, values) for k, values in self._series.items()}
