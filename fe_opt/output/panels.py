"""What `plot` shows of each kind of subject, and on which axes."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fe_opt.adaptivity.estimate import Estimate
from fe_opt.adaptivity.loop import Adaptation
from fe_opt.domain.domain import Domain
from fe_opt.errors import ProblemError
from fe_opt.optimize.result import Result
from fe_opt.output.axes import plain_title
from fe_opt.output.cellwise import lagrange_parts
from fe_opt.output.draw_field import (
    colour_scale,
    draw_colour_bar,
    draw_field,
    is_graph,
    needs_3d_axes,
    size_in_inches,
)
from fe_opt.output.draw_history import draw_descent, draw_levels, draw_remainders
from fe_opt.output.draw_mesh import draw_mesh
from fe_opt.output.outlines import sample_mesh
from fe_opt.output.sampling import sample_cells, sample_slice, sample_surface
from fe_opt.reduced.taylor import TaylorResult

_CHART = (6.4, 4.2)
_LEGEND_INCHES = 0.9


@dataclass(frozen=True)
class Panel:
    """One pair of axes, before it is drawn."""

    title: str
    draw: Callable[[Any], None]
    inches: tuple[float, float] = _CHART
    is_3d: bool = False


def panels_of(subject: Any, slice_at: Any) -> tuple[MPI.Comm | None, list[Panel]]:
    """The subject's communicator, if it has one, and on its rank 0 the panels. Collective."""
    if isinstance(subject, ufl.core.expr.Expr | Estimate):
        fields = subject.indicators if isinstance(subject, Estimate) else [subject]
        parts = [part for field in fields for part in lagrange_parts(field)]
        panels = [_field_panel(part, slice_at) for part in parts]
        return parts[0].function_space.mesh.comm, [panel for panel in panels if panel]
    if slice_at is not None:
        raise ProblemError("slice_at is for a Function or an expression.")
    if isinstance(subject, Domain | Mesh):
        domain = subject if isinstance(subject, Domain) else Domain(subject)
        return domain.mesh.comm, _mesh_panels(domain)
    if isinstance(subject, Result):
        return None, [Panel(subject.method, lambda ax: draw_descent(ax, subject.history))]
    if isinstance(subject, TaylorResult):
        title = f"Taylor test {'passed' if subject.passed else 'FAILED'}"
        return None, [Panel(title, lambda ax: draw_remainders(ax, subject))]
    if isinstance(subject, Adaptation):
        panel = Panel("adaptive refinement", lambda ax: draw_levels(ax, subject.history))
        return subject.subject.comm, [panel]
    raise ProblemError(
        "plot draws a Function, an expression, a Domain, a mesh, or what minimize, taylor_test, "
        f"adapt or estimate_error returned; not a {type(subject).__name__}."
    )


def draw_panels(
    panels: Sequence[Panel], given: Any, title: str | None, is_shown: bool
) -> list[Any]:
    """Draw on the given axes, or on a new figure."""
    if not panels:
        raise ProblemError("There is nothing to draw: the slice misses the mesh.")
    axes = _new_axes(panels, is_shown) if given is None else _checked(panels, given)
    for number, (panel, ax) in enumerate(zip(panels, axes, strict=True)):
        panel.draw(ax)
        own = f"{title}_{number}" if title and len(panels) > 1 else title
        plain_title(ax, panel.title if own is None else own)
    return axes


def _field_panel(function: fem.Function, slice_at: Any) -> Panel | None:
    title, is_solid = function.name, function.function_space.mesh.topology.dim == 3
    if slice_at is None:
        sample = sample_surface(function) if is_solid else sample_cells(function)
    else:
        axis, position = _plane(slice_at, is_solid)
        sample = sample_slice(function, "xyz".index(axis), position)
        title = f"{title}, slice at {axis} = {position:.4g}"
    if sample is None or not len(sample.points):
        return None

    def draw(ax: Any) -> None:
        colours = colour_scale(sample)
        draw_field(ax, sample, colours)
        draw_colour_bar(ax, sample, colours)

    is_3d = needs_3d_axes(sample)
    return Panel(title, draw, size_in_inches(sample.points, is_3d or is_graph(sample)), is_3d)


def _plane(slice_at: Any, is_solid: bool) -> tuple[str, float]:
    if not is_solid:
        raise ProblemError("slice_at is for a field on a three-dimensional mesh.")
    match slice_at:
        case ("x" | "y" | "z") as axis, numbers.Real() as position if math.isfinite(position):
            return axis, float(position)
    raise ProblemError(f'slice_at is an axis and a position, such as ("z", 0.5), not {slice_at!r}.')


def _mesh_panels(domain: Domain) -> list[Panel]:
    mesh = domain.mesh
    if mesh.topology.dim == 0:
        raise ProblemError("A mesh of points cannot be drawn; draw a function on it.")
    sample = sample_mesh(domain)
    if sample is None:
        return []
    is_3d, is_line = len(sample.axes) == 3, len(sample.axes) == 1
    width, height = (6.4, 2.0) if is_line else size_in_inches(sample.body.points, is_3d)
    inches = (width + _LEGEND_INCHES * bool(sample.captions), height)
    title = f"{mesh.topology.index_map(mesh.topology.dim).size_global} cells"
    return [Panel(title, lambda ax: draw_mesh(ax, sample), inches, is_3d)]


def _new_axes(panels: Sequence[Panel], is_shown: bool) -> list[Any]:
    width, height = np.max([panel.inches for panel in panels], axis=0)
    columns = 1 if width > 2 * height else min(len(panels), 2)
    rows = math.ceil(len(panels) / columns)
    options: dict[str, Any] = {"figsize": (columns * width, rows * height), "layout": "compressed"}
    if is_shown:
        from matplotlib import pyplot

    figure = pyplot.figure(**options) if is_shown else Figure(**options)
    return [
        figure.add_subplot(rows, columns, place, projection="3d" if panel.is_3d else None)
        for place, panel in enumerate(panels, 1)
    ]


def _checked(panels: Sequence[Panel], given: Any) -> list[Any]:
    axes = list(np.ravel(given))
    if not all(isinstance(ax, Axes) for ax in axes):
        raise ProblemError(f"`ax` takes matplotlib axes, not a {type(given).__name__}.")
    if len(axes) != len(panels):
        raise ProblemError(
            f"This needs {len(panels)} axes, one for each part, but it was given {len(axes)}."
        )
    for panel, ax in zip(panels, axes, strict=True):
        if panel.is_3d != (ax.name == "3d"):
            kind = 'with projection="3d"' if panel.is_3d else "that are flat"
            raise ProblemError(f"This picture needs axes {kind}.")
    return axes
