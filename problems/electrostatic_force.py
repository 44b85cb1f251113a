"""The force between a wire and an eccentric pipe round it, by a surface and a volume integral.

    −Δu = 0 between them,   u = 1 on the wire,   u = 0 on the pipe

With linear elements the volume form converges at order 2, and the surface form at order 1 at best.
After problems 14.2 and 14.3 of ETH Zürich's Numerical Methods for PDEs (2015).
"""

import math

import ufl
from dolfinx import fem

import fe_opt as fo
from fe_opt.forms.diffusion import diffusion
from fe_opt.forms.fields import cut_off_force, maxwell_stress
from fe_opt.forms.norms import l2_norm
from fe_opt.meshes.discs import wire_in_pipe

FORCE = [2 * math.pi / math.log(2) ** 2, 0.0]


def build(refine: int = 0) -> fo.Problem:
    domain = wire_in_pipe(refine=refine)
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    u = fem.Function(V, name="potential")
    bcs = [fo.Dirichlet(V, 0.0), fo.Dirichlet(V, 1.0, on=domain.boundary("wire"))]
    pde = fo.PDE(diffusion(u, ufl.TestFunction(V)), u, bcs)

    (x, y), n = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh)
    exact = ufl.ln(((x + 16 / 15) ** 2 + y**2) / ((x + 1 / 15) ** 2 + y**2)) / math.log(4) - 1
    pressure, h = ufl.dot(ufl.grad(u), n) / 2, 2.0**-refine
    return fo.Problem(
        pde,
        quantities={
            "l2_error": l2_norm(u - exact),
            "force_boundary": [pressure * field * domain.ds("wire") for field in ufl.grad(u)],
            "force_volume": cut_off_force(maxwell_stress(u), exact),
            "charge": fo.reaction(pde, V, on=domain.boundary("wire")),
        },
        references={
            "force_boundary": fo.Reference(FORCE, atol=0.1 * h * FORCE[0], source="exact"),
            "force_volume": fo.Reference(FORCE, atol=0.01 * h**2 * FORCE[0], source="exact"),
            "charge": fo.Reference(2 * math.pi / math.log(2), rtol=0.01 * h**2, source="exact"),
        },
        orders={
            "l2_error": fo.Reference(2, atol=0.2, source="theory"),
            "force_volume": fo.Reference(2, atol=0.2, source="theory"),
            "charge": fo.Reference(2, atol=0.2, source="theory"),
            "force_boundary": fo.Reference(above=0.6, below=1.2, source="theory"),
        },
    )
