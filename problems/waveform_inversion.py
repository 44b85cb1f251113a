"""Full waveform inversion: a buried disc, from the sound of shots in two wells.

    minimise Σ_shots ½ Σ (p − d)² / Σ d² + (α/2) ‖∇c‖² / c₀²
    subject to   p_tt / c² − Δp = a Ricker wavelet at the shot

The ground is 1 km square, with c₀ = 2000 m/s, and 2200 m/s in the disc. Receivers line its surface;
the other sides absorb. The traces d are simulated on the same mesh. Central differences with a
lumped mass need no factorisation.
"""

import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import fe_opt as fo
from fe_opt.forms.stepping import Store
from fe_opt.meshes.box import unit_box

SIDE, SPEED, FREQUENCY = 1000.0, 2000.0, 5.0
CENTRE, RADIUS, CONTRAST = (450.0, 600.0), 150.0, 200.0
RECEIVERS = np.stack([np.linspace(20, 980, 25), np.full(25, SIDE)], axis=1)


def build(
    refine: int = 0,
    shots: int = 8,
    alpha: float = 1e-2,
    store: Store = "memory",
    method: str = "lbfgs",
) -> fo.Problem:
    if shots < 2 or alpha <= 0:
        raise fo.ProblemError("There must be at least 2 shots, and alpha must be positive.")
    domain = unit_box(2, 32, refine=refine, cell="simplex")
    mesh = domain.mesh
    mesh.geometry.x[:] *= SIDE
    V = fem.functionspace(mesh, ("Lagrange", 1))
    p, c, v = fem.Function(V, name="pressure"), fem.Function(V, name="speed"), ufl.TestFunction(V)
    x, t = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 0.0)

    times = np.linspace(0, 0.9, round(112 * 2.0**refine) + 1)
    phase = (np.pi * (FREQUENCY * times - 1)) ** 2
    wavelet = fo.TimeSeries(times, (1 - 2 * phase) * np.exp(-phase), t)
    fires = fem.Constant(mesh, np.eye(shots)[0])
    F = fo.Dt(fo.Dt(p)) / c**2 * v * dx(scheme="vertex") + inner(grad(p), grad(v)) * dx
    F += fo.Dt(p) / SPEED * v * domain.ds("left", "right", "bottom")(scheme="vertex")
    for shot, height in enumerate(np.linspace(100, 500, shots)):
        F -= fo.point_value(fires[shot] * wavelet * v, (900 if shot % 2 else 100, height))
    pde = fo.TransientPDE(
        F, p, times=times, time=t, initial=0, scheme="central-difference", store=store
    )

    c.interpolate(lambda x: SPEED + CONTRAST * (np.hypot(*(x[:2].T - CENTRE).T) < RADIUS))
    heard, traces = fo.point_value(p, RECEIVERS), []
    for fires.value in np.eye(shots):
        traces.append([fo.evaluate(heard) for _ in pde.steps()])
    c.x.array[:] = SPEED

    weight = 1 / np.square(traces).sum()
    misfits = [fo.point_misfit(p, RECEIVERS, d, weights=weight, times=times) for d in traces]
    misfit = fo.Scenarios({fires: np.eye(shots)}).sum(misfits)
    J = misfit + fem.Constant(mesh, alpha / SPEED**2 / 2) * inner(grad(c), grad(c)) * dx

    # Waves blur the disc's rim, but keep its place and its total excess of speed.
    found = ufl.conditional(c > SPEED + CONTRAST / 2, 1.0, 0.0) * ufl.as_vector([1, *x])
    area, *moments = (fo.Functional(each * dx(degree=4)) for each in found)
    excess = fo.Functional((c - SPEED) * dx)
    source = "the disc that made the data"
    return fo.Problem(
        fo.ReducedFunctional(J, pde, fo.Control(c, lower=1600, upper=2400)),
        method=method,
        options={"ftol": 0.3},
        quantities={
            "disc_x": moments[0] / area,
            "disc_y": moments[1] / area,
            "disc_radius": (excess / (np.pi * CONTRAST)) ** 0.5,
        },
        references={
            "disc_x": fo.Reference(CENTRE[0], atol=RADIUS / 5, source=source),
            "disc_y": fo.Reference(CENTRE[1], atol=RADIUS / 5, source=source),
            "disc_radius": fo.Reference(RADIUS, rtol=0.2, source=source),
        },
    )
