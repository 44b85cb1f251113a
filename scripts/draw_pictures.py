"""Draws the pictures of the README and of the catalogue, into docs/pictures. It takes minutes."""

import contextlib
import math
import re
import tempfile
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import fe_opt as fo
from fe_opt.cli.problem_file import ProblemFile, built_in_names
from fe_opt.output.cellwise import lagrange_parts
from fe_opt.output.draw_field import colour_scale, draw_field
from fe_opt.output.sampling import sample_cells
from fe_opt.output.solution import meshes_of, named_fields

ROOT = Path(__file__).parents[1]
COLUMNS = 5
# What tells most about a problem, if it has such a field. Otherwise its first is drawn.
PREFERRED = ("density", "thickness", "log_conductivity", "speed", "control", "distributed_control")


def save(figure: Figure, name: str) -> None:
    """Into the manual's folder."""
    figure.savefig(ROOT / "docs/pictures" / name, dpi=100, bbox_inches="tight")


def draw_example() -> None:
    """The README's."""
    [example] = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    names: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("meshes").symlink_to(ROOT / "meshes")
        exec(example, names)
    figure = Figure(figsize=(13, 2.4), layout="compressed")
    for name, ax in zip(("domain", "q", "u"), figure.subplots(1, 3), strict=True):
        fo.plot(names[name], ax)
    save(figure, "plate.png")


def draw_gallery(problems: dict[str, Any], name: str) -> None:
    """One field of each problem on a line or a plane."""
    problems = {k: p for k, p in problems.items() if meshes_of(p)[0].topology.dim < 3}
    rows = math.ceil(len(problems) / COLUMNS)
    figure = Figure(figsize=(2.3 * COLUMNS, 1.7 * rows), layout="constrained")
    for place, (title, problem) in enumerate(problems.items(), 1):
        problem.solve(progress=False)
        fields = dict(named_fields(problem))
        field = fields[next(key for key in (*PREFERRED, *fields) if key in fields)]
        sample, ax = (
            sample_cells(lagrange_parts(field)[0]),
            figure.add_subplot(rows, COLUMNS, place),
        )
        draw_field(ax, sample, colour_scale(sample))
        for arrows in ax.collections[1:]:
            arrows.remove()
        ax.set(title=title, xticks=[], yticks=[], xlabel="", ylabel="")
        ax.title.set_fontsize(10)
    save(figure, name)


if __name__ == "__main__":
    draw_example()
    built = {name: ProblemFile(name).build({}) for name in built_in_names()}
    draw_gallery({name: p for name, p in built.items() if not p.optimises}, "forward.png")
    draw_gallery({name: p for name, p in built.items() if p.optimises}, "control.png")
