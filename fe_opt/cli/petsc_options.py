"""PETSc options from the command line."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from fe_opt.errors import InputError

# PETSc reads these only as the process ends.
_READ_AT_EXIT = ("log_view", "options_left", "options_view")
# The solvers copy these under prefixes of their own, and warn of those that they do not use.
_FOR_SOLVERS = (
    "adjoint_",
    "fieldsplit_",
    "kkt_",
    "ksp_",
    "mat_",
    "mg_",
    "pc_",
    "snes_",
    "sub_",
    "tao_",
)


@contextmanager
def global_petsc_options(words: list[str]) -> Iterator[dict[str, str]]:
    """Put the options into PETSc's database, where the solvers look, for the block's duration."""
    options = _pair(words)
    database = PETSc.Options()
    before = {name: database.getString(name, "") or None for name in options if name in database}
    for name, value in options.items():
        database[name] = value or None
    if "log_view" in options:
        PETSc.Log.begin()
    try:
        yield options
        others = [name for name in options if not name.startswith(_FOR_SOLVERS + _READ_AT_EXIT)]
        if unused := [name for name in others if not database.used(name)]:
            warnings.warn(f"PETSc did not use the options {unused}.", stacklevel=1)
    finally:
        for name in options.keys() - _READ_AT_EXIT:
            if name in before:
                database[name] = before[name]
            else:
                del database[name]


def _pair(words: list[str]) -> dict[str, str]:
    options, name = {}, None
    for word in words:
        if re.fullmatch(r"-[A-Za-z]\w*", word) and word.lower() != "-inf":
            name = word[1:]
            options[name] = ""
        elif name is None or re.match(r"--|-\w+=", word):
            raise InputError(
                f"{word!r} is no PETSc option. After `--`, write each as `-name` or `-name value`; "
                "fe-opt's own options go before it."
            )
        else:
            options[name], name = word, None
    return options
