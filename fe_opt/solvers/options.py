"""Handing options to PETSc objects without disturbing the global database."""

import itertools
import warnings
import weakref
from collections.abc import Iterable, Mapping
from typing import Any

from petsc4py import PETSc

from fe_opt.errors import ProblemError

type Options = Mapping[str, object]

_serial_numbers = itertools.count()


def user_options(
    given: Options | None, families: tuple[str, ...], strip: str = ""
) -> dict[str, Any]:
    """A user's dictionary, overridden by global options whose names start as `families` do.

    So the command line and PETSC_OPTIONS work as they do for any PETSc program. Global names
    start with `strip`, which is taken off.
    """
    if given is not None and not isinstance(given, Mapping):
        raise ProblemError(f"PETSc options come as a dictionary, not a {type(given).__name__}.")
    options = {str(name).lstrip("-"): value for name, value in (given or {}).items()}
    found = global_options(tuple(strip + family for family in families))
    return options | {name.removeprefix(strip): value for name, value in found.items()}


def global_options(starts: tuple[str, ...]) -> dict[str, str | None]:
    """Those in PETSc's database whose names start so, in either case. A flag's value is None."""
    database = PETSc.Options()
    # getAll parses a printed list. It cuts values at spaces, and may take a name for a value.
    names = (name.lower() for name in database.getAll())
    return {
        name: database.getString(name, "") or None
        for name in names
        if name.startswith(starts) and database.hasName(name)
    }


class PrefixedOptions:
    """Options under a prefix of their own, which leave the database when this object dies.

    They have to stay that long, since nested solvers read theirs when they are first used.
    """

    def __init__(self, options: Options) -> None:
        self.prefix = f"fe_opt_{next(_serial_numbers)}_"
        database = PETSc.Options(self.prefix)
        for name, value in options.items():
            database[name] = value
        # At exit too, or PETSc would list the defaults that no solver needed.
        self._names = list(options)
        weakref.finalize(self, _remove, self.prefix, self._names)

    def configure(self, target: PETSc.Object) -> None:
        """Let a PETSc object read the options."""
        target.setOptionsPrefix(self.prefix)
        try:
            target.setFromOptions()
        except PETSc.Error as error:
            raise ProblemError(f"PETSc rejects an option: {message_of(error)}") from error

    def configure_within(self, inner: PETSc.Object, defaults: Options) -> None:
        """Let the configured object, or one in it, read the options; else these, or their type."""
        database, within = PETSc.Options(self.prefix), inner.getOptionsPrefix()[len(self.prefix) :]
        for name, value in defaults.items():
            if name == "pc_type" or not database.hasName(within + name):
                database[within + name] = value
                self._names.append(within + name)
        inner.setFromOptions()

    def warn_of_unused(self, names: Iterable[str]) -> None:
        """Warn of those of `names` that nothing has read, as they are probably misspelt."""
        if unused := [name for name in names if not PETSc.Options().used(self.prefix + name)]:
            warnings.warn(f"PETSc did not use the options {unused}.", stacklevel=2)


def message_of(error: PETSc.Error) -> str:
    """The words of a PETSc error, without its call stack."""
    lines = [line.partition("] ")[2] or line for line in str(error).splitlines()[1:]]
    return " ".join(line.strip() for line in lines if "() at " not in line) or str(error)


def reason_name(reasons: type, code: int) -> str:
    """The name of one of PETSc's converged reasons."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


def _remove(prefix: str, names: list[str]) -> None:
    if PETSc.Sys.isFinalized():
        return
    database = PETSc.Options(prefix)
    for name in names:
        del database[name]
