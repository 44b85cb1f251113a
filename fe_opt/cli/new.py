"""`fe-opt new`."""

import shlex
from argparse import Namespace
from importlib import resources
from pathlib import Path

from mpi4py import MPI

from fe_opt.cli.reply import FORMAT, SUCCESS, Reply
from fe_opt.errors import InputError
from fe_opt.parallel import on_root


def new(arguments: Namespace) -> Reply:
    """Copy the template to a file that does not exist yet."""
    path = arguments.file
    if path.suffix != ".py":
        raise InputError(f"The name of a problem file ends in .py, as in {path.stem or 'mine'}.py.")
    on_root(MPI.COMM_WORLD, lambda: _write(path))
    text = f"Wrote {path}. Solve it with: fe-opt run {shlex.quote(str(path))}"
    return Reply(SUCCESS, {"format": FORMAT, "file": str(path)}, text)


def _write(path: Path) -> None:
    template = resources.files("fe_opt.cli").joinpath("template.py").read_bytes()
    if path.exists():
        raise InputError(f"{path} exists already and is left as it is. Choose another name.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(template)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
