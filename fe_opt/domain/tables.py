"""Tables of observations, read from text files."""

import os
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from fe_opt.domain.formats import table
from fe_opt.domain.formats.text import load
from fe_opt.errors import InputError, ProblemError
from fe_opt.parallel import Array, on_root


def read_table(
    path: str | os.PathLike[str], columns: Sequence[str], *, comm: MPI.Comm = MPI.COMM_WORLD
) -> dict[str, Array]:
    """Read columns of numbers from a text table with a header, such as a CSV file. Collective.

    The encoding, the separator and the decimal mark are told from the content.

    Args:
        path: Only rank 0 opens it.
        columns: Names in the header. Case, spacing and the order in the file do not matter, and
            other columns may hold anything.
        comm: The ranks that get the table.

    Returns:
        For each name in `columns`, its finite numbers, the same on all ranks.

    Raises:
        InputError: On all ranks, if a cell is empty or no number, or the file is ambiguous.
    """
    is_list = isinstance(columns, Sequence) and not isinstance(columns, str)
    if not is_list or not columns or not all(isinstance(n, str) and n.strip() for n in columns):
        raise ProblemError(f"`columns` must be a list of names, such as ['x'], not {columns!r}.")
    try:
        return comm.bcast(on_root(comm, lambda: table.parse(load(Path(path)), columns)))
    except (InputError, OSError) as error:
        cause = error.strerror.lower() if isinstance(error, OSError) and error.strerror else error
        raise InputError(f"Cannot read the table {path}: {cause}.") from None
