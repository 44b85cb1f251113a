"""The steel cantilever of a given mass whose lowest frequency is highest, in SI units.

    maximise √λ/2π   subject to   (EI w″)″ = λρbh w,   I = bh³/12,   mass ≤ ρbLH,   H/4 ≤ h ≤ 2H

The beam is 1 m long and 30 mm wide, and its depth h, which is constant on each cell, starts at
H = 20 mm. The bending moment m = EI w″ is a second unknown, which has no mass.
"""

import math

import ufl
from dolfinx import fem
from ufl import dx

import fe_opt as fo
from fe_opt.meshes.box import unit_box

YOUNG, DENSITY, LENGTH, WIDTH, DEPTH = 2.1e11, 7850.0, 1.0, 0.03, 0.02
MASS = DENSITY * WIDTH * DEPTH * LENGTH
#: In hertz, for the uniform beam. The number is the first root of cos x·cosh x = −1.
UNIFORM = (1.875104068712 / LENGTH) ** 2 * DEPTH * math.sqrt(YOUNG / DENSITY / 12) / math.tau
#: By `refine`: the best that SciPy's SLSQP finds, with exact transfer matrices for the cells.
HIGHEST = {0: 44.117916, 1: 44.257571, 2: 44.292725}


def build(refine: int = 0, method: str = "auto") -> fo.Problem:
    domain = unit_box(1, 20, refine=refine, length=LENGTH)
    V = fem.functionspace(domain.mesh, ("Lagrange", 3))
    M = V.clone()
    w, m = fem.Function(V, name="deflection"), fem.Function(M, name="moment")
    v, n = ufl.TestFunction(V), ufl.TestFunction(M)
    h = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)), name="depth")
    h.x.array[:] = DEPTH
    eigenvalue = fem.Constant(domain.mesh, 0.0)

    line_mass, rigidity = DENSITY * WIDTH * h, YOUNG * WIDTH * h**3 / 12
    balance = (m.dx(0) * v.dx(0) + eigenvalue * line_mass * w * v) * dx
    curvature = (w.dx(0) * n.dx(0) + m * n / rigidity) * dx
    bcs = [
        fo.Dirichlet(V, 0.0, on=domain.boundary("left")),
        fo.Dirichlet(M, 0.0, on=domain.boundary("right")),
    ]
    vibration = fo.Eigenproblem([balance, curvature], [w, m], eigenvalue, bcs)
    frequency, mass = fo.Functional(ufl.sqrt(eigenvalue) / math.tau), fo.Functional(line_mass * dx)

    highest, rtol = HIGHEST[min(max(refine, 0), 2)], 1e-6 if refine in HIGHEST else 5e-2
    return fo.Problem(
        fo.ReducedFunctional(
            -frequency, vibration, fo.Control(h, lower=DEPTH / 4, upper=2 * DEPTH)
        ),
        method=method,
        constraints=[mass <= MASS],
        quantities={"frequency": frequency, "mass": mass},
        references={
            "initial_objective": fo.Reference(-UNIFORM, rtol=1e-7, source="exact"),
            "frequency": fo.Reference(highest, rtol=rtol, source="transfer matrices"),
            "mass": fo.Reference(MASS, rtol=1e-6, source="the constraint is active"),
        },
    )
