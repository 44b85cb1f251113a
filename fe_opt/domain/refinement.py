"""Finer domains. They are made on rank 0, so they do not depend on the number of ranks."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from fe_opt.domain import children
from fe_opt.domain.build import distribute
from fe_opt.domain.domain import Domain, tag_tables
from fe_opt.domain.entities import count, everywhere
from fe_opt.domain.gather import gather, gather_cell_values
from fe_opt.domain.limits import require_room
from fe_opt.domain.orientation import was_oriented
from fe_opt.domain.periodicity import as_shift
from fe_opt.domain.reference_cell import cell_midpoints
from fe_opt.domain.subdivision import subdivide
from fe_opt.domain.whole_mesh import WholeMesh
from fe_opt.errors import ProblemError
from fe_opt.interrupts import interruptible
from fe_opt.parallel import Array, Flags, fail_together, on_root


@interruptible
def refine(
    domain: Domain,
    cells: ArrayLike | Callable[[Array], ArrayLike] | None = None,
    *,
    periodic: Sequence[ArrayLike] = (),
) -> Domain:
    """A domain in which the edges of some cells are halved, spread evenly over the ranks.

    Tags, names and curved cells are kept, and new nodes move onto `domain.curves`. Collective.

    Args:
        domain: It is left as it is.
        cells: None to divide every cell into 2, 4 or 8. Or simplices to bisect: this rank's
            indices, a flag for each, or a marker `x -> bool` of midpoints. All meshes that are
            bisected from the same one are nested.
        periodic: The shifts of `Periodic` conditions, whose sides are then refined alike.
    """
    mesh, marked = _checked(domain).mesh, _as_flags(domain, cells)
    require_room(2**mesh.topology.dim * mesh.comm.allreduce(int(marked.sum())))
    shifts = np.array([as_shift(shift, mesh.geometry.dim) for shift in periodic])
    if cells is None:
        return _divided(domain, children.halved)
    require_local_refinement(domain)
    flags = np.asarray(gather_cell_values(domain, marked))
    return _divided(domain, lambda whole: children.bisected(whole, flags, shifts))


@interruptible
def to_simplices(domain: Domain) -> Domain:
    """The domain with each quadrilateral as 4 triangles, or hexahedron as 24 tetrahedra.

    Those can be refined locally. A domain of simplices is returned as it is. Collective.
    """
    if _checked(domain).mesh.ufl_cell().is_simplex:
        return domain
    return _divided(domain, children.simplices)


def require_local_refinement(domain: Domain) -> None:
    """Refuse cells whose local refinement would leave hanging nodes."""
    if not _checked(domain).mesh.ufl_cell().is_simplex:
        raise ProblemError(
            f"Cells of type {domain.mesh.topology.cell_name()} can only be refined everywhere. "
            "To refine locally, split them first: domain = fo.to_simplices(domain)."
        )


def _divided(domain: Domain, divide: Callable[[WholeMesh], children.Children]) -> Domain:
    curves = {
        v: curve
        for tag, curve in domain.curves.items()
        for v in tag_tables(domain)[1].values([tag])
    }
    whole = gather(domain)

    def make() -> WholeMesh:
        assert whole is not None
        return subdivide(whole, divide(whole), curves)

    comm, orient = domain.mesh.comm, was_oriented(domain.mesh.ufl_domain())
    fine = distribute(on_root(comm, make), comm, orient=orient)
    fine.curves.update(domain.curves)
    return fine


def _checked(domain: Domain) -> Domain:
    if not isinstance(domain, Domain):
        raise ProblemError(
            f"Expected a Domain, not a {type(domain).__name__}. fo.Domain(mesh) wraps a mesh."
        )
    return domain


def _as_flags(domain: Domain, cells: object) -> Flags:
    mesh = domain.mesh
    owned = everywhere(mesh, mesh.topology.dim, ghosts=False)
    flags = np.full(count(mesh, mesh.topology.dim), cells is None)
    with fail_together(mesh.comm):
        try:
            if callable(cells):
                x = cell_midpoints(mesh, owned).T
                flags[owned] = cells(np.pad(x, ((0, 3 - len(x)), (0, 0))))
            elif cells is not None and (given := np.asarray(cells)).size:
                is_of_owned = given.dtype == bool and len(given) == len(owned)
                flags[np.flatnonzero(given) if is_of_owned else given] = True
        except Exception as error:
            raise ProblemError(
                "The cells to refine are this rank's indices, a flag for each, or a marker of "
                f"coordinates of shape (3, n): {error!r}"
            ) from error
    return flags[owned]
