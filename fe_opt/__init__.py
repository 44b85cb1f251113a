"""Solve PDEs and optimise under them, from a residual and a cost written in UFL."""

from fe_opt import stopping as _stopping
from fe_opt import supported as _supported  # noqa: F401  (before all that imports DOLFINx)
from fe_opt.adaptivity.estimators import estimate_error
from fe_opt.adaptivity.loop import adapt
from fe_opt.conditions.dirichlet import Dirichlet
from fe_opt.conditions.slip import Slip
from fe_opt.conditions.tie import Periodic, Tie
from fe_opt.conditions.variable_degree import VariableDegree
from fe_opt.controls.control import Control
from fe_opt.domain.domain import Domain
from fe_opt.domain.read import read_mesh
from fe_opt.domain.refinement import refine, to_simplices
from fe_opt.errors import ConvergenceError, Error, InputError, ProblemError
from fe_opt.files.fields import load, save
from fe_opt.files.tables.read import read_table
from fe_opt.functionals.functional import Functional
from fe_opt.functionals.in_time import at_time, time_integral
from fe_opt.functionals.observations import point_misfit, point_value
from fe_opt.functionals.rank_groups import split_ranks
from fe_opt.functionals.reaction import reaction
from fe_opt.functionals.scenarios import Scenarios
from fe_opt.functionals.state_bounds import StateBounds
from fe_opt.optimize.minimize import minimize
from fe_opt.optimize.result import Result
from fe_opt.output.plot import plot
from fe_opt.output.pyvista_grid import to_pyvista
from fe_opt.pde.density_filter import density_filter
from fe_opt.pde.eigen.eigenproblem import Eigenproblem
from fe_opt.pde.maps import Map
from fe_opt.pde.steady import PDE
from fe_opt.reduced.evaluate import evaluate
from fe_opt.reduced.reduced_functional import ReducedFunctional
from fe_opt.reduced.taylor import taylor_test
from fe_opt.runs import AdaptiveProblem, Problem, Reference
from fe_opt.symbolic.complex_parts import as_complex, imag_part, real_part
from fe_opt.symbolic.time_markers import Dt, implicit, previous
from fe_opt.transient.time_series import TimeSeries
from fe_opt.transient.transient_pde import TransientPDE

__all__ = [
    "PDE",
    "AdaptiveProblem",
    "Control",
    "ConvergenceError",
    "Dirichlet",
    "Domain",
    "Dt",
    "Eigenproblem",
    "Error",
    "Functional",
    "InputError",
    "Map",
    "Periodic",
    "Problem",
    "ProblemError",
    "ReducedFunctional",
    "Reference",
    "Result",
    "Scenarios",
    "Slip",
    "StateBounds",
    "Tie",
    "TimeSeries",
    "TransientPDE",
    "VariableDegree",
    "adapt",
    "as_complex",
    "at_time",
    "density_filter",
    "estimate_error",
    "evaluate",
    "imag_part",
    "implicit",
    "load",
    "minimize",
    "plot",
    "point_misfit",
    "point_value",
    "previous",
    "reaction",
    "read_mesh",
    "read_table",
    "real_part",
    "refine",
    "save",
    "split_ranks",
    "taylor_test",
    "time_integral",
    "to_pyvista",
    "to_simplices",
]

_stopping.end_job_on_uncaught_errors()
