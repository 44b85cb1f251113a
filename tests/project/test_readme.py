"""The README's example, on its own mesh and on a 3D one, checked with DOLFINx alone."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import ufl
from cases import WORLD, distance, integral
from dolfinx import fem, la
from dolfinx.fem.petsc import LinearProblem

ROOT = Path(__file__).parents[2]
[EXAMPLE] = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)


def write_block(path):
    import gmsh

    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.2)
        occ = gmsh.model.occ
        parts, _ = occ.fragment(
            [(3, occ.addBox(0, 0, 0, 2, 1, 1))], [(3, occ.addSphere(1, 0.5, 0.5, 0.3))]
        )
        occ.synchronize()
        inner, outer = sorted(parts, key=lambda part: occ.getMass(*part))
        gmsh.model.addPhysicalGroup(3, [inner[1]], name="sensor")
        gmsh.model.addPhysicalGroup(3, [outer[1]], name="block")
        rim = [tag for _, tag in gmsh.model.getBoundary(parts, oriented=False)]
        gmsh.model.addPhysicalGroup(2, rim, name="rim")
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def owned_entries(form):
    vector = fem.assemble_vector(fem.form(form))
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local].copy()


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_example_meets_its_optimality_conditions(dimension, shared_path, monkeypatch):
    assert len(EXAMPLE.splitlines()) <= 20
    if WORLD.rank == 0:
        (shared_path / "meshes").mkdir()
        if dimension == 3:
            write_block(shared_path / "meshes/plate.msh")
        else:
            shutil.copy(ROOT / "meshes/plate.msh", shared_path / "meshes")
    monkeypatch.chdir(shared_path)
    names = {}
    exec(EXAMPLE, names)
    domain, V, u, q, v, F, J = (names[name] for name in ("domain", "V", "u", "q", "v", "F", "J"))
    assert domain.mesh.topology.dim == dimension
    assert names["result"].converged
    assert (shared_path / "heating.png").exists()
    assert names["result"].value == pytest.approx(integral(J))

    rim = fem.locate_dofs_topological(V, dimension - 1, domain.boundary("rim").facets)
    residual = owned_entries(F)
    residual[rim[rim < len(residual)]] = 0
    assert distance(residual) < 1e-12
    adjoint = LinearProblem(
        ufl.derivative(F, u),
        (u - 1) * v * domain.dx("sensor"),
        bcs=[fem.dirichletbc(0.0, rim, V)],
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        },
        petsc_options_prefix="readme_",
    ).solve()
    derivative, volumes = (
        owned_entries((1e-6 * q + adjoint) * v * ufl.dx),
        owned_entries(v * ufl.dx),
    )
    values = q.x.array[: len(derivative)]
    assert distance(values) == 25
    assert distance(values, np.clip(values, 0, 25)) == 0
    is_held = np.where(derivative > 0, values < 1e-4, values > 25 - 1e-4)
    gradient_norm = WORLD.allreduce((derivative**2 / volumes)[~is_held].sum()) ** 0.5
    assert gradient_norm < 2e-6 * names["result"].history[0]["gradient_norm"]
