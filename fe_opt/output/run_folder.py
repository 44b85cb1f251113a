"""The folder that holds a run's results. It never overwrites what another run wrote."""

import fcntl
import os
import shutil
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fe_opt.adaptivity.loop import Adaptation
from fe_opt.errors import InputError, ProblemError
from fe_opt.files.atomic import replacing
from fe_opt.output.field_files import FieldFiles
from fe_opt.output.folder import Folder
from fe_opt.output.level_files import write_level
from fe_opt.output.report import report
from fe_opt.output.text import columns_of, keep_rows, to_json, write_csv, write_rows
from fe_opt.parallel import Array
from fe_opt.runs import AdaptiveProblem, AnyProblem
from fe_opt.runs.recorder import TIME
from fe_opt.runs.subject import followed_stage

SUMMARY, _HISTORY, _FIELDS, _CONVERGENCE = "summary.json", "history.csv", "fields", "convergence"
REPORT, _SERIES, _LEVELS = "report.html", "series", "levels"
_CHECKPOINTS = "checkpoints"
#: What an unfinished run is, for `--resume`.
STATEMENT = f"{_CHECKPOINTS}/run.json"


class RunFolder(Folder):
    """The folder of one run. Every method is collective.

    Args:
        path: Where to write; by default the next one of `runs/<name>-001`, `-002`, ...
        every: Of a transient problem, write the fields after every so many steps, and the last.
        is_resumed: Whether the folder holds an unfinished attempt at this run.
    """

    def __init__(
        self,
        problem: AnyProblem,
        name: str,
        path: Path | None = None,
        every: int = 1,
        is_resumed: bool = False,
    ) -> None:
        stage = followed_stage(problem.subject)
        self._times = stage.timeline.points if stage and stage.timeline else np.zeros(0)
        self._figures = [_CONVERGENCE, _SERIES] if len(self._times) else [_CONVERGENCE]
        self._fields = FieldFiles(problem, taken=self._figures)
        self._every, self._has_fields, self._has_finished = every, False, False
        pictures = [f"{stem}.png" for stem in (*self._figures, *self._fields.functions)]
        tables = [_HISTORY, f"{_SERIES}.csv"] if len(self._times) else [_HISTORY]
        folders = [_FIELDS, _LEVELS] if isinstance(problem, AdaptiveProblem) else [_FIELDS]
        self._problem = problem
        entries = (SUMMARY, REPORT, *tables, *folders, *pictures, _CHECKPOINTS)
        super().__init__(problem.comm, name, path, entries, is_resumed)
        self.checkpoints, self._is_resumed = self.path / _CHECKPOINTS, is_resumed
        self._written_last = [SUMMARY, REPORT, _HISTORY, *pictures]
        self._lock: int | None = None

    def __exit__(self, *failure: object) -> None:
        self._fields.close()
        if self._lock is not None:
            is_stopped = bool(failure) and isinstance(failure[1], KeyboardInterrupt | SystemExit)
            is_of_use = is_stopped or self._is_resumed or any(self.checkpoints.glob("*.zip"))
            if self._has_finished or not is_of_use:
                shutil.rmtree(self.checkpoints, ignore_errors=True)
            os.close(self._lock)
        super().__exit__()

    def begin(self, statement: Mapping[str, Any]) -> None:
        """Say what is run here, and keep other jobs out. What a stopped run half wrote goes."""

        def begin() -> None:
            self.checkpoints.mkdir(exist_ok=True)
            lock = os.open(self.checkpoints, os.O_RDONLY)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                os.close(lock)
                raise InputError(f"Another job is still running in {self.path}.") from None
            except OSError:
                pass  # Some parallel file systems have no locks.
            self._lock = lock
            _write_json(self.path / STATEMENT, statement)
            for name in self._written_last if self._is_resumed else ():
                (self.path / name).unlink(missing_ok=True)

        self._on_root(begin)

    def write_history(self, history: Sequence[Mapping[str, float]]) -> None:
        """Write `history.csv`, if there is a history."""
        if history:
            self._on_root(lambda: write_csv(self.path / _HISTORY, history))

    def write_time(self, row: Mapping[str, Any]) -> None:
        """Add a row to `series.csv`, and the fields if they are due. The first time starts anew."""
        step = int(np.searchsorted(self._times, row[TIME]))
        goes_on = step > 0 and not self._has_fields

        def add_row() -> None:
            path = self.path / f"{_SERIES}.csv"
            if goes_on:
                keep_rows(path, 1 + step)
            with path.open("a" if step else "w", newline="", encoding="utf-8") as file:
                if step == 0:
                    write_rows(
                        file, [[c for k, v in row.items() for c in columns_of(k, np.shape(v))]]
                    )
                write_rows(file, [np.concatenate([*map(np.ravel, row.values())]).tolist()])

        if len(row) > 1:
            self._on_root(add_row)
        if goes_on:
            self._fields.go_on(self.path / _FIELDS, row[TIME])
            self._has_fields = True
        if step == 0:
            self._start_fields(row[TIME])
        elif step % self._every == 0 or step == len(self._times) - 1:
            self._fields.add(row[TIME])

    def write_level(self, state: Adaptation) -> None:
        """Add the mesh and indicators of an adaptive level, whose fields are now the run's."""
        self._on_root(lambda: (self.path / _LEVELS).mkdir(exist_ok=True))
        write_level(self.path / _LEVELS, state)
        self._fields = FieldFiles(self._problem, taken=self._figures)

    def finish_fields(self) -> list[dict[str, str]]:
        """Complete the fields' files, with the present values if they have none, and list them."""
        if not self._has_fields:
            self._start_fields(0.0)
        self._fields.close()
        return [
            {"name": f.name, "file": f"{_FIELDS}/{stem}.pvd", "picture": f"{stem}.png"}
            for stem, f in self._fields.functions.items()
        ]

    def write_summary(
        self, summary: Mapping[str, Any], history: Sequence[Mapping[str, float]] = ()
    ) -> None:
        """Write the report, then `summary.json`. Without an `error` in it, the run has finished."""

        def write() -> None:
            with replacing(self.path / REPORT) as file:
                file.write(report(summary, history, self.path).encode(errors="replace"))
            _write_json(self.path / SUMMARY, summary)

        self._on_root(write)
        self._has_finished = "error" not in summary

    def draw(self, history: Sequence[Mapping[str, float]], series: Mapping[str, Array]) -> None:
        """Draw the convergence, the series, and the fields as they were last written."""
        from fe_opt.output import pictures  # matplotlib is slow to import

        def save(stem: str, figure: Callable[..., Any], *arguments: Any) -> None:
            self._on_root(lambda: pictures.save_png(self.path / f"{stem}.png", figure(*arguments)))

        if history:
            save(_CONVERGENCE, pictures.history_figure, history)
        if len(series) > 1:
            save(_SERIES, pictures.series_figure, series)
        for stem, function in self._fields.functions.items():
            when = f" at t = {self._times[-1]:g}" if stem in self._fields.changing else ""
            try:
                save(
                    stem,
                    pictures.field_figure,
                    function.name + when,
                    pictures.field_views(function),
                )
            except ProblemError as error:
                warnings.warn(f"No picture of {function.name!r}: {error}", stacklevel=2)

    def _start_fields(self, time: float) -> None:
        self._fields.close()
        # An earlier stage's files go, lest some outlive a run that fails halfway.
        if self._has_fields or self._is_resumed:
            self._on_root(lambda: shutil.rmtree(self.path / _FIELDS, ignore_errors=True))
        self._on_root((self.path / _FIELDS).mkdir)
        self._has_fields = True
        self._fields.start(self.path / _FIELDS, time)


def _write_json(path: Path, document: Mapping[str, Any]) -> None:
    with replacing(path) as file:
        file.write(to_json(document).encode())
