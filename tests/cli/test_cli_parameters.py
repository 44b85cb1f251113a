"""Typed parameters from `--set` and from parameter files."""

import math
from argparse import Namespace
from pathlib import Path

import pytest
from command_helpers import write

import fe_opt as fo
from fe_opt.cli.problem_file import ProblemFile
from fe_opt.cli.settings import read_settings

SIGNATURE = """
from __future__ import annotations
from pathlib import Path
from typing import Literal

def build(n: int = 1, x: float = 1.0, flag=False, name: str = "", dim: Literal[1, 2] = 1,
          data: Path | None = None, point: tuple[float, float] = (0.0, 0.0),
          levels: tuple[int, ...] = (), limit: float | None = 1.0): ...
"""
CONFIG = '# Größe\nn = 3\nx = 2\nname = "a"\npoint = [1, 2.5]\ndata = "d.csv"\n'


def settings(folder, *assignments, config=None):
    file = ProblemFile(str(write(folder / "typed.py", SIGNATURE)))
    path = None if config is None else write(folder / "case.toml", config)
    return read_settings(file, Namespace(config=path, set=assignments))


@pytest.mark.parametrize(
    ("assignment", "expected"),
    [
        ("n=1e3", 1000),
        ("n=12345678901234567891", 12345678901234567891),
        ("x = 2", 2.0),
        ("x=1.0D-3", 1e-3),
        ("x=-inf", -math.inf),
        ("flag=False", False),
        ("name=a=1", "a=1"),
        ("dim=2", 2),
        ("data=a b.csv", Path("a b.csv")),
        ("point=(1, -2e0)", (1.0, -2.0)),
        ("levels=1,2,3", (1, 2, 3)),
        ("limit=None", None),
    ],
)
def test_set_gives_the_annotated_type(shared_path, assignment, expected):
    (value,) = settings(shared_path, assignment).values()
    assert repr(value) == repr(expected)


@pytest.mark.parametrize(
    "assignment", ["n=1.5", "n=inf", "x=nan", "x=", "flag=maybe", "dim=3", "point=1", "levels=1,,2"]
)
def test_a_bad_value_names_its_parameter(shared_path, assignment):
    with pytest.raises(fo.InputError, match=f"parameter '{assignment.split('=')[0]}'"):
        settings(shared_path, assignment)


@pytest.mark.parametrize(
    "config",
    [
        CONFIG,
        f"format = 1\n[parameters]\n{CONFIG}",
        CONFIG.replace("\n", "\r\n").encode("utf-8-sig"),
        CONFIG.encode("utf-16"),
        CONFIG.encode("cp1252"),
    ],
    ids=["plain", "table", "Windows", "UTF-16", "code page"],
)
def test_set_wins_over_a_file_however_saved(shared_path, config):
    expected = {"n": 4, "x": 2.0, "name": "a", "point": (1.0, 2.5), "data": shared_path / "d.csv"}
    assert settings(shared_path, "n=4", config=config) == expected


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ("nam = 'a'", "Did you mean 'name'"),
        ("n = true", "Expected a whole number"),
        ("n = 1\nx = 0,5\n", "(?s)line 2.*x = 0,5"),
        ("", "is empty"),
        ("format = 2", "has format 2"),
        ('format = "1"', "must be a number, without quotes"),
        ("n = 1\n[parameters]\nn = 2", "sets 'n' both"),
        ("name = 'Größe'".encode("cp1252"), "not UTF-8"),
    ],
)
def test_a_bad_file_names_the_cause(shared_path, config, cause):
    with pytest.raises(fo.InputError, match=cause):
        settings(shared_path, config=config)
