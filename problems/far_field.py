"""The far field of a wave that a penetrable disc scatters: a complex-valued problem.

    −Δu − k²u = (k² − κ²) exp(iκx) in |x| < 3,   ∂ₙu + iκu = 0 on the rim

κ = 2π/3, and k is √2·κ in |x| < 0.6 and κ outside. The references are Bessel series for this
truncated problem. After problem 14.1 of ETH Zürich's Numerical Methods for PDEs (2015).
"""

import math

import ufl
from dolfinx import fem

import fe_opt as fo
from fe_opt.forms.fields import far_field, helmholtz
from fe_opt.meshes.discs import scatterer_in_disc

KAPPA, INNER, OUTER = 2 * math.pi / 3, 0.6, 3.0
SIDEWAYS, AT_CENTRE = 0.327582771 + 0.006971359j, -0.329475216 - 0.601018723j
EXACT = {
    0: 0.596761445 + 0.178435253j,
    90: SIDEWAYS,
    180: 0.106270522 - 0.118107150j,
    270: SIDEWAYS,
}
CASES = [{"angle": 90.0}, {"angle": 180.0}]


def build(refine: int = 0, angle: float = 0.0) -> fo.Problem:
    domain = scatterer_in_disc(INNER, OUTER, refine=refine)
    V = fem.functionspace(domain.mesh, ("Lagrange", 2, (2,)))
    parts, x = fem.Function(V), ufl.SpatialCoordinate(domain.mesh)
    u, v = fo.as_complex(parts), fo.as_complex(ufl.TestFunction(V))

    inside, outside = domain.dx("scatterer", degree=6), domain.dx("medium", degree=6)
    F = helmholtz(u, v, 2**0.5 * KAPPA, inside) + helmholtz(u, v, KAPPA, outside)
    F += 1j * KAPPA * ufl.inner(u, v) * domain.ds("rim", degree=6)
    F -= KAPPA**2 * ufl.inner(ufl.exp(1j * KAPPA * x[0]), v) * inside

    radians = math.radians(angle)
    direction = fem.Constant(domain.mesh, [math.cos(radians), math.sin(radians)])
    cut_off = (ufl.dot(x, x) - INNER**2) / (OUTER**2 - INNER**2)
    real, imag = far_field(u, KAPPA, direction, cut_off, outside)

    exact: dict[str, float | list[float]] = {"centre_value": [AT_CENTRE.real, AT_CENTRE.imag]}
    for far in (value for at, value in EXACT.items() if at == angle % 360):
        exact |= {"far_field_real": far.real, "far_field_imag": far.imag, "far_field_abs": abs(far)}
    tolerance = 1e-5 * max(1, 16.0**-refine)
    return fo.Problem(
        fo.PDE(fo.real_part(F), parts),
        quantities={
            "far_field_real": real,
            "far_field_imag": imag,
            "far_field_abs": (real**2 + imag**2).apply(ufl.sqrt),
            "centre_value": [fo.point_value(part, (0, 0)) for part in parts],
        },
        references={k: fo.Reference(v, atol=tolerance, source="exact") for k, v in exact.items()},
        fields={"real_part": fo.real_part(u), "imaginary_part": fo.imag_part(u)},
    )
