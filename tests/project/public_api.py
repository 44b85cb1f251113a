"""Lists what users can rely on. `python tests/project/public_api.py` prints public_api.txt."""

import ast
import importlib
import inspect
import pkgutil
import re

import fe_opt as fo
import fe_opt.jax
import fe_opt.pyadjoint
from fe_opt import forms, meshes
from fe_opt.adaptivity.estimate import Estimate
from fe_opt.adaptivity.loop import Adaptation
from fe_opt.cli.arguments import parse_arguments
from fe_opt.cli.problem_file import ProblemFile, built_in_names
from fe_opt.pde.newton import SolveReport
from fe_opt.reduced.taylor import TaylorResult
from fe_opt.runs.outcome import Outcome
from fe_opt.transient.transient_pde import TransientReport

RETURNED = (Adaptation, Estimate, Outcome, SolveReport, TaylorResult, TransientReport)
COMMANDS = ("list", "run x", "study x", "check x", "verify", "new x")


def signature(function):
    found = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in found.parameters.values()]
    text = str(found.replace(parameters=bare, return_annotation=found.empty))
    text = re.sub(r"<mpi4py[^>]*>", "COMM_WORLD", text)
    return re.sub(r"Measure\('cell'[^)]*\)", "dx", text)


def members(kind):
    """Methods, properties, fields and attributes, without those of other libraries' classes."""
    names = set()
    for each in (c for c in kind.__mro__ if c.__module__.startswith("fe_opt")):
        names |= {*vars(each), *inspect.get_annotations(each)}
        nodes = ast.walk(ast.parse(inspect.getsource(each)))
        stored = [n for n in nodes if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store)]
        names |= {node.attr for node in stored if ast.unparse(node.value) == "self"}
    for name in sorted(name for name in names if not name.startswith("_")):
        member = getattr(kind, name, None)
        yield name + (signature(member) if inspect.isroutine(member) else "")


def definitions():
    """Each public function and class, by its full name."""
    for module in (fo, fe_opt.pyadjoint, fe_opt.jax):
        yield from ((f"{module.__name__}.{n}", getattr(module, n)) for n in module.__all__)
    for package in (forms, meshes):
        for found in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
            for name, each in vars(importlib.import_module(found.name)).items():
                is_own = getattr(each, "__module__", None) == found.name and callable(each)
                if is_own and "._" not in f"{found.name}.{name}":
                    yield f"{found.name}.{name}", each


def listing():
    for name, each in definitions():
        is_error = inspect.isclass(each) and issubclass(each, Exception)
        yield name + ("" if is_error else signature(each))
        if inspect.isclass(each):
            yield from (f"{name}.{member}" for member in members(each))
    for kind in RETURNED:
        yield from (f"returned {kind.__name__}.{member}" for member in members(kind))
    for words in map(str.split, COMMANDS):
        yield from (f"fe-opt {words[0]} {option}" for option in parse_arguments(words).known)
    for name in built_in_names():
        yield f"problem {name}: {', '.join(ProblemFile(name).defaults)}"


if __name__ == "__main__":
    print("\n".join(listing()))
