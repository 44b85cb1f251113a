"""Uniform refinement: no rank holds the mesh, and stored fields find the numbers they rely on."""

from mpi4py import MPI

import basix.ufl
import dolfinx.mesh
import numpy as np
import pytest
import ufl
from cases import WORLD

import fe_opt as fo
from fe_opt.domain import gather as gathering
from fe_opt.meshes.box import unit_box
from fe_opt.meshes.discs import unit_disc

pytestmark = pytest.mark.three_ranks


def by_number(mesh):
    """The numbers and positions of each cell's nodes, in the order of the cells' numbers."""
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    nodes, geometry = mesh.geometry.dofmaps[0][:owned], mesh.geometry
    parts = (
        mesh.topology.original_cell_index,
        geometry.input_global_indices[nodes],
        geometry.x[nodes],
    )
    numbers, ids, x = (np.concatenate(mesh.comm.allgather(part[:owned])) for part in parts)
    assert sorted(numbers) == [*range(len(numbers))]
    return ids[np.argsort(numbers)], x[np.argsort(numbers)]


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_cells_and_nodes_have_the_numbers_that_stored_fields_rely_on(unit):
    # A strip of triangles in no order, whose every other node is unused.
    random = np.random.default_rng(1)
    points, ids = np.zeros((40, 2)), 2 * random.permutation(20)
    points[ids] = unit * np.column_stack(np.divmod(np.arange(20), 2))
    cells = ids[random.permutation(18)[:, None] + np.arange(3)]
    element = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
    mine = slice(None if WORLD.rank == 0 else 0)
    coarse = dolfinx.mesh.create_mesh(WORLD, cells[mine], element, points[mine])
    found, x = by_number(fo.refine(fo.Domain(coarse)).mesh)

    ends = cells[:, [*map(int, "000102011112021222120201")]].reshape(-1, 3, 2)
    keys = np.random.default_rng(0).integers(2**64, size=20, dtype=np.uint64)
    assert np.array_equal(found, np.unique(keys[ends // 2].sum(axis=2), return_inverse=True)[1])
    assert x[..., :2] / unit == pytest.approx(points[ends].mean(axis=2) / unit, abs=1e-13)


# One cell leaves ranks with none.
@pytest.mark.parametrize(
    ("dimension", "cell", "cells"),
    [(1, "cube", 1), (2, "cube", 1), (2, "simplex", 3), (3, "cube", 2), (3, "simplex", 1)],
)
def test_curves_that_meet_move_nodes_alike_on_any_ranks(dimension, cell, cells):
    found = []
    for comm in (WORLD, MPI.COMM_SELF):
        coarse = unit_box(dimension, cells, cell=cell, comm=comm)
        coarse.curves["right"] = lambda x: 1.01 * x
        coarse.curves["top" if dimension > 1 else "left"] = lambda x: x + 0.01
        found.append(by_number(fo.refine(coarse).mesh))
    assert all(map(np.array_equal, *found))


def test_curved_cells_follow_the_circle():
    fine = fo.refine(unit_disc(refine=-2, order=2))
    rim = dolfinx.mesh.entities_to_geometry(fine.mesh, 1, fine.boundary().facets)
    assert np.linalg.norm(fine.mesh.geometry.x[rim], axis=2) == pytest.approx(1, abs=1e-14)


def test_each_rank_makes_its_share(monkeypatch):
    coarse, create, given = unit_box(3, 6), dolfinx.mesh.create_mesh, []

    def watched(comm, cells, element, points, *rest):
        given.extend([len(cells), len(points)])
        return create(comm, cells, element, points, *rest)

    monkeypatch.setattr(dolfinx.mesh, "create_mesh", watched)
    monkeypatch.delattr(gathering, "gather_large")
    fo.refine(coarse)
    assert given == pytest.approx([12**3 / WORLD.size, 13**3 / WORLD.size], rel=0.15)


def test_a_fault_on_one_rank_is_raised_on_all():
    is_last = WORLD.rank == WORLD.size - 1  # it divides the last cell, which is at the top
    faults = {
        "A curve must take": {"top": lambda x: x * (np.nan if is_last else 1)},
        "folds a cell": {"top": lambda x: x - 2 * is_last},
        "facet tag": {"lid" if is_last else "top": lambda x: x},
    }
    if WORLD.size > 1:
        faults["same tags on every rank"] = {"top": lambda x: x} if is_last else {}
    domain = unit_box(2, 4)
    for cause, curves in faults.items():
        domain.curves = curves
        with pytest.raises(fo.ProblemError, match=cause):
            fo.refine(domain)
