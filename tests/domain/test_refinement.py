"""Refinement: sizes and tags are kept, meshes conform, and ranks make no difference."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import WORLD, square
from mesh_files import UCD, read

import fe_opt as fo
from fe_opt.domain.formats.gmsh_writer import as_gmsh
from fe_opt.domain.gather import gather
from fe_opt.domain.nesting import Nesting
from fe_opt.meshes.box import unit_box
from fe_opt.meshes.discs import unit_disc


def cells(domain):
    return domain.mesh.topology.index_map(domain.mesh.topology.dim).size_global


def size(measure):
    return fo.evaluate(1 * measure)


def near_origin(x):
    return x[0] + x[1] + x[2] < 0.8


def written_and_read(domain, folder):
    whole = gather(domain)
    return read(folder, WORLD.bcast(whole and as_gmsh(whole)), "again.msh")


@pytest.mark.three_ranks
@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("how", ["cubes", "simplices", "locally", "split"])
def test_a_box_keeps_its_sides_and_gets_no_others(dimension, how, shared_path):
    coarse = unit_box(dimension, 3, cell="cube" if how in ("cubes", "split") else "simplex")
    if how == "locally":
        fine = fo.refine(fo.refine(coarse, near_origin), near_origin)
        assert cells(coarse) < cells(fine) < 4**dimension * cells(coarse)
    elif how == "split":
        fine = fo.to_simplices(coarse)
        assert cells(fine) == (1, 4, 24)[dimension - 1] * cells(coarse)
    else:
        fine = fo.refine(coarse)
        assert cells(fine) == 2**dimension * cells(coarse)
    fine = written_and_read(fine, shared_path)
    x = ufl.SpatialCoordinate(fine.mesh)
    # A hanging node would leave facets with one cell, which count as boundary.
    assert (size(fine.dx()), size(fine.ds())) == pytest.approx((1, 2 * dimension))
    assert fo.evaluate(x[0] * fine.ds("right")) == pytest.approx(1)


def test_regions_and_inner_facets_keep_their_tags_and_the_ranks_their_balance():
    domain = square(4)
    for _ in range(4):
        domain = fo.refine(domain, lambda x: np.hypot(x[0] - 0.4, x[1] - 0.1) < 0.2)
    assert [size(domain.dx("west")), size(domain.dS("middle"))] == pytest.approx([0.5, 1])
    shares = WORLD.allgather(domain.mesh.topology.index_map(2).size_local)
    assert max(shares) < 1.15 * min(shares)


def test_the_mesh_does_not_depend_on_the_ranks():
    wholes = [
        gather(fo.refine(fo.refine(unit_box(3, 2, cell="simplex", comm=comm), near_origin)))
        for comm in (WORLD, MPI.COMM_SELF)
    ]
    shared = WORLD.bcast(wholes[0])
    assert np.array_equal(shared.points[shared.cells], wholes[1].points[wholes[1].cells])


def test_meshes_from_one_root_are_nested():
    root = fo.to_simplices(unit_disc(refine=-3, order=1))
    root.curves.clear()
    one = fo.refine(fo.refine(root, lambda x: x[0] > 0), lambda x: x[1] > 0.2)
    other = fo.refine(fo.refine(root, lambda x: x[1] < 0.3), lambda x: x[0] < 0.1)
    assert Nesting(one.mesh, other.mesh).is_split


@pytest.mark.parametrize(("order", "rate"), [(1, 2), (2, 4)])
def test_new_nodes_move_onto_the_circle(order, rate, shared_path):
    coarse = fo.to_simplices(unit_disc(refine=-1, order=order))
    fine = written_and_read(fo.refine(coarse, lambda x: True), shared_path)
    errors = [np.pi - size(each.dx(degree=4)) for each in (coarse, fine)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(rate, abs=0.1)


def test_curved_cells_keep_their_shape_where_the_curve_is_unknown():
    coarse = unit_disc(refine=-2)
    coarse.curves.clear()
    assert size(fo.refine(coarse).dx()) == pytest.approx(size(coarse.dx()), rel=1e-13)


def test_a_slit_stays_open_and_tag_zero_survives(shared_path):
    slit = UCD.replace("6 6 0", "7 5 0").replace("5 3 2 0\n", "5 3 2 0\n6 1 2 0\n")
    slit = slit.replace("1 2 5 4", "1 2 5 6").replace("3 80 line 1 4\n", "")
    fine = written_and_read(fo.refine(read(shared_path, slit)), shared_path)
    assert [size(fine.ds()), size(fine.ds(0)), size(fine.dx(0))] == pytest.approx([14, 2, 2])


def test_faulty_requests_are_refused():
    triangles, wrong, broken = (square(2) for _ in range(3))
    wrong.curves["top"] = lambda x: x * np.array([[1], [-1], [1]])
    broken.curves["top"] = lambda x: 0
    faults = {
        "to_simplices": lambda: fo.refine(square(2, "quadrilateral"), near_origin),
        "Expected a Domain": lambda: fo.refine(triangles.mesh),
        "cells to refine": lambda: fo.refine(triangles, [10**6]),
        "folds a cell": lambda: fo.refine(wrong),
        "A curve must take": lambda: fo.refine(broken),
    }
    for cause, fault in faults.items():
        with pytest.raises(fo.ProblemError, match=cause):
            fault()
