"""Fields on disk: any element, any partition, and files that cannot serve."""

import json
import random
import zipfile
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import WORLD, distance, field, lagrange, square
from dolfinx import fem, mesh

import fe_opt as fo
from fe_opt.parallel import on_root

SAMPLES = Path(__file__).parent / "samples"


def shuffled_cube(cell, comm, seed):
    """Its cells face every way, and the seed changes their order, as another partition would."""
    plain = mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 1, mesh.CellType[cell])
    cells, points = plain.geometry.dofmaps[0].astype(np.int64), plain.geometry.x
    if cell == "tetrahedron":
        cells = np.random.default_rng(0).permuted(cells, axis=1)
    cells = np.random.default_rng(seed).permutation(cells)
    count = None if comm.rank == 0 else 0
    domain = ufl.Mesh(basix.ufl.element("P", cell, 1, shape=(3,)))
    return mesh.create_mesh(comm, cells[:count], domain, points[:count])


def random_element(generator, cell):
    def one():
        family, degree = generator.choice(["P", "DG", "N1curl", "RT"]), generator.randint(1, 3)
        shapes = [None, (2,), (2, 2)] if family in ("P", "DG") else [None]
        return basix.ufl.element(family, cell, degree, shape=generator.choice(shapes))

    return basix.ufl.mixed_element([one(), one()]) if generator.random() < 0.4 else one()


def fill(function):
    for part in map(function.sub, range(2)) if function.ufl_element().is_mixed else [function]:
        waves = np.arange(1, 1 + np.prod(part.ufl_shape, dtype=int))[:, None]
        part.interpolate(lambda x, k=waves: np.sin(k * x[0] + 2 * x[1] - x[2] / k))
    function.x.scatter_forward()
    return function


@pytest.mark.three_ranks
@pytest.mark.parametrize("seed", range(12))
def test_a_random_element_comes_back_on_another_partition(shared_path, seed):
    generator = random.Random(seed)
    cell = generator.choice(["tetrahedron", "hexahedron"])
    element = random_element(generator, cell)
    spaces = [
        fem.functionspace(shuffled_cube(cell, c, s), element)
        for s, c in enumerate((WORLD, MPI.COMM_SELF))
    ]
    for source, target in (spaces, spaces[::-1]):
        path = shared_path / f"{source is spaces[0]}-{0 if source is spaces[0] else WORLD.rank}.zip"
        fo.save(path, {"f": fill(field(source))})
        WORLD.barrier()
        found = field(target)
        fo.load(shared_path / f"{source is spaces[0]}-0.zip", {"f": found})
        assert distance(found.x.array, fill(field(target)).x.array) < 1e-12


def special_fields(comm):
    domain = square(3, comm=comm)
    grid, cell = domain.mesh, "triangle"
    elements = {
        "real": basix.ufl.real_element(cell, (2,)),
        "quadrature": basix.ufl.quadrature_element(cell, degree=2),
        "symmetric": basix.ufl.element("P", cell, 2, shape=(2, 2), symmetry=True),
    }
    fields = {name: field(fem.functionspace(grid, element)) for name, element in elements.items()}
    fields |= {
        tag: field(fem.functionspace(domain.submesh(tag), ("DG", 2))) for tag in ("east", "top")
    }
    return fields | {"constant": fem.Constant(grid, np.zeros((2, 2)))}


def positions(name, function):
    if name in ("real", "constant"):
        return np.arange(1.0, 1 + np.prod(function.ufl_shape)).reshape(function.ufl_shape)
    x = function.function_space.tabulate_dof_coordinates()
    return np.add.outer(x[:, 0] + 7 * x[:, 1], np.arange(function.function_space.dofmap.bs)).ravel()


def test_submeshes_constants_and_odd_elements(shared_path):
    saved, loaded = special_fields(WORLD), special_fields(MPI.COMM_SELF)
    for name, each in saved.items():
        (each.value if name == "constant" else each.x.array)[:] = positions(name, each)
    fo.save(shared_path / "all.zip", saved)
    fo.load(shared_path / "all.zip", loaded)
    for name, each in loaded.items():
        assert (each.value if name == "constant" else each.x.array) == pytest.approx(
            positions(name, each)
        )


def sample_fields():
    grid = square(2).mesh
    flux = field(fem.functionspace(grid, ("RT", 2)), name="flux")
    return [field(lagrange(grid, 3), name="température"), flux]


def test_the_sample_of_format_1_opens():
    loaded = sample_fields()
    fo.load(SAMPLES / "fields-1.zip", loaded)
    for found, expected in zip(loaded, map(fill, sample_fields()), strict=True):
        assert distance(found.x.array, expected.x.array) < 1e-13


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def newer(members):
    members["manifest.json"] = json.dumps(json.loads(members["manifest.json"]) | {"format": 2})


def pickled(members):
    members["0.npy"] = members["0.npy"].replace(b"'<f8'", b"'|O' ")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-30]), "damaged"),
        (
            lambda path: path.write_bytes(path.read_bytes().replace(b"\xf0?", b"\xf1?", 1)),
            "damaged.*CRC",
        ),
        (lambda path: rewritten(path, newer), "format 2"),
        (lambda path: rewritten(path, pickled), "not what its header says"),
        (Path.unlink, "no such file"),
    ],
)
def test_a_spoilt_file_is_refused_by_name(shared_path, spoil, cause):
    u, path = field(lagrange(square().mesh), 1.0, "u"), shared_path / "u.zip"
    fo.save(path, u)
    on_root(WORLD, lambda: spoil(path))
    with pytest.raises(fo.InputError, match=rf"u\.zip: .*{cause}"):
        fo.load(path, u)


def test_nothing_is_changed_or_lost_by_a_mistake(shared_path):
    grid, path = square().mesh, shared_path / "u.zip"
    u, v = field(lagrange(grid), 1.0, "u"), field(lagrange(grid), 2.0, "v")
    fo.save(path, [u, v])
    others = {
        "another element": field(lagrange(grid, 2)),
        "another mesh: it has 25 dofs, not 36": field(lagrange(square(5).mesh)),
        "nodes lie elsewhere": field(lagrange(square(grading=1.001).mesh)),
        "is a Function there": fem.Constant(grid, 0.0),
    }
    for cause, other in others.items():
        with pytest.raises(fo.InputError, match=cause):
            fo.load(path, {"u": v, "v": other})
    with pytest.raises(fo.InputError, match="Available: 'u', 'v'"):
        fo.load(path, {"w": u})
    with pytest.raises(fo.InputError, match="overwrite=True"):
        fo.save(path, u)
    with pytest.raises(fo.ProblemError, match="same name"):
        fo.save(shared_path / "two.zip", [u, u])
    assert distance(v.x.array, 2.0) == 0
