"""`save` and `load`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dolfinx import fem

from fe_opt.assembly.dependency_cache import DependencyCache
from fe_opt.assembly.variables import Variable, as_variable
from fe_opt.errors import InputError, ProblemError
from fe_opt.files.archive import Archive, Rows
from fe_opt.interrupts import interruptible

type SavedFields = fem.Function | Sequence[fem.Function] | Mapping[str, fem.Function | fem.Constant]


@interruptible
def save(path: str | os.PathLike[str], fields: SavedFields, *, overwrite: bool = False) -> None:
    """Write Functions of any element, and Constants, for any number of ranks to load. Collective.

    Args:
        path: The file. The mesh is not in it.
        fields: A dict from names to them; or one or several Functions, under their own names.
        overwrite: Whether an existing file may be replaced.
    """
    named, archive = _opened(path, fields)
    if archive.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or pass overwrite=True.")
    try:
        archive.write({}, {name: rows_of(variable) for name, variable in named.items()})
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


@interruptible
def load(path: str | os.PathLike[str], fields: SavedFields) -> None:
    """Give Functions and Constants the values that `save` wrote under their names. Collective.

    Raises:
        InputError: The file is damaged, lacks a name, or is for another mesh or element. Then
            nothing has been changed.
    """
    named, archive = _opened(path, fields)
    archive.open()
    values = {each: archive.rows(name, rows_of(each))[0] for name, each in named.items()}
    DependencyCache(next(iter(values)).comm).assign(values)


def rows_of(variable: Variable) -> Rows:
    """The present values of a variable."""
    return Rows(variable.space, variable.read().reshape(variable.shape).copy())


def _opened(path: str | os.PathLike[str], fields: Any) -> tuple[dict[str, Variable], Archive]:
    if isinstance(fields, Mapping):
        pairs = list(fields.items())
    else:
        listed = fields if isinstance(fields, list | tuple) else [fields]
        pairs = [(getattr(each, "name", None), each) for each in listed]
    kinds = fem.Function | fem.Constant
    if not pairs or not all(isinstance(k, str) and isinstance(v, kinds) for k, v in pairs):
        raise ProblemError("Give Functions, or a dict from names to Functions and Constants.")
    if len(named := {name: as_variable(each) for name, each in pairs}) < len(pairs):
        raise ProblemError("Two Functions have the same name. Give a dict with a name for each.")
    for each in named.values():
        if each.is_distributed and len(each.space.component()):
            raise ProblemError(f"{each.label} is a part: give the whole Function, or collapse it.")
    return named, Archive(Path(path), "file of fields", named[pairs[0][0]].comm)
