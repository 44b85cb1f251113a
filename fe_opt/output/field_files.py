"""The fields of a problem on their way into a folder, at one time or many."""

from pathlib import Path
from typing import Any

from fe_opt.output.cellwise import LagrangeCopy
from fe_opt.output.paraview import VTKSeries
from fe_opt.output.solution import meshes_of, named_fields
from fe_opt.output.text import file_stems
from fe_opt.runs import AnyProblem
from fe_opt.runs.recorder import changes_in_time


class FieldFiles:
    """Made before the solve, so that a faulty expression is found early. Collective.

    Args:
        taken: File names, without their endings, that no field may have.

    Attributes:
        functions: By file name, the fields as they were last written.
        changing: The file names of those that change in time.
    """

    def __init__(self, problem: AnyProblem, taken: list[str]) -> None:
        named, meshes = named_fields(problem), meshes_of(problem)
        fields = dict(zip(file_stems([name for name, _ in named], taken), named, strict=True))
        self._copies = {stem: LagrangeCopy(*entry, meshes) for stem, entry in fields.items()}
        self.changing = [s for s, (_, f) in fields.items() if changes_in_time(problem.subject, f)]
        self._files: dict[str, VTKSeries] = {}
        self.functions: dict[str, Any] = {s: copy.function for s, copy in self._copies.items()}

    def start(self, folder: Path, time: float) -> None:
        """Write all fields to new files."""
        self.close()
        for stem, copy in self._copies.items():
            self._files[stem] = VTKSeries(folder / f"{stem}.pvd", copy.update())
            self._files[stem].write(time)

    def go_on(self, folder: Path, time: float) -> None:
        """Continue the files of a stopped run, without what they hold from `time` on."""
        for stem, copy in self._copies.items():
            self._files[stem] = VTKSeries(folder / f"{stem}.pvd", copy.update(), keep_before=time)

    def add(self, time: float) -> None:
        """Add the present values of the fields that change in time."""
        for stem in self.changing:
            self._copies[stem].update()
            self._files[stem].write(time)

    def close(self) -> None:
        """Complete the files."""
        while self._files:
            self._files.popitem()[1].close()
