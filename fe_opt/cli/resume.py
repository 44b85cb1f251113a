"""Finding the run that `--resume` goes on with."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fe_opt.cli.problem_file import ProblemFile
from fe_opt.cli.reply import FORMAT
from fe_opt.errors import InputError
from fe_opt.output.folder import numbered_folders
from fe_opt.output.run_folder import STATEMENT, SUMMARY
from fe_opt.parallel import on_root


@dataclass(frozen=True)
class EarlierRun:
    """Its folder and parameters, and its summary if it has finished."""

    path: Path
    settings: dict[str, Any]
    summary: dict[str, Any] | None


def earlier_run(file: ProblemFile, settings: dict[str, Any], out: Path | None) -> EarlierRun | None:
    """The run in `out`, or else the problem's latest; None if there is none yet. Collective."""
    comm = MPI.COMM_WORLD
    found = comm.bcast(on_root(comm, lambda: _read(out or next(numbered_folders(file.name), None))))
    if found is None:
        return None
    path, record = found
    if record["problem"] != file.name:
        raise InputError(
            f"Cannot resume {path}: it is a run of {record['problem']}, not {file.name}."
        )
    stored = file.typed(record["parameters"], f"In {path}", Path())
    theirs, ours = file.parameters(stored), file.parameters(stored | settings)
    for name in (name for name in ours if ours[name] != theirs[name]):
        raise InputError(
            f"Cannot resume {path}: it has {name} = {theirs[name]!r}, not {ours[name]!r}. "
            "Leave out --resume for a new run."
        )
    is_finished = "converged" in record and "error" not in record
    return EarlierRun(path, stored, record if is_finished else None)


def _read(folder: Path | None) -> tuple[Path, dict[str, Any]] | None:
    for path in (folder / SUMMARY, folder / STATEMENT) if folder else ():
        try:
            record = json.loads(path.read_bytes())
            if (version := record["format"]) != FORMAT:
                raise InputError(
                    f"{path} has format {version!r}; this fe-opt reads format {FORMAT}."
                )
            record["problem"], record["parameters"] = (
                str(record["problem"]),
                dict(record["parameters"]),
            )
        except (FileNotFoundError, NotADirectoryError):
            continue
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"Cannot resume: {path} is damaged ({error!r}).") from None
        assert folder is not None
        return folder, record
    return None
