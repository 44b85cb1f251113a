"""What a problem file returns: something to solve, what to report, and what to expect."""

from fe_opt.problem.adaptive import AdaptiveProblem, AnyProblem
from fe_opt.problem.entries import Value
from fe_opt.problem.problem import Problem
from fe_opt.problem.reference import Reference

__all__ = ["AdaptiveProblem", "AnyProblem", "Problem", "Reference", "Value"]
