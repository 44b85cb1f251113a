"""Tables of observations, read from text files and spreadsheets."""

import os
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path

from mpi4py import MPI

from fe_opt.errors import InputError, ProblemError
from fe_opt.files.tables import parse
from fe_opt.parallel import Array, on_root


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str],
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    sheet: str | int | None = None,
) -> dict[str, Array]:
    """Read columns of numbers from a table with a header, in text or in .xlsx. Collective.

    The encoding, the separator and the decimal mark are told from the content.

    Args:
        path: Only rank 0 opens it.
        columns: Names in the header. Case, spacing, units and the order in the file do not matter,
            and other columns may hold anything.
        comm: The ranks that get the table.
        sheet: In a workbook, a sheet's name, or its place from 0. By default, the only one that
            has the columns.

    Returns:
        For each name in `columns`, its finite numbers, the same on all ranks.

    Raises:
        InputError: On all ranks, if a cell is empty or no number, or the file is ambiguous.
    """
    is_list = isinstance(columns, Sequence) and not isinstance(columns, str)
    if not is_list or not columns or not all(isinstance(n, str) and n.strip() for n in columns):
        raise ProblemError(f"`columns` must be a list of names, such as ['x'], not {columns!r}.")
    if isinstance(sheet, bool) or not isinstance(sheet, str | Integral | None):
        raise ProblemError(f"`sheet` must be a name or a place from 0, not {sheet!r}.")
    try:
        found = on_root(comm, lambda: parse.read(Path(path), columns, sheet))
    except ModuleNotFoundError as error:
        raise InputError(
            f"Cannot read the table {path} without {error.name}: install it."
        ) from None
    except InputError as error:
        raise InputError(f"Cannot read the table {path}: {error}.") from None
    # Broadcasting copies, so it goes by columns, and not at all on one rank.
    if found and comm.size == 1:
        return found
    return {name: comm.bcast(found and found[name]) for name in columns}
