"""The table of optimisation methods."""

import functools
from dataclasses import dataclass

from mpi4py import MPI

from fe_opt.errors import ProblemError, unknown
from fe_opt.optimize.descent import Method
from fe_opt.optimize.methods import tao
from fe_opt.optimize.methods.ipopt import require_ipopt, run_ipopt
from fe_opt.optimize.methods.mma import run_mma
from fe_opt.optimize.methods.projected_gradient import run_projected_gradient
from fe_opt.optimize.methods.scipy_methods import SCIPY_METHODS, run_scipy
from fe_opt.solvers.options import Options


@dataclass(frozen=True)
class Optimiser:
    """A method, and what it can meet by itself. An augmented Lagrangian takes on the rest."""

    name: str
    run: Method
    bounds: bool = True
    constraints: bool = False


def find_optimiser(name: object, options: Options, comm: MPI.Comm) -> Optimiser:
    """The optimiser that a user's `method` names. `options` are for TAO."""
    known = {each.name.lower(): each for each in _optimisers(options)}
    if not isinstance(name, str) or name.lower() not in known:
        names = ["auto", "kkt", *(each.name for each in known.values())]
        family = [
            each for each in names if ":" in each and str(name).startswith(each.split(":")[0])
        ]
        raise ProblemError(unknown("method", name, family or names))
    if name.lower() == "ipopt":
        require_ipopt(comm)
    return known[name.lower()]


def uses_tao(name: str) -> bool:
    """Whether a method reads PETSc options."""
    return name in tao.METHODS or name.startswith("tao:")


def _optimisers(options: Options) -> list[Optimiser]:
    def on_tao(name: str, bounds: bool = True) -> Optimiser:
        return Optimiser(name, functools.partial(tao.run_tao, name, options), bounds)

    return [
        *map(on_tao, tao.METHODS),
        Optimiser("projected-gradient", run_projected_gradient),
        Optimiser("mma", run_mma, constraints=True),
        Optimiser("ipopt", run_ipopt, constraints=True),
        *(on_tao(f"tao:{name}") for name in tao.BOUNDED_TYPES),
        *(on_tao(f"tao:{name}", bounds=False) for name in tao.UNBOUNDED_TYPES),
        *(
            Optimiser(f"scipy:{name}", functools.partial(run_scipy, name), a.bounds, a.constraints)
            for name, a in SCIPY_METHODS.items()
        ),
    ]
