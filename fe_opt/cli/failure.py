"""Turning an exception into a message and an exit status."""

import site
import sysconfig
import traceback
from pathlib import Path

import fe_opt
from fe_opt.cli.arguments import Answered
from fe_opt.cli.reply import BAD_INPUT, FAILURE, FORMAT, INTERRUPTED, SUCCESS, TERMINATED, Reply
from fe_opt.errors import ConvergenceError, Error

_RESUME = "A run goes on from its last checkpoint with --resume."


def describe_failure(error: BaseException) -> Reply:
    """Words for the user's mistakes, with the lines of their own files; a traceback for ours."""
    if isinstance(error, Answered):
        return Reply(SUCCESS, {"format": FORMAT, "text": str(error)}, str(error))
    frames = [f for f in traceback.extract_tb(error.__traceback__)[1:] if _is_users(f.filename)]
    place = "".join(f"\n  {f.filename}, line {f.lineno}: {f.line}" for f in frames[-5:])
    if isinstance(error, KeyboardInterrupt):
        status, message = INTERRUPTED, "Interrupted. " + _RESUME
    elif isinstance(error, SystemExit) and error.code == TERMINATED:
        status, message = TERMINATED, "Terminated. " + _RESUME
    elif isinstance(error, MemoryError):
        status, message = FAILURE, "Out of memory." + place
    elif isinstance(error, Error):
        status = FAILURE if isinstance(error, ConvergenceError) else BAD_INPUT
        message = str(error) + place
    elif frames:
        status, message = BAD_INPUT, f"{type(error).__name__}: {error}{place}"
        if isinstance(error, TypeError) and "'Form'" in str(error):
            message += "\nTo compare a form, or to compute with it, write fo.Functional(form)."
    else:
        status, message = FAILURE, "".join(traceback.format_exception(error)).rstrip()
    return Reply(status, {"format": FORMAT, "converged": False, "error": message}, error=message)


def _is_users(filename: str) -> bool:
    libraries = [*fe_opt.__path__, sysconfig.get_path("stdlib"), *site.getsitepackages()]
    path = Path(filename)
    return path.is_file() and not any(map(path.is_relative_to, libraries))
