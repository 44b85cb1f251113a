"""How a folder of results was made."""

from argparse import Namespace
from importlib import metadata
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx


def provenance(folder: Path, arguments: Namespace, comm: MPI.Comm) -> dict[str, Any]:
    """The keys that a run's summary and a study share."""
    return {
        "folder": str(folder),
        "petsc_options": arguments.petsc_options,
        "ranks": comm.size,
        "versions": {"fe_opt": metadata.version("fe-opt"), "dolfinx": dolfinx.__version__},
    }
