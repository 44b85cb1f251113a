"""The folder that holds a refinement study."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fe_opt.output.folder import Folder
from fe_opt.output.text import to_json, write_rows
from fe_opt.runs.orders import Convergence

_DOCUMENT, _TABLE, _PICTURE = "study.json", "study.csv", "study.png"


class StudyFolder(Folder):
    """By default the next one of `runs/<name>-study-001`, `-002`, ..."""

    def __init__(self, comm: MPI.Comm, name: str, path: Path | None = None) -> None:
        super().__init__(comm, f"{name}-study", path, (_DOCUMENT, _TABLE, _PICTURE))
        self._mode = "x"

    def write(self, document: Mapping[str, Any], rows: Iterable[Iterable[Any]]) -> None:
        """Write the JSON and the CSV, in place of those that this study wrote before."""

        def write() -> None:
            with (self.path / _DOCUMENT).open(self._mode, encoding="utf-8") as file:
                file.write(to_json(document))
            with (self.path / _TABLE).open(self._mode, newline="", encoding="utf-8") as file:
                write_rows(file, rows)

        self._on_root(write)
        self._mode = "w"

    def draw(self, title: str, labels: Sequence[str], found: Mapping[str, Convergence]) -> None:
        """Draw the errors over the levels, each of which has a label."""
        from fe_opt.output import pictures  # matplotlib is slow to import

        path = self.path / _PICTURE
        self._on_root(lambda: pictures.save_png(path, pictures.study_figure(title, labels, found)))
