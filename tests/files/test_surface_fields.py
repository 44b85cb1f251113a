"""Fields on surfaces whose files wind their cells both ways."""

from pathlib import Path

import basix.ufl
import meshio
import numpy as np
import pytest
from cases import WORLD, distance, field, lagrange
from dolfinx import fem
from dolfinx.fem.petsc import discrete_gradient

import fe_opt as fo

# Commit 1ee044c wrote this on one rank, by fo.save(SAMPLE, filled(all_fields(folder))).
SAMPLE = Path(__file__).parent / "samples" / "surface-fields-1.zip"
# The nodes of a grid of 3 by 3 for a cell, and the order that mirrors them.
CELLS = {
    "triangle": ([[0, 2, 8], [0, 8, 6]], [0, 2, 1]),
    "triangle6": ([[0, 2, 8, 1, 5, 4], [0, 8, 6, 4, 7, 3]], [0, 2, 1, 5, 4, 3]),
    "quad": ([[0, 2, 8, 6]], [0, 3, 2, 1]),
}


def roof(folder, kind, **options):
    """Three panels in a row. The last is wound the other way, and the last two are tagged 2."""
    x, y = np.repeat(np.arange(7.0), 3) / 2, np.tile([0, 0.5, 1], 7)
    panel, mirrored = CELLS[kind]
    cells = 6 * np.arange(3)[:, None, None] + panel
    cells[2] = cells[2][:, mirrored]
    if WORLD.rank == 0:
        meshio.write_points_cells(
            folder / "roof.vtu",
            np.column_stack([x, y, x * (3 - x) / 4]),
            [(kind, np.vstack(cells))],
            cell_data={"tags": [np.repeat([1, 2, 2], len(panel))]},
        )
    return fo.read_mesh(folder / "roof.vtu", **options)


def fields_on(grid):
    cell, legendre = grid.basix_cell(), basix.LagrangeVariant.legendre
    lopsided = {"points": np.array([[0.1, 0.3], [0.6, 0.2]]), "weights": np.full(2, 0.25)}
    elements = {
        "nodal": basix.ufl.element("P", cell, 3),
        "curl": basix.ufl.element("N1curl", cell, 2),
        "legendre": basix.ufl.element("DG", cell, 1, lagrange_variant=legendre),
        "quadrature": basix.ufl.quadrature_element(cell, **lopsided),
    }
    elements["mixed"] = basix.ufl.mixed_element([elements["legendre"], elements["nodal"]])
    return {name: field(fem.functionspace(grid, each)) for name, each in elements.items()}


def all_fields(folder):
    flat, curved, quads = (roof(folder, kind) for kind in CELLS)
    grids = {
        "triangles": flat.mesh,
        "curved": curved.mesh,
        "quadrilaterals": quads.mesh,
        "submesh": flat.submesh(2),
        "halved": fo.refine(quads).mesh,
        "bisected": fo.refine(flat, lambda x: x[0] > 2.5).mesh,
        "split": fo.to_simplices(quads).mesh,
    }
    return {f"{a} {b}": f for a, grid in grids.items() for b, f in fields_on(grid).items()}


def wave(x):
    return np.sin(x[0] + 2 * x[1] - x[2])


def filled(fields):
    for name, each in fields.items():
        if name.endswith("curl"):  # DOLFINx cannot interpolate vectors into it on a surface.
            potential = field(lagrange(each.function_space.mesh, 2), wave)
            gradient = discrete_gradient(potential.function_space, each.function_space)
            gradient.assemble()
            gradient.mult(potential.x.petsc_vec, each.x.petsc_vec)
            gradient.destroy()
        else:
            for part in map(each.sub, range(2)) if name.endswith("mixed") else [each]:
                part.interpolate(wave)
        each.x.scatter_forward()
    return fields


def test_the_sample_of_format_1_opens_with_its_values(shared_path):
    loaded = all_fields(shared_path)
    fo.load(SAMPLE, loaded)
    expected = filled({name: field(each.function_space) for name, each in loaded.items()})
    for name, each in loaded.items():
        assert distance(each.x.array, expected[name].x.array) < 1e-12, name


@pytest.mark.parametrize("orient", [False, True])
@pytest.mark.parametrize(
    "derive", [lambda d: d.mesh, lambda d: d.submesh(2), lambda d: fo.refine(d).mesh]
)
def test_only_point_values_load_on_the_other_winding(shared_path, derive, orient):
    saved, same, other = (
        fields_on(derive(roof(shared_path, "triangle", orient=each)))
        for each in (orient, orient, not orient)
    )
    fo.save(path := shared_path / "roof.zip", filled(saved))
    fo.load(path, same)
    assert all(distance(same[name].x.array, saved[name].x.array) < 1e-12 for name in saved)
    for name in ("curl", "legendre", "mixed"):
        with pytest.raises(fo.InputError, match=f"read with orient={orient}"):
            fo.load(path, {name: other[name]})
    with pytest.raises(fo.InputError, match="nodes lie elsewhere"):
        fo.load(path, {"quadrature": other["quadrature"]})
    fo.load(path, {"nodal": other["nodal"]})
    found = other["nodal"].x.array.copy()
    assert distance(found, filled(other)["nodal"].x.array) < 1e-12
