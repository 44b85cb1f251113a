"""The folder that holds a run's results. It never overwrites what another run wrote."""

import shutil
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fe_opt.adaptivity.loop import Adaptation
from fe_opt.errors import ProblemError
from fe_opt.output.field_files import FieldFiles
from fe_opt.output.folder import Folder
from fe_opt.output.level_files import write_level
from fe_opt.output.text import columns_of, to_json, write_csv, write_rows
from fe_opt.parallel import Array
from fe_opt.pde.transient import TransientPDE
from fe_opt.problem import AdaptiveProblem, AnyProblem
from fe_opt.problem.course import TIME
from fe_opt.problem.variables import pde_of

_SUMMARY, _HISTORY, _FIELDS, _CONVERGENCE = "summary.json", "history.csv", "fields", "convergence"
_SERIES, _LEVELS = "series", "levels"


class RunFolder(Folder):
    """The folder of one run. Every method is collective.

    Args:
        path: Where to write; by default the first free one of `runs/<name>-001`, `-002`, ...
        every: Of a transient problem, write the fields after every so many steps, and the last.
    """

    def __init__(
        self, problem: AnyProblem, name: str, path: Path | None = None, every: int = 1
    ) -> None:
        pde = pde_of(problem.subject)
        self._times = pde.times if isinstance(pde, TransientPDE) else np.zeros(0)
        self._figures = [_CONVERGENCE, _SERIES] if len(self._times) else [_CONVERGENCE]
        self._fields = FieldFiles(problem, taken=self._figures)
        self._every, self._has_fields = every, False
        pictures = [f"{stem}.png" for stem in (*self._figures, *self._fields.functions)]
        tables = [_HISTORY, f"{_SERIES}.csv"] if len(self._times) else [_HISTORY]
        folders = [_FIELDS, _LEVELS] if isinstance(problem, AdaptiveProblem) else [_FIELDS]
        self._problem = problem
        super().__init__(problem.comm, name, path, (_SUMMARY, *tables, *folders, *pictures))

    def __exit__(self, *_: object) -> None:
        self._fields.close()
        super().__exit__()

    def write_history(self, history: Sequence[Mapping[str, float]]) -> None:
        """Write `history.csv`, if there is a history."""
        if history:
            self._on_root(lambda: write_csv(self.path / _HISTORY, history))

    def write_time(self, row: Mapping[str, Any]) -> None:
        """Add a row to `series.csv`, and the fields if they are due. The first time starts anew."""
        step = int(np.searchsorted(self._times, row[TIME]))

        def add_row() -> None:
            mode = "a" if step else "w" if self._has_fields else "x"
            with (self.path / f"{_SERIES}.csv").open(mode, newline="", encoding="utf-8") as file:
                if step == 0:
                    write_rows(
                        file, [[c for k, v in row.items() for c in columns_of(k, np.shape(v))]]
                    )
                write_rows(file, [np.concatenate([*map(np.ravel, row.values())]).tolist()])

        if len(row) > 1:
            self._on_root(add_row)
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

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        """Write `summary.json`."""

        def write() -> None:
            with (self.path / _SUMMARY).open("x", encoding="utf-8") as file:
                file.write(to_json(summary))

        self._on_root(write)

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
        if self._has_fields:
            self._on_root(lambda: shutil.rmtree(self.path / _FIELDS))
        self._on_root((self.path / _FIELDS).mkdir)
        self._has_fields = True
        self._fields.start(self.path / _FIELDS, time)
