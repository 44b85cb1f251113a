"""The channel of Turek and Hron's benchmark: a cylinder with an elastic flag behind it."""

import itertools
import math
from typing import Any

from mpi4py import MPI

import fe_opt as fo
from fe_opt.meshes._blocks import Circle
from fe_opt.meshes._sizes import refined
from fe_opt.meshes.generate import generate

LENGTH, HEIGHT, CYLINDER = 2.5, 0.41, Circle((0.2, 0.2), 0.05)


def flag_channel(*, refine: int = 0, comm: MPI.Comm = MPI.COMM_WORLD) -> fo.Domain:
    """(0, 2.5) × (0, 0.41) without a disc, in curved triangles that are small at the corners.

    The cell tags are `fluid`, which is the "+" side of the `interface`, and `solid`. The other
    facet tags are `inlet`, `outlet`, `cylinder` (its wetted part), `root` (of the flag), and
    `walls`, of which 0.5 < x < 0.6 are `bottom_slot` and `top_slot` instead. Collective.
    """
    scale = 32 / refined(32, refine, blocks=2)
    domain = generate(lambda model: _draw(model, scale), comm=comm, order=2)
    domain.curves |= dict.fromkeys(("cylinder", "root"), CYLINDER.project)
    return domain


def _draw(model: Any, scale: float) -> None:
    geo = model.geo

    def points(*places: tuple[float, float, float]) -> list[int]:
        return [geo.addPoint(x, y, 0, scale * size) for x, y, size in places]

    def path(*tags: int) -> list[int]:
        return [geo.addLine(a, b) for a, b in itertools.pairwise(tags)]

    along = [(0, 0.05), (0.2, 0.035), (0.5, 0.035), (0.6, 0.035), (1.0, 0.05), (LENGTH, 0.12)]
    lower, upper = (points(*((x, y, size) for x, size in along)) for y in (0, HEIGHT))
    bottom, top = path(*lower), path(*upper)
    [inlet], [outlet] = path(upper[0], lower[0]), path(lower[-1], upper[-1])

    root_x = 0.2 + math.sqrt(CYLINDER.radius**2 - 0.01**2)
    edge = [(root_x, 0.002), (0.29, 0.012), (0.55, 0.012), (0.6, 0.002)]
    below, above = (points(*((x, y, size) for x, size in edge)) for y in (0.19, 0.21))
    interface = path(*below, *points((0.6, 0.2, 0.004)), *reversed(above))
    [centre] = points((*CYLINDER.centre, 1.0))
    wetted = [above[0], *points(*((x, y, 0.01) for x, y in CYLINDER.at((45, 180, 315)))), below[0]]
    cylinder = [geo.addCircleArc(a, centre, b) for a, b in itertools.pairwise(wetted)]
    root = geo.addCircleArc(above[0], centre, below[0])

    rim = geo.addCurveLoop([*bottom, outlet, *(-line for line in reversed(top)), inlet])
    fluid = geo.addPlaneSurface([rim, geo.addCurveLoop([*interface, *cylinder])])
    solid = geo.addPlaneSurface([geo.addCurveLoop([*interface, root])])
    geo.synchronize()
    model.addPhysicalGroup(2, [fluid], 1, name="fluid")
    model.addPhysicalGroup(2, [solid], 2, name="solid")
    slots = {"bottom_slot": [bottom.pop(2)], "top_slot": [top.pop(2)]}
    groups = {"inlet": [inlet], "outlet": [outlet], "walls": bottom + top, **slots}
    groups |= {"cylinder": cylinder, "root": [root], "interface": interface}
    for name, members in groups.items():
        model.addPhysicalGroup(1, members, name=name)
