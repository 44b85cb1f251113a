"""What a problem file returns: something to solve, what to report, and what to expect."""

from fe_opt.runs.adaptive import AdaptiveProblem, AnyProblem
from fe_opt.runs.entries import Value
from fe_opt.runs.problem import Problem
from fe_opt.runs.reference import Reference

__all__ = ["AdaptiveProblem", "AnyProblem", "Problem", "Reference", "Value"]
