"""What is run, beside which rivals, and the targets."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from job import Figures, Job


@dataclass(frozen=True)
class Target:
    """A number that comes of our figures and a rival's. Without limits it is only shown."""

    text: str
    number: Callable[[Figures, Figures], float]
    least: float = -math.inf
    most: float = math.inf


@dataclass(frozen=True)
class Rival:
    """Another job, which takes turns with ours.

    Attributes:
        variants: How it differs from ours. Of several, the fastest counts.
        rtol: How closely J and the slope must agree; None if its problem is another.
    """

    label: str
    variants: tuple[dict[str, Any], ...]
    target: Target
    rtol: float | None = None


@dataclass(frozen=True)
class Case:
    job: Job
    rivals: tuple[Rival, ...] = ()
    targets: tuple[Target, ...] = ()


def _ratio(text: str, key: str, most: float, scale: float = 1) -> Target:
    return Target(
        text, lambda ours, its: scale * ours[key] / its[key] if its[key] else math.nan, most=most
    )


def _share(most: float) -> Target:
    return _ratio("fe_opt takes {:.2f}× its time", "seconds", most)


def _under(most: float, key: str = "megabytes", text: str = "{:.0f} MB") -> Target:
    return Target(text, lambda ours, _: ours[key], most=most)


def _milliseconds(text: str, key: str) -> Target:
    return Target(text, lambda ours, _: 1e3 * ours[key])


def _hand(most: float, rtol: float | None) -> Rival:
    return Rival("hand-tuned", ({"contender": "by_hand"},), _share(most), rtol)


def _hand_2d(most: float) -> Rival:
    variants = tuple({"contender": "by_hand", "package": name} for name in ("petsc", "mumps"))
    return Rival("hand-tuned", variants, _share(most), _EXACT)


def _adjoint(least: float = -math.inf, rtol: float | None = None) -> Rival:
    lead = Target(
        "fe_opt is {:.1f}× faster", lambda ours, its: its["seconds"] / ours["seconds"], least
    )
    return Rival("dolfinx-adjoint", ({"contender": "with_dolfinx_adjoint"},), lead, rtol or _EXACT)


def _two_ranks(rtol: float, least: float = 1.7) -> Rival:
    gain = Target("{:.2f}× faster", lambda one, two: one["seconds"] / two["seconds"], least)
    return Rival("fe_opt, 2 ranks", ({"ranks": 2},), gain, rtol)


def _ourselves(label: str, target: Target, **changes: Any) -> Rival:
    return Rival(f"fe_opt, {label}", (changes,), target)


def _cube(n: int, alpha: float, *rivals: Rival) -> Case:
    hand = _hand(1.3, _OPTIMUM if alpha >= 1e-6 else _FLAT_OPTIMUM)
    return Case(Job("cube", n, alpha), (hand, *rivals), (_under(2500),) if n == 99 else ())


# Factorisations, or Krylov solves to 1e-10 on problems of moderate condition.
_EXACT = 1e-7
# MINRES to 1e-9 leaves a velocity that is small beside the pressure with fewer digits.
_SADDLE = 1e-6
# A gradient g leaves J within g²/2α of its least. On the cube g ends near 4e-8, and J is of the
# order of 3e-3 at α = 1e-6, but 1e-4 at 1e-8.
_OPTIMUM, _FLAT_OPTIMUM = 1e-6, 1e-3
# The iterates of MMA pass on the error of solves that are only as exact as it needs.
_ITERATE = 1e-4

_FEW_SOLVES = _under(300, "solves", "{:.0f} solves")
_LINEAR = _ourselves("linear, unbounded", _ratio("{:.2f}× its time", "seconds", 4), name="cube")
_ONE_LOAD = _ourselves("one load", _ratio("16 take {:.2f}× its time", "seconds", 4), name="load")
_GROWTH = _ratio("{:.2f}× its time for each unknown", "seconds", 1.5, scale=(46 / 100) ** 3)
_KRYLOV_GROWTH = _ratio("{:.2f}× its Krylov iterations", "iterations", 1.1)
_CHEAP_GRADIENT = Target(
    "the gradient takes {:.2f}× the state's time",
    lambda ours, _: ours["gradient_seconds"] / ours["state_seconds"],
    most=0.5,
)

CASES = (
    Case(Job("poisson", 256), (_hand_2d(1.5), _adjoint(4))),
    Case(Job("poisson", 512), (_hand_2d(1.5), _adjoint()), (_under(730),)),
    Case(Job("semilinear", 128), (_adjoint(2.5),)),
    Case(Job("heat", 64), (_hand_2d(3), _adjoint(15))),
    Case(Job("inversion", 128), (_adjoint(),)),
    Case(Job("drag", 32), (_adjoint(),)),
    Case(Job("loads", 256), (_adjoint(10), _ONE_LOAD)),
    Case(Job("nonlinear-loads", 128), (_two_ranks(_EXACT, 1.8),)),
    Case(Job("bounded", 64), targets=(_FEW_SOLVES,)),
    Case(Job("bounded", 512), targets=(_FEW_SOLVES,)),
    _cube(45, 1e-2),
    _cube(45, 1e-4),
    _cube(45, 1e-6, _adjoint(10, _OPTIMUM)),
    _cube(45, 1e-8),
    _cube(99, 1e-2),
    _cube(99, 1e-6, _two_ranks(_OPTIMUM), _ourselves("n = 45", _GROWTH, n=45)),
    _cube(99, 1e-8),
    Case(Job("cube-bounded", 45, 1e-6), (_LINEAR,)),
    Case(Job("cube-semilinear", 45, 1e-6), (_LINEAR,)),
    Case(Job("cantilever", 24, steps=12), (_hand(1.5, None), _two_ranks(_ITERATE))),
    Case(Job("cantilever", 48, steps=3), targets=(_under(6000),)),
    Case(Job("stokes", 16), (_hand(0.7, _SADDLE),)),
    Case(
        Job("stokes", 32),
        (_two_ranks(_SADDLE), _ourselves("n = 16", _KRYLOV_GROWTH, n=16)),
        (_under(4000),),
    ),
    Case(Job("navier-stokes", 27), (_two_ranks(_SADDLE),), (_under(6000), _CHEAP_GRADIENT)),
    Case(Job("convection", 64), (_hand(math.inf, _EXACT), _two_ranks(_EXACT)), (_under(1000),)),
    Case(Job("burgers", 48, steps=50), (_hand(1.1, _EXACT), _adjoint(4))),
    Case(Job("waveform", 256, steps=1000), (_hand(2, _EXACT),)),
    Case(
        Job("tiny", 8),
        targets=(
            _milliseconds("{:.2f} ms a value", "seconds"),
            _milliseconds("{:.0f} ms to build", "build_seconds"),
        ),
    ),
)
