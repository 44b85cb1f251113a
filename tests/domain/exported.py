"""Seeded, tagged meshes, written in every format by gmsh, by meshio, or as other programs do."""

import contextlib
import io
from dataclasses import dataclass

import basix
import meshio
import numpy as np
from mesh_files import gmsh_session

from fe_opt.domain.read import _describe
from fe_opt.domain.whole_mesh import assemble


@dataclass(frozen=True)
class Boxes:
    """Two boxes, `soft` and `hard`, side by side along x. The `inlet` is at x = 0."""

    dim: int
    seed: int

    @property
    def lengths(self):
        """Those of each box along x, then along y and z. Nastran's 8 letters hold them exactly."""
        return np.random.default_rng(self.seed).permutation([0.75, 1.25, 1.5, 2.0])[: self.dim + 1]

    @property
    def sizes(self):
        """Those of soft, hard and the inlet."""
        section = self.lengths[2:].prod()
        return [self.lengths[0] * section, self.lengths[1] * section, section]

    def export(self, path, *, cubes=False, order=1, **options):
        """Have gmsh write it. Tags 1, 2 and 3 are also the numbers of its entities."""
        soft, hard, *across = self.lengths
        with gmsh_session(**options) as gmsh:
            model, dim = gmsh.model, self.dim
            draw = model.occ.addRectangle if dim == 2 else model.occ.addBox
            draw(0, 0, 0, soft, *across)
            draw(soft, 0, 0, hard, *across)
            model.occ.removeAllDuplicates()
            model.occ.synchronize()
            ((_, inlet),) = model.getEntitiesInBoundingBox(-0.1, -9, -9, 0.1, 9, 9, dim - 1)
            model.addPhysicalGroup(dim, [1], 1, "soft")
            model.addPhysicalGroup(dim, [2], 2, "hard")
            model.addPhysicalGroup(dim - 1, [inlet], 3, "inlet")
            for _, curve in model.getEntities(1):
                model.mesh.setTransfiniteCurve(curve, 3 if dim == 2 else 2)
            for _, face in model.getEntities(2):
                model.mesh.setTransfiniteSurface(face)
                if cubes:
                    model.mesh.setRecombine(2, face)
            for _, volume in model.getEntities(3):
                model.mesh.setTransfiniteVolume(volume)
            model.mesh.generate(dim)
            model.mesh.setOrder(order)
            gmsh.option.setNumber("Mesh.SaveElementTagType", 2)
            gmsh.write(str(path))
        return path

    def count(self, cubes=False):
        """How many cells it has."""
        return (8 if cubes else 16) if self.dim == 2 else (2 if cubes else 12)

    def convert(self, path, format, array, *, facets=True, **options):
        """Have meshio write it, with the tags in the cell data `array`."""
        source = meshio.read(self.export(path.with_name("source.msh"), MshFileVersion=2.2), "gmsh")
        kept = [i for i, block in enumerate(source.cells) if facets or block.dim == self.dim]
        tags = [source.cell_data["gmsh:physical"][i] for i in kept]
        mesh = meshio.Mesh(
            source.points[:, : self.dim if format in ("su2", "dolfin-xml") else 3],
            [source.cells[i] for i in kept],
            cell_data={array: tags} if array else {},
        )
        if format == "med":
            mesh.cell_tags = {1: ["soft"], 2: ["hard"], 3: ["inlet"]}
        # Some of its writers print numbers by their repr.
        with (
            contextlib.redirect_stderr(io.StringIO()),
            np.printoptions(legacy="1.25" if format == "ugrid" else False),
        ):
            meshio.write(path, mesh, format, **options)
        return path


def parsed(path, **options):
    """The mesh before it is distributed, which needs no other rank and no compiler."""
    return assemble(_describe(path, options.get("format"), options.get("tags")))


def measured(mesh, tag=None, *, facets=False):
    """The size of the cells, or of the flat facets, that have a tag."""
    cell_type = basix.CellType[mesh.shape]
    if facets:
        chosen = np.isin(mesh.markers[:, 1:], mesh.facet_groups[tag])
        corners = mesh.points[mesh.cells[:, basix.topology(cell_type)[-2]][chosen]]
        edges = corners[:, 1:3] - corners[:, :1]
        sizes = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2)))
        return sizes.sum() / (2 if mesh.shape == "tetrahedron" else 1)
    element = basix.create_element(
        basix.ElementFamily.P, cell_type, mesh.degree, basix.LagrangeVariant.equispaced
    )
    points, weights = basix.make_quadrature(cell_type, 2)
    slopes = element.tabulate(1, points)[1:, :, :, 0]
    jacobians = np.einsum("dqn,cnx->cqdx", slopes, mesh.points[mesh.cells])
    densities = np.sqrt(np.linalg.det(jacobians @ jacobians.swapaxes(2, 3)))
    # All our cells are affine, so a middle node in a wrong place shows here.
    assert np.ptp(densities, axis=1).max() < 1e-6 * densities.max()
    sizes = densities @ weights
    return sizes[
        slice(None) if tag is None else np.isin(mesh.markers[:, 0], mesh.cell_groups[tag])
    ].sum()


def write_exodus(path, points, blocks, side_sets=(), node_sets=(), kind="NETCDF3_64BIT_OFFSET"):
    """Blocks are (id, name, type, nodes); the sets (id, name, ...). Everything counts from 1."""
    import netCDF4

    with netCDF4.Dataset(path, "w", format=kind) as file:

        def put(name, values, type="i4"):
            values = np.asarray(values)
            axes = [file.createDimension(f"{name}_{i}", n).name for i, n in enumerate(values.shape)]
            file.createVariable(name, type, axes)[:] = values

        file.createDimension("num_nodes", len(points))
        file.createDimension("num_dim", len(points[0]))
        file.createDimension("num_elem", sum(len(block[3]) for block in blocks))
        file.createDimension("num_el_blk", len(blocks))
        for axis, values in zip("xyz", np.transpose(points), strict=False):
            put(f"coord{axis}", values, "f8")
        for prefix, listed in (("eb", blocks), ("ss", side_sets), ("ns", node_sets)):
            if listed:
                put(f"{prefix}_prop1", [each[0] for each in listed])
                names = np.array([each[1].encode() for each in listed], "S33")
                put(f"{prefix}_names", names.view("S1").reshape(-1, 33), "S1")
        for place, (_, _, type, nodes) in enumerate(blocks, 1):
            put(f"connect{place}", nodes)
            file[f"connect{place}"].elem_type = type
        for place, (_, _, cells, sides) in enumerate(side_sets, 1):
            put(f"elem_ss{place}", cells)
            put(f"side_ss{place}", sides)
        for place, (_, _, nodes) in enumerate(node_sets, 1):
            put(f"node_ns{place}", nodes)
    return path
