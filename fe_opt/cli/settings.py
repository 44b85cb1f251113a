"""The parameters that a user sets, in a TOML file and on the command line."""

import codecs
import re
import tomllib
from argparse import Namespace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fe_opt.cli.problem_file import ProblemFile
from fe_opt.errors import InputError
from fe_opt.parallel import on_root

_FORMAT = 1
_LARGEST_FILE = 2**24


def read_settings(file: ProblemFile, arguments: Namespace) -> dict[str, Any]:
    """The typed values of `--config` and `--set`; the latter wins. Collective."""
    settings = {}
    if path := arguments.config:
        comm = MPI.COMM_WORLD
        values = comm.bcast(on_root(comm, lambda: _read_config(path)))
        settings = file.typed(values, f"In {path}", path.parent)
    for assignment in arguments.set:
        name, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, as in --set refine=1, not {assignment!r}.")
        settings |= file.typed({name.strip(): value}, "In --set", Path())
    return settings


def _read_config(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"Cannot read the parameter file {path}: {error.strerror}.") from None
    if len(data) > _LARGEST_FILE:
        raise InputError(f"{path} is larger than 16 MB, so it is no parameter file.")
    text = re.sub(r"\r\n?", "\n", _decode(data)).rstrip("\x1a\0")
    if not text.strip():
        raise InputError(f"The parameter file {path} is empty.")
    try:
        values = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_quote_line(text, error)}") from None
    if isinstance(version := values.pop("format", _FORMAT), str | list | dict):
        raise InputError(
            f"In {path}, the format must be a number, without quotes: format = {_FORMAT}."
        )
    if version != _FORMAT:
        raise InputError(f"{path} has format {version}; this fe-opt reads format {_FORMAT}.")
    table = values.pop("parameters") if isinstance(values.get("parameters"), dict) else {}
    if twice := values.keys() & table.keys():
        raise InputError(f"{path} sets {min(twice)!r} both above and in [parameters].")
    values |= table
    for name, value in values.items():
        if isinstance(value, str) and "\N{REPLACEMENT CHARACTER}" in value:
            raise InputError(f"In {path}, the value of {name!r} is not UTF-8. Save it as UTF-8.")
    return values


def _decode(data: bytes) -> str:
    """Text by its byte-order mark. Letters of another code page do no harm in comments."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        encoding = "utf-8"
    return data.decode(encoding, "replace").lstrip("\ufeff")


def _quote_line(text: str, error: Exception) -> str:
    found = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]
    return (
        f"\n  {line[:200]!r}\n"
        'Write one `name = value` a line, with text in straight quotes ("auto"), '
        "numbers like 0.001 or 1e-3, and true or false."
    )
