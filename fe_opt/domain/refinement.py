"""Finer domains. Their cells and nodes are the same, and numbered alike, on any number of ranks."""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from fe_opt.domain import children
from fe_opt.domain.build import distribute, from_slices
from fe_opt.domain.domain import Domain, tag_tables
from fe_opt.domain.entities import count, everywhere
from fe_opt.domain.gather import gather, gather_cell_values, to_slices
from fe_opt.domain.limits import require_room
from fe_opt.domain.orientation import was_oriented
from fe_opt.domain.periodicity import as_shift
from fe_opt.domain.reference_cell import cell_midpoints
from fe_opt.domain.subdivision import Curve, subdivide
from fe_opt.domain.whole_mesh import WholeMesh
from fe_opt.errors import ProblemError
from fe_opt.interrupts import interruptible
from fe_opt.parallel import Array, Flags, anywhere, fail_together, on_root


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
    added = 2**mesh.topology.dim * mesh.comm.allreduce(int(marked.sum()))
    machines = len(set(mesh.comm.allgather(MPI.Get_processor_name())))
    with fail_together(mesh.comm):
        require_room(added, machines if cells is None else 1)
    shifts = np.array([as_shift(shift, mesh.geometry.dim) for shift in periodic])
    if cells is None:
        return _halved(domain)
    require_local_refinement(domain)
    flags = np.asarray(gather_cell_values(domain, marked))
    return _divided_on_root(domain, lambda whole: children.bisected(whole, flags, shifts))


@interruptible
def to_simplices(domain: Domain) -> Domain:
    """The domain with each quadrilateral as 4 triangles, or hexahedron as 24 tetrahedra.

    Those can be refined locally. A domain of simplices is returned as it is. Collective.
    """
    if _checked(domain).mesh.ufl_cell().is_simplex:
        return domain
    return _divided_on_root(domain, children.simplices)


def require_local_refinement(domain: Domain) -> None:
    """Refuse cells whose local refinement would leave hanging nodes."""
    if not _checked(domain).mesh.ufl_cell().is_simplex:
        raise ProblemError(
            f"Cells of type {domain.mesh.topology.cell_name()} can only be refined everywhere. "
            "To refine locally, split them first: domain = fo.to_simplices(domain)."
        )


def _halved(domain: Domain) -> Domain:
    comm, curves, coarse = domain.mesh.comm, _curves(domain), to_slices(domain)
    with fail_together(comm):
        halves = children.halved(coarse)
    mine = subdivide(coarse, halves, curves, comm)
    del coarse, halves  # memory peaks in what follows
    # Halves wind as their parents do, so none needs turning.
    fine = from_slices(mine, comm, is_oriented=was_oriented(domain.mesh.ufl_domain()))
    fine.curves.update(domain.curves)
    return fine


def _divided_on_root(domain: Domain, divide: Callable[[WholeMesh], children.Children]) -> Domain:
    curves, whole = _curves(domain), gather(domain)

    def make() -> WholeMesh:
        assert whole is not None
        return subdivide(whole, divide(whole), curves, MPI.COMM_SELF)

    comm, orient = domain.mesh.comm, was_oriented(domain.mesh.ufl_domain())
    fine = distribute(on_root(comm, make), comm, orient=orient)
    fine.curves.update(domain.curves)
    return fine


def _curves(domain: Domain) -> dict[int, Curve]:
    """By marker value, in the order in which they move nodes."""
    comm, table = domain.mesh.comm, tag_tables(domain)[1]
    with fail_together(comm):
        curves = {v: curve for tag, curve in domain.curves.items() for v in table.values([tag])}
    # Rank 0 sets the order, since that of a set of names differs between ranks.
    values = comm.bcast([*curves])
    if anywhere(comm, set(values) != set(curves)):
        raise ProblemError("domain.curves must have the same tags on every rank.")
    return {value: curves[value] for value in values}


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
