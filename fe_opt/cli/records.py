"""A user's own reference values, kept beside the problem file by `fe-opt verify --store`."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fe_opt.cli.problem_file import ProblemFile
from fe_opt.cli.values import to_plain
from fe_opt.errors import InputError, ProblemError
from fe_opt.files.atomic import replacing
from fe_opt.output.text import to_json
from fe_opt.parallel import on_root
from fe_opt.runs import Reference, Value

_FORMAT = 1
# Wide enough for another number of ranks, or another machine, under the solvers' own tolerances.
_RTOL, _ATOL = 1e-4, 1e-10

type Settings = dict[str, Any]


class Records:
    """The stored references of one problem file, for each set of parameters. Collective."""

    def __init__(self, file: ProblemFile, problem_path: Path) -> None:
        self._file = file
        self.path = problem_path.with_suffix(".references.json")
        comm = MPI.COMM_WORLD
        self._cases: list[tuple[Settings, dict[str, Reference]]] = [
            (file.typed(values, f"In {self.path}", self.path.parent), references)
            for values, references in comm.bcast(on_root(comm, self._read))
        ]

    @property
    def settings(self) -> list[Settings]:
        """The parameters of each stored case, as far as they were set."""
        return [settings for settings, _ in self._cases]

    def references(self, settings: Settings) -> dict[str, Reference] | None:
        """What is stored for these parameters, if anything."""
        return next((found for s, found in self._cases if self._same(s, settings)), None)

    def store(self, settings: Settings, quantities: dict[str, Value]) -> None:
        """Record one case. Other cases, and tolerances that the user has edited, are kept."""
        references = self.references(settings)
        if references is None:
            self._cases.append((settings, references := {}))
        earlier = dict(references)
        references.clear()
        for name, value in quantities.items():
            if not np.isfinite(value).all():
                raise ProblemError(f"The quantity {name!r} is {value}, which cannot be stored.")
            blank = Reference(value, rtol=_RTOL, atol=_ATOL)
            references[name] = replace(earlier.get(name, blank), value=value)
        on_root(MPI.COMM_WORLD, self._write)

    def _same(self, first: Settings, second: Settings) -> bool:
        defaults = self._file.defaults
        return self._plain(defaults | first) == self._plain(defaults | second)

    def _plain(self, settings: Settings) -> Settings:
        """Paths count from the records' folder, so that the records hold on any machine."""
        return {
            name: os.path.relpath(v, self.path.parent) if isinstance(v, Path) else to_plain(v)
            for name, v in settings.items()
        }

    def _read(self) -> list[tuple[Settings, dict[str, Reference]]]:
        try:
            document = json.loads(self.path.read_bytes())
            if (version := document["format"]) != _FORMAT:
                raise InputError(
                    f"{self.path} has format {version!r}; this fe-opt reads format {_FORMAT}."
                )
            return [
                (
                    dict(case["parameters"]),
                    {n: Reference(**e, source="stored") for n, e in case["quantities"].items()},
                )
                for case in document["cases"]
            ]
        except FileNotFoundError:
            return []
        except (OSError, ValueError, KeyError, TypeError, AttributeError, ProblemError) as error:
            cause = f"it lacks the key {error}" if isinstance(error, KeyError) else error
            raise InputError(f"Cannot read the stored references {self.path}: {cause}") from None

    def _write(self) -> None:
        cases = [
            {
                "parameters": self._plain(settings),
                "quantities": {
                    name: {k: v for k, v in vars(r).items() if v is not None and k != "source"}
                    for name, r in references.items()
                },
            }
            for settings, references in self._cases
        ]
        try:
            with replacing(self.path) as file:
                file.write(to_json({"format": _FORMAT, "cases": cases}).encode())
        except OSError as error:
            raise InputError(f"Cannot write {self.path}: {error.strerror}.") from None
