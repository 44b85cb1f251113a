"""One call to draw whatever fe_opt works with."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from fe_opt.adaptivity.estimate import Estimate
from fe_opt.adaptivity.loop import Adaptation
from fe_opt.domain.domain import Domain
from fe_opt.interrupts import interruptible
from fe_opt.optimize.result import Result
from fe_opt.parallel import on_root
from fe_opt.reduced.taylor import TaylorResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@interruptible
def plot(
    subject: Expr | Domain | Mesh | Result | TaylorResult | Adaptation | Estimate,
    ax: Axes | Sequence[Axes] | None = None,
    *,
    title: str | None = None,
    slice_at: tuple[str, float] | None = None,
    path: str | os.PathLike[str] | None = None,
) -> Axes | list[Axes] | None:
    """Draw on matplotlib axes. It needs no display. Collective: rank 0 draws.

    A vector or tensor is shown by its magnitude, in a plane with arrows, and on a line by its
    components. A solid is shown by its surface. Each part of a mixed function has its own axes.
    What `minimize` and `taylor_test` return is drawn by rank 0 of the job, without the others.

    Args:
        subject: A Function or UFL expression; a `Domain` or a mesh; or what `minimize`,
            `taylor_test`, `adapt` or `estimate_error` returned.
        ax: The axes to draw on, or a list with one for each part. By default a new figure is made,
            which pyplot shows unless there is a `path`.
        title: In place of the subject's name.
        slice_at: For a field on a solid, the plane to show, such as `("z", 0.5)`.
        path: A file to save the figure to, in the format of its ending.

    Returns:
        On rank 0 the axes, or a list of them if there are several; on other ranks None.
    """
    from fe_opt.output import panels, pictures  # matplotlib is slow to import

    comm, found = panels.panels_of(subject, slice_at)

    def draw() -> Any:
        axes: Sequence[Any] = panels.draw_panels(found, ax, title, is_shown=path is None)
        if path is not None:
            pictures.save_figure(Path(path), axes[0].get_figure())
        return axes[0] if len(axes) == 1 else list(axes)

    if comm is None:
        return draw() if MPI.COMM_WORLD.rank == 0 else None
    return on_root(comm, draw)
