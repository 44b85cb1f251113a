"""Finding and loading a problem file, and reading its parameters from `build`."""

import importlib
import inspect
import pkgutil
import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from fe_opt import problems
from fe_opt.cli.values import convert, is_supported, to_plain
from fe_opt.errors import InputError, ProblemError, unknown
from fe_opt.runs import AdaptiveProblem, AnyProblem, Problem


def built_in_names() -> list[str]:
    """The names of the catalogue's problems."""
    modules = pkgutil.iter_modules(problems.__path__)
    return sorted(module.name for module in modules if not module.name.startswith("_"))


class ProblemFile:
    """A built-in problem, by its name, or a user's, by its path.

    Attributes:
        path: The user's file, or None for a built-in problem.
        defaults: The default of each parameter.
    """

    def __init__(self, given: str) -> None:
        self.path: Path | None = None
        if given in built_in_names():
            self.name = given
            module = importlib.import_module(f"{problems.__name__}.{given}")
        elif given.lower().endswith(".py"):
            self.path = Path(given).expanduser()
            self.name = self.path.stem
            module = _load(self.path)
        else:
            message = unknown("problem", given, built_in_names())
            raise InputError(f"{message} The name of a problem file ends in .py.")
        if not callable(getattr(module, "build", None)):
            raise ProblemError(f"{given} defines no function `build` that returns a fo.Problem.")
        self._build = module.build
        self._module = module
        self.description = inspect.cleandoc(module.__doc__ or "")
        parameters = inspect.signature(self._build).parameters.values()
        self._kinds = {parameter.name: _kind_of(parameter, module) for parameter in parameters}
        self.defaults = {parameter.name: parameter.default for parameter in parameters}
        for name, default in self.defaults.items():
            # `alpha: float = 1` must reach fem.Constant as a float.
            if self._kinds[name] is float and isinstance(default, int):
                self.defaults[name] = float(default)

    def typed(self, values: Mapping[str, Any], origin: str, folder: Path) -> dict[str, Any]:
        """`values` in their parameters' types. `origin` says in messages where they come from."""
        typed = {}
        for name, value in values.items():
            if name not in self._kinds:
                message = unknown("parameter", name, self._kinds)
                raise InputError(f"{origin}, for {self.name}: {message}")
            try:
                typed[name] = convert(value, self._kinds[name], folder)
            except ValueError as error:
                raise InputError(f"{origin}, parameter {name!r}: {error}") from None
        return typed

    def cases(self, name: str) -> list[dict[str, Any]]:
        """The typed settings in a list that the file may define, such as `CASES`."""
        listed = getattr(self._module, name, [])
        if not isinstance(listed, list | tuple) or not all(isinstance(c, Mapping) for c in listed):
            raise ProblemError(f"In {self.name}, {name} must be a list of dicts of parameters.")
        folder = self.path.parent if self.path else Path()
        return [
            self.typed({key: to_plain(value) for key, value in case.items()}, f"In {name}", folder)
            for case in listed
        ]

    def parameters(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """The value of every parameter under `settings`, as JSON can hold it."""
        return {name: to_plain(value) for name, value in {**self.defaults, **settings}.items()}

    def build(self, settings: Mapping[str, Any]) -> AnyProblem:
        """Call the file's `build`. Collective."""
        problem = self._build(**{**self.defaults, **settings})
        if not isinstance(problem, Problem | AdaptiveProblem):
            found = "nothing" if problem is None else f"a {type(problem).__name__}"
            raise ProblemError(f"`build` of {self.name} must return a fo.Problem, not {found}.")
        return problem


def _load(path: Path) -> ModuleType:
    try:
        code = compile(path.read_bytes(), path.absolute(), "exec", dont_inherit=True)
    except FileNotFoundError:
        files = sorted(str(file) for file in path.parent.glob("*.py"))
        raise InputError(unknown("problem file", str(path), files)) from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except SyntaxError as error:
        raise InputError(f"{path}, line {error.lineno}: SyntaxError: {error.msg}") from None
    # The name cannot hide an installed module, whatever the file is called.
    module = ModuleType(f"fe_opt_problem_{path.stem}")
    module.__file__ = str(path.absolute())
    sys.modules[module.__name__] = module
    if (folder := str(path.absolute().parent)) not in sys.path:
        sys.path.append(folder)  # the file may import its neighbours
    exec(code, vars(module))
    return module


def _kind_of(parameter: inspect.Parameter, module: ModuleType) -> Any:
    where = f"The parameter {parameter.name!r} of `build`"
    if parameter.default is parameter.empty or parameter.kind is parameter.POSITIONAL_ONLY:
        raise ProblemError(f"{where} must be a keyword with a default value.")
    kind = parameter.annotation
    if kind is parameter.empty:
        kind = Path if isinstance(parameter.default, Path) else type(parameter.default)
    elif isinstance(kind, str):  # under `from __future__ import annotations`
        try:
            kind = eval(kind, vars(module))
        except NameError as error:
            raise ProblemError(f"{where} has an unknown type: {error}.") from None
    if not is_supported(kind):
        raise ProblemError(
            f"{where} must be annotated as int, float, bool, str, Path, Literal[...], a union "
            "such as Literal[...] | int, or a tuple of numbers such as tuple[float, ...], "
            f"optionally with `| None`; not as {kind}."
        )
    return kind
