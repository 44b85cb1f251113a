"""Plane geometries made of four-sided blocks, whose sides are straight or on circles."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

import fe_opt as fo
from fe_opt.meshes._sizes import refined
from fe_opt.meshes.generate import generate

type Point = tuple[float, float]
type Block = Sequence[Point]
type Marker = Callable[[float, float], object]
type Cell = Literal["cube", "simplex"]


@dataclass(frozen=True)
class Circle:
    """A circle, which is also the marker of its points."""

    centre: Point
    radius: float

    def __call__(self, x: float, y: float) -> bool:
        return math.isclose(math.dist((x, y), self.centre), self.radius)

    def project(self, x: NDArray[np.float64]) -> NDArray[np.float64]:
        """The nearest points on it, for `Domain.curves`."""
        centre = np.reshape(self.centre, (2, 1))
        return centre + self.radius * (x[:2] - centre) / np.linalg.norm(x[:2] - centre, axis=0)

    def at(self, degrees: Iterable[float]) -> list[Point]:
        """Its points at these angles."""
        (x, y), r = self.centre, self.radius
        return [(x + r * math.cos(a), y + r * math.sin(a)) for a in map(math.radians, degrees)]


def grid(xs: Iterable[float], ys: Iterable[float]) -> list[Block]:
    """The rectangles between these coordinates, column by column."""
    spans = itertools.product(itertools.pairwise(xs), itertools.pairwise(ys))
    return [[(a, c), (b, c), (b, d), (a, d)] for (a, b), (c, d) in spans]


def ring(inner: Block, outer: Block, layers: int = 1, growth: float = 1.0) -> list[Block]:
    """The blocks between two anticlockwise paths; each layer is `growth` times the one before."""
    ends = np.cumsum([0, *growth ** np.arange(layers)])
    paths = [(1 - f) * np.array(inner) + f * np.array(outer) for f in ends / ends[-1]]
    return [
        [tuple(a[i]), tuple(b[i]), tuple(b[i + 1]), tuple(a[i + 1])]
        for a, b in itertools.pairwise(paths)
        for i in range(len(inner) - 1)
    ]


def mesh_blocks(
    regions: Mapping[str, Sequence[Block]],
    facets: Mapping[str, Marker],
    cells: int,
    *,
    refine: int = 0,
    order: int = 1,
    cell: Cell = "cube",
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> fo.Domain:
    """Divide each side of each block into `cells` · 2^`refine`. Collective.

    Args:
        regions: By the name of a cell tag, its blocks, each with anticlockwise corners.
        facets: By the name of a facet tag, a test of (x, y). A side gets the first tag whose test
            holds at both its ends; and if that test is a `Circle`, the side is an arc.
        order: That of the geometry, 1 or 2.
    """
    count = refined(cells, refine, blocks=sum(map(len, regions.values())))
    domain = generate(
        lambda model: _draw(model, regions, facets, count, cell), comm=comm, order=order
    )
    domain.curves |= {tag: test.project for tag, test in facets.items() if isinstance(test, Circle)}
    return domain


def _draw(
    model: Any,
    regions: Mapping[str, Sequence[Block]],
    facets: Mapping[str, Marker],
    cells: int,
    cell: Cell,
) -> None:
    geo = model.geo
    points: dict[Point, int] = {}
    curves: dict[tuple[int, int], int] = {}
    groups: dict[tuple[int, str], list[int]] = defaultdict(list)

    def point(place: Point) -> int:
        key = (round(place[0], 10), round(place[1], 10))
        if key not in points:
            points[key] = geo.addPoint(*place, 0)
        return points[key]

    def curve(start: Point, end: Point) -> int:
        a, b = point(start), point(end)
        if (a, b) not in curves:
            name = next((n for n, test in facets.items() if test(*start) and test(*end)), "")
            if isinstance(circle := facets.get(name), Circle):
                new = geo.addCircleArc(a, point(circle.centre), b)
            else:
                new = geo.addLine(a, b)
            curves[a, b], curves[b, a] = new, -new
            geo.mesh.setTransfiniteCurve(new, cells + 1)
            groups[1, name].append(new)
        return curves[a, b]

    for name, blocks in regions.items():
        for block in blocks:
            loop = [curve(*side) for side in itertools.pairwise([*block, block[0]])]
            groups[2, name].append(surface := geo.addPlaneSurface([geo.addCurveLoop(loop)]))
            geo.mesh.setTransfiniteSurface(surface)
            if cell == "cube":
                geo.mesh.setRecombine(2, surface)
    geo.synchronize()
    for dim, names in ((2, regions), (1, facets)):
        for number, name in enumerate(names, 1):
            if groups[dim, name]:
                model.addPhysicalGroup(dim, groups[dim, name], number, name=name)
