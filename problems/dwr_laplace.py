"""A mean value along a line, to a tolerance, where the solution oscillates near a hole.

    −Δu = f in (−2,2)² without the disc of radius 0.5,   with the solution u = sin(π/r²)

The goal is the mean of u from the hole straight down to the boundary. After example 5.1.5 of
DOpElib's manual.
"""

import ufl
from dolfinx import fem

import fe_opt as fo
from fe_opt.forms.diffusion import diffusion
from fe_opt.meshes.holes import holed_square

EXACT = 0.441956231972232


def build(
    refine: int = 0,
    tolerance: float = 5e-4,
    marking: str = "bulk",
    degree: int = 1,
    max_unknowns: int = 500_000,
) -> fo.AdaptiveProblem:
    if degree < 1:
        raise fo.ProblemError(f"degree must be positive, not {degree}.")

    def state(domain: fo.Domain) -> fo.Problem:
        V = fem.functionspace(domain.mesh, ("Lagrange", degree))
        u, v = fem.Function(V, name="solution"), ufl.TestFunction(V)
        x = ufl.SpatialCoordinate(domain.mesh)
        exact = ufl.sin(ufl.pi / ufl.dot(x, x))
        F = diffusion(u, v) + ufl.div(ufl.grad(exact)) * v * domain.dx(degree=9)
        mean = ufl.avg(u) / 1.5 * domain.dS("spoke")
        return fo.Problem(fo.PDE(F, u, [fo.Dirichlet(V, exact)]), quantities={"mean_value": mean})

    return fo.AdaptiveProblem(
        state,
        holed_square(2, 0.5, 6, refine=refine, cell="simplex"),
        goal="mean_value",
        tolerance=tolerance,
        marking=marking,
        max_unknowns=max_unknowns,
        reference=EXACT,
        references={
            "mean_value": fo.Reference(EXACT, atol=1.25 * tolerance, source="exact"),
            "effectivity": fo.Reference(above=0.8, below=1.25, source="theory"),
        },
    )
