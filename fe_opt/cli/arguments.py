"""The command line."""

import argparse
import functools
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NoReturn

from fe_opt.cli.check import check
from fe_opt.cli.listing import list_problems
from fe_opt.cli.new import new
from fe_opt.cli.reply import Reply
from fe_opt.cli.run import run
from fe_opt.cli.study import study
from fe_opt.cli.verify import verify
from fe_opt.errors import InputError, unknown


def _count(text: str, least: int = 1) -> int:
    if not text.strip().isdecimal() or int(text) < least:
        raise argparse.ArgumentTypeError(f"expected a whole number from {least} up, not {text!r}")
    return int(text)


_PROBLEM = {"metavar": "NAME|FILE.py", "help": "a built-in problem, or a problem file"}
_OPTIONS: dict[str, dict[str, Any]] = {
    "--set": {
        "action": "append",
        "default": [],
        "metavar": "KEY=VALUE",
        "help": "set a parameter; may be repeated, and wins over --config",
    },
    "--config": {"type": Path, "metavar": "FILE.toml", "help": "read parameters from a file"},
    "--profile": {"action": "store_true", "help": "show where the time went"},
    "--out": {"type": Path, "metavar": "DIR", "help": "the folder (default: a new one in runs/)"},
    "--resume": {
        "action": "store_true",
        "help": "go on with the run in --out, or else the latest; or start it",
    },
    "--every": {
        "type": _count,
        "default": 1,
        "metavar": "N",
        "help": "write the fields of a transient problem at every Nth step only, and the last",
    },
    "--levels": {
        "type": functools.partial(_count, least=2),
        "default": 3,
        "metavar": "N",
        "help": "how many sizes to solve at (default: 3)",
    },
    "--vary": {
        "action": "append",
        "metavar": "KEY",
        "help": "refine (the default), which goes up by 1, or a count to double; may be repeated",
    },
    "--store": {"action": "store_true", "help": "record the quantities beside the problem file"},
    "--full": {"action": "store_true", "help": "add the long cases, which can take an hour"},
    "--json": {"action": "store_true", "help": "print one JSON object and nothing else"},
}


class Answered(Exception):
    """Carries the help or the version, which one rank is to print."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}\n{self.format_usage().rstrip()}")

    def print_help(self, file: Any = None) -> NoReturn:
        raise Answered(self.format_help().rstrip())


def split_petsc_options(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """The words before `--`, and those after it."""
    end = words.index("--") if "--" in words else len(words)
    return list(words[:end]), list(words[end + 1 :])


def parse_arguments(words: list[str]) -> argparse.Namespace:
    """The arguments, whose `action` carries out the command."""
    parser = _Parser(prog="fe-opt", description="Solve PDEs and optimise under them.")
    parser.add_argument("--version", action="store_true", help="show the version")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)

    def add(name: str, action: Callable[[Any], Reply], summary: str, *options: str) -> Any:
        epilog = "PETSc options follow `--`, as in: -- -ksp_monitor" if options else None
        command = commands.add_parser(
            name, help=summary, description=summary, epilog=epilog, allow_abbrev=False
        )
        for option in (*options, "--json"):
            command.add_argument(option, **_OPTIONS[option])
        command.set_defaults(action=action, known=[*options, "--json", "--help"])
        return command

    parameters = ("--set", "--config")
    add("list", list_problems, "show the built-in problems and their parameters")
    command = add(
        "run",
        run,
        "solve a problem and write a run folder",
        *parameters,
        "--out",
        "--every",
        "--profile",
        "--resume",
    )
    command.add_argument("problem", **_PROBLEM)
    sizes = ("--levels", "--vary")
    command = add(
        "study", study, "refine, and show orders of convergence", *parameters, *sizes, "--out"
    )
    command.add_argument("problem", **_PROBLEM)
    command = add("check", check, "test gradient and Hessian by Taylor's formula", *parameters)
    command.add_argument("problem", **_PROBLEM)
    command = add(
        "verify", verify, "compare problems with references", *parameters, "--store", "--full"
    )
    command.add_argument("problems", nargs="*", **_PROBLEM)
    command = add("new", new, "write a working problem file to edit")
    command.add_argument("file", type=Path, metavar="FILE.py", help="the file to create")

    if words == ["--version"]:
        raise Answered(f"fe-opt {metadata.version('fe-opt')}")
    if words and not words[0].startswith("-") and words[0] not in commands.choices:
        raise InputError(unknown("command", words[0], commands.choices))
    arguments, rest = parser.parse_known_args(words)
    if rest:
        raise InputError(_explain(rest[0], arguments.known))
    return arguments


def _explain(word: str, known: list[str]) -> str:
    if word.startswith("--"):
        return unknown("option", word.partition("=")[0], known)
    if word.startswith("-"):
        return f"Unknown option {word!r}. PETSc options go after `--`, as in: -- {word}"
    hint = f" Each parameter needs its own --set: --set {word}" if "=" in word else ""
    return f"Unexpected argument {word!r}.{hint}"
