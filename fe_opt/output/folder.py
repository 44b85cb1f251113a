"""Claiming a folder for results, without overwriting what is there."""

import contextlib
import itertools
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Self

from mpi4py import MPI

from fe_opt.errors import InputError
from fe_opt.output.text import file_stems
from fe_opt.parallel import on_root

_RUNS = Path("runs")


class Folder:
    """A context that claims a folder, and removes it again if it made it and wrote nothing.

    Every method is collective.

    Args:
        path: Where to write; by default the next one of `runs/<name>-001`, `-002`, ...
        entries: The files and folders that will be written, and so must not exist.
        is_resumed: Whether they may exist, as they are those of this very run.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        name: str,
        path: Path | None,
        entries: Sequence[str],
        is_resumed: bool = False,
    ) -> None:
        self._comm, self._created = comm, False
        self.path: Path = comm.bcast(
            self._on_root(lambda: self._claim(path, name, () if is_resumed else entries))
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._created:
            with contextlib.suppress(OSError):
                self.path.rmdir()

    def _claim(self, path: Path | None, name: str, entries: Sequence[str]) -> Path:
        if path is None:
            self._created = True
            return _new_numbered_folder(_RUNS, file_stems([name])[0])
        for entry in entries:
            if os.path.lexists(path / entry):
                raise InputError(
                    f"{path} already holds {entry}, which this run would overwrite. "
                    "Choose another folder with --out, or remove that one; or go on with --resume."
                )
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file; --out takes a folder.")
        self._created = not path.exists()
        path.mkdir(parents=True, exist_ok=True)
        if not os.access(path, os.W_OK | os.X_OK):
            raise InputError(f"Cannot write the results: {path} is read-only.")
        return path

    def _on_root[T](self, action: Callable[[], T]) -> T | None:
        try:
            return on_root(self._comm, action)
        except OSError as error:
            raise InputError(f"Cannot write the results: {error}") from error


def numbered_folders(name: str) -> Iterator[Path]:
    """The default folders of a problem's runs, latest first."""
    # Older folders lack a name's combining marks.
    for stem in dict.fromkeys(
        file_stems([each])[0] for each in (name, re.sub(r"[^\w-]+", " ", name))
    ):
        for number in sorted(_numbers(_RUNS, stem), reverse=True):
            yield _RUNS / f"{stem}-{number:03}"


def _numbers(parent: Path, stem: str) -> list[int]:
    endings = [path.name.removeprefix(f"{stem}-") for path in parent.glob(f"{stem}-*")]
    return [int(ending) for ending in endings if ending.isdecimal()]


def _new_numbered_folder(parent: Path, stem: str) -> Path:
    parent.mkdir(exist_ok=True)
    numbers = itertools.count(1 + max(_numbers(parent, stem), default=0))
    while True:
        path = parent / f"{stem}-{next(numbers):03}"
        # Creating is the test, so that two runs started together get different folders.
        with contextlib.suppress(FileExistsError):
            path.mkdir()
            return path
