"""A semilinear heat equation with a known solution.

    ∂ₜu − Δu + u² = f in (0,π)² × (0,1],   u = 0 on the boundary,   u(0) = s = sin x sin y

The source is such that u = exp(t − t²) s. After example 5.2.5 of DOpElib's manual.
"""

from dolfinx import fem
from ufl import pi

import fe_opt as fo
from fe_opt.forms.heat import CENTRE, semilinear_heat, sine_mode
from fe_opt.forms.norms import l2_norm
from fe_opt.forms.stepping import Scheme, coarseness, even_times
from fe_opt.meshes.box import unit_box


def build(
    refine: int = 0,
    steps: int = 50,
    scheme: Scheme = "backward-euler",
    degree: int = 1,
    project_initial: bool = False,
) -> fo.Problem:
    if degree < 1:
        raise fo.ProblemError(f"degree must be positive, not {degree}.")
    mesh = unit_box(2, 16, refine=refine, length=pi).mesh
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)), name="temperature")
    pde, exact = semilinear_heat(
        u,
        times=even_times(steps),
        initial=sine_mode(mesh),
        project_initial=project_initial,
        scheme=scheme,
    )
    centre, error = fo.point_value(u, CENTRE), l2_norm(u - exact)

    tolerance = 1e-2 * coarseness(refine, steps, 50)
    one = fo.Reference(1.0, rtol=tolerance, source="exact")
    return fo.Problem(
        pde,
        series={"centre_value": centre, "l2_error": error},
        quantities={"start_value": fo.at_time(centre, 0), "end_value": centre, "l2_error": error},
        references={
            "start_value": one,
            "end_value": one,
            "l2_error": fo.Reference(below=tolerance * pi / 2, source="exact, with ‖u‖ = π/2"),
        },
    )
